//! The three command lines of the binary, and how an outcome becomes an exit
//! code: those of mount(8) for mounting and unmounting, else 1 for a failure.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use fcache_mount_helper::{Exit, MountArguments, UmountArguments};

use crate::commands::{
    check, evict, flush, generate, heat, mount, pins, rejected, rescue, restart, set, setup,
    simulate, status, top, umount, unpin, warm,
};
use crate::commands::{doctor, forget};
use crate::{daemon, output};

/// Mirror a slow directory and cache it on an SSD
///
/// The slow directory, on NFS, sshfs or a hard disk, is the origin. A mount
/// shows the same files, and keeps the blocks that are used in a folder on the
/// SSD, the cache. Writes go through to the origin, or with mode=writeback land
/// in the cache and follow later. 'fcache mount --help' lists the options.
#[derive(Parser)]
#[command(name = "fcache", version, after_help = example(&[
    "fcache mount /slow /mnt -o cache=/ssd,size=100G",
    "fcache warm /mnt/project",
    "fcache status",
    "fcache umount /mnt",
]))]
pub struct Fcache {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Mount ORIGIN at MNT, and return once the mount answers
    #[command(
        after_help = example(&[MOUNT_EXAMPLE]),
        after_long_help = format!("{}\n{}", mount::options_help(), example(&[MOUNT_EXAMPLE])),
    )]
    Mount(MountArguments),
    /// Write everything back, unmount, and wait for the daemon to exit
    #[command(alias = "unmount", after_help = example(&["fcache umount /mnt"]))]
    Umount(umount::Args),
    /// Hand a live mount to a new daemon, run from this binary
    ///
    /// Programs that use the mount see only a pause. If the new daemon cannot
    /// start, the earlier program goes on.
    #[command(after_help = example(&["fcache restart /mnt"]))]
    Restart(restart::Args),
    /// Show how one mount, or every mount, is doing
    #[command(after_help = example(&["fcache status", "fcache status /mnt --json"]))]
    Status(status::Args),
    /// Change options of a live mount, all or none
    #[command(after_help = example(&["fcache set /mnt mode=cleaner ttl=5m"]))]
    Set(set::Args),
    /// Wait until everything written under PATH is on the origin
    #[command(after_help = example(&["fcache flush /mnt/results"]))]
    Flush(flush::Args),
    /// List, retry, save or discard the changes that the origin has rejected
    ///
    /// Under write-back, the origin may refuse a change after the mount has
    /// accepted it. The change is then rejected: its data stays in the cache,
    /// and flush and umount fail, until it is retried or discarded.
    #[command(after_help = example(&[
        "fcache rejected /mnt",
        "fcache rejected /mnt/results --retry",
        "fcache rejected /mnt --save ~/saved && fcache rejected /mnt --discard",
    ]))]
    Rejected(rejected::Args),
    /// Fetch files and trees into the cache, listings included
    #[command(after_help = example(&[
        "fcache warm /mnt/project",
        "fcache warm --pin /mnt/models/*.bin",
        "ssh other fcache heat /mnt --json | fcache warm --from -",
    ]))]
    Warm(warm::Args),
    /// List what is pinned under PATH, by what, and how much of it is cached
    #[command(after_help = example(&["fcache pins /mnt"]))]
    Pins(pins::Args),
    /// Let pinned files be evicted again
    #[command(after_help = example(&["fcache unpin /mnt/models"]))]
    Unpin(unpin::Args),
    /// Forget clean data and metadata, so that the next access asks the origin
    #[command(after_help = example(&["fcache evict /mnt/last-year"]))]
    Evict(evict::Args),
    /// Show the hottest files under a directory, or the hottest ranges of a file
    #[command(after_help = example(&["fcache heat /mnt", "fcache heat /mnt/disk.img --json"]))]
    Heat(heat::Args),
    /// Watch hit rate, traffic, pending changes and the hottest files
    #[command(after_help = example(&["fcache top /mnt"]))]
    Top(top::Args),
    /// Verify a cache that is not mounted; fail if it is damaged
    #[command(after_help = example(&["fcache check /ssd", "fcache check /ssd --repair"]))]
    Check(check::Args),
    /// Copy unwritten data out of a cache, without its origin
    #[command(after_help = example(&["fcache rescue /ssd ~/rescued"]))]
    Rescue(rescue::Args),
    /// Give up a write-back cache whose disk is gone, so that its folder can be used again
    #[command(after_help = example(&["fcache forget /ssd"]))]
    Forget(forget::Args),
    /// Check a set-up, and say what to change
    ///
    /// With no argument, this checks every fcache mount and every fcache line of
    /// /etc/fstab. It writes nothing to the origin, and fails if it finds a problem.
    #[command(
        override_usage = "fcache doctor [MNT | ORIGIN CACHE]",
        after_help = example(&["fcache doctor", "fcache doctor /mnt", "fcache doctor /slow /ssd"]),
    )]
    Doctor(doctor::Args),
    /// Replay a block trace through the cache's sets and a policy
    #[command(after_help = example(&["fcache simulate trace.txt --blocks 10000 --policy lru"]))]
    Simulate(simulate::Args),
    /// Link the helpers that mount(8) and umount(8) look for
    #[command(after_help = example(&["sudo \"$(command -v fcache)\" setup"]))]
    Setup(setup::Args),
    /// Write the man pages and shell completions
    #[command(after_help = example(&["fcache generate ~/.local/share"]))]
    Generate(generate::Args),
}

/// What fcache runs of itself. MNT only tells daemons apart in a list of processes.
#[derive(Parser)]
enum Internal {
    StandBy {
        mnt: OsString,
    },
    TakeOver {
        mnt: OsString,
        #[arg(long)]
        trial: bool,
    },
    ProbeFolder {
        folder: OsString,
        #[arg(long)]
        sync: bool,
    },
}

const MOUNT_EXAMPLE: &str = "fcache mount /slow /mnt -o cache=/ssd,mode=writeback,size=100G";

/// Mount a slow directory with an SSD cache in front of it
///
/// mount(8) runs this for the type fcache. It starts the daemon and returns
/// once the mount answers. The exit code is 1 for wrong options, 2 if no daemon
/// could be started, and 32 if the mount failed.
#[derive(Parser)]
#[command(
    name = "mount.fcache",
    version,
    after_help = example(&["mount -t fcache /slow /mnt -o cache=/ssd,size=100G"]),
)]
pub struct MountHelper {
    #[command(flatten)]
    arguments: MountArguments,
}

/// Unmount an fcache mount and wait for its drain
#[derive(Parser)]
#[command(name = "umount.fcache", version, after_help = example(&["umount /mnt"]))]
pub struct UmountHelper {
    #[command(flatten)]
    arguments: UmountArguments,
}

fn example(lines: &[&str]) -> String {
    format!("Example:\n  {}", lines.join("\n  "))
}

/// Runs the command that `argv` asks for.
pub fn run(argv: Vec<OsString>) -> ExitCode {
    let program = argv.first().and_then(|path| Path::new(path).file_name());
    let program = program.unwrap_or_default().as_bytes();
    // For the type `fuse.fcache`, mount.fuse(8) runs `fcache ORIGIN MNT -o OPTS`.
    let from_mount_fuse = matches!(
        &argv[..],
        [_, origin, _, flag, _] if Path::new(origin).is_absolute() && flag == "-o"
    );
    let outcome = if program.starts_with(b"mount.") || from_mount_fuse {
        MountHelper::try_parse_from(argv).map(|helper| mount::run(helper.arguments))
    } else if program.starts_with(b"umount.") {
        UmountHelper::try_parse_from(argv)
            .map(|helper| conclude(umount::run_helper(helper.arguments), Exit::Failure.into()))
    } else if argv
        .get(1)
        .is_some_and(|word| word == "stand-by" || word == "take-over" || word == "probe-folder")
    {
        Internal::try_parse_from(argv).map(|internal| {
            let outcome = match internal {
                Internal::StandBy { .. } => daemon::stand_by(),
                Internal::TakeOver { trial, .. } => daemon::take_over(trial),
                Internal::ProbeFolder { folder, sync } => {
                    doctor::answer_probe(folder.as_ref(), sync)
                }
            };
            conclude(outcome, ExitCode::FAILURE)
        })
    } else {
        Fcache::try_parse_from(argv).map(|fcache| dispatch(fcache.command))
    };
    outcome.unwrap_or_else(|refusal| {
        let _ = refusal.print();
        match refusal.use_stderr() {
            true => Exit::Usage.into(),
            false => ExitCode::SUCCESS,
        }
    })
}

fn dispatch(command: Command) -> ExitCode {
    let outcome = match command {
        Command::Mount(args) => return mount::run(args),
        Command::Umount(args) => return conclude(umount::run(args), Exit::Failure.into()),
        Command::Restart(args) => restart::run(args),
        Command::Status(args) => status::run(args),
        Command::Set(args) => set::run(args),
        Command::Flush(args) => flush::run(args),
        Command::Rejected(args) => rejected::run(args),
        Command::Warm(args) => warm::run(args),
        Command::Pins(args) => pins::run(args),
        Command::Unpin(args) => unpin::run(args),
        Command::Evict(args) => evict::run(args),
        Command::Heat(args) => heat::run(args),
        Command::Top(args) => top::run(args),
        Command::Check(args) => check::run(args),
        Command::Rescue(args) => rescue::run(args),
        Command::Forget(args) => forget::run(args),
        Command::Doctor(args) => doctor::run(args),
        Command::Simulate(args) => simulate::run(args),
        Command::Setup(args) => setup::run(args),
        Command::Generate(args) => generate::run(
            args,
            &Fcache::command(),
            &[MountHelper::command(), UmountHelper::command()],
        ),
    };
    conclude(outcome, ExitCode::FAILURE)
}

fn conclude(outcome: anyhow::Result<()>, on_failure: ExitCode) -> ExitCode {
    let is_closed_pipe = |error: &anyhow::Error| {
        let cause = error.downcast_ref::<io::Error>();
        cause.is_some_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
    };
    match outcome {
        Err(error) if !is_closed_pipe(&error) => {
            output::complain(&error);
            on_failure
        }
        _ => ExitCode::SUCCESS,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_is_well_formed_and_has_an_example() {
        let helpers = [MountHelper::command(), UmountHelper::command()];
        for command in Fcache::command().get_subcommands().chain(&helpers) {
            command.clone().debug_assert();
            let help = command.clone().render_long_help().to_string();
            assert!(help.contains("Example:"), "{}", command.get_name());
        }
    }
}
