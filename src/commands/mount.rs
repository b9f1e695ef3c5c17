//! `fcache mount` and `mount.fcache`. Everything that can be checked without
//! opening the cache is checked before the fork.

use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use fcache_cache::{OptionError, Options, ServiceOptions, printable};
use fcache_mount_helper::{
    Exit, Forked, KernelFlags, MountArguments, MountTable, OptionList, enter_namespace, fork_daemon,
};
use rustix::process::geteuid;

use crate::control::{Connection, Place, Request};
use crate::daemon::{self, Plan};
use crate::hazards::{self, Setup};
use crate::{output, settings};

/// An error with the exit code that mount(8) expects for it.
struct Failure(Exit, anyhow::Error);

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Failure(Exit::Failure, error)
    }
}

pub fn run(arguments: MountArguments) -> ExitCode {
    mount(&arguments).unwrap_or_else(|Failure(exit, error)| {
        output::complain(&error);
        exit.into()
    })
}

fn mount(arguments: &MountArguments) -> Result<ExitCode, Failure> {
    let (list, options, service) =
        read_options(arguments).map_err(|error| Failure(Exit::Usage, error))?;
    if let Some(namespace) = &arguments.namespace {
        enter_namespace(namespace)
            .with_context(|| format!("cannot enter the namespace {}", printable(namespace)))?;
    }
    if list.remount {
        remount(arguments, &list)?;
        return Ok(ExitCode::SUCCESS);
    }
    let plan = Plan::new(arguments, &list, options, service)?;
    let (terms, owner) = (plan.terms.clone(), geteuid().as_raw());
    hazards::warn(&Setup {
        origin: terms.origin,
        mountpoint: Some(terms.mountpoint),
        options: terms.options,
        service: terms.service,
        owner,
    });
    if arguments.verbose {
        output::print(format_args!(
            "{} {} at {} with the cache {}, mode={}",
            if arguments.fake { "would mount" } else { "mounting" },
            printable(&plan.terms.origin),
            printable(&plan.terms.mountpoint),
            printable(plan.terms.cache()),
            plan.terms.options.mode,
        ))?;
    }
    if arguments.fake {
        return Ok(ExitCode::SUCCESS);
    }
    // An automounter lets only its own process group look at the mount point now.
    let point = plan.open_mountpoint()?;
    let forked = (!plan.terms.options.foreground).then(fork_daemon).transpose();
    let readiness = match forked.map_err(|error| Failure(Exit::System, error.into()))? {
        Some(Forked::Helper { exit_code }) => return Ok(exit_code.into()),
        Some(Forked::Daemon(readiness)) => Some(readiness),
        None => None,
    };
    daemon::run(plan, point, readiness)?;
    Ok(ExitCode::SUCCESS)
}

/// The list that comes back is without the unknown options that `-s` forgives.
fn read_options(arguments: &MountArguments) -> Result<(OptionList, Options, ServiceOptions)> {
    let mut list = OptionList::parse(&arguments.options)?;
    let (mut options, mut service) = (Options::default(), ServiceOptions::default());
    for (key, value) in std::mem::take(&mut list.own) {
        match service.set(&mut options, &key, value.as_deref()) {
            Ok(()) => list.own.push((key, value)),
            Err(OptionError::Unknown { .. }) if arguments.sloppy => {}
            Err(error) => return Err(error.into()),
        }
    }
    options.read_only = list.flags_over(KernelFlags::default()).is_read_only();
    // A remount names only some options; the daemon validates the whole.
    if !list.remount {
        service.validate(&options)?;
    }
    Ok((list, options, service))
}

/// Changes live options in the daemon and generic flags in the kernel, or neither.
fn remount(arguments: &MountArguments, list: &OptionList) -> Result<()> {
    let table = MountTable::read()?;
    let mount = Place::find_in(&table, &arguments.mountpoint)?.mount;
    let old = mount.flags();
    // mount(8) states every flag that is to stay, always with `ro` or `rw` among them.
    let is_complete = list.flags.iter().any(|word| word == "ro" || word == "rw");
    let under_origin = table.containing(&mount.source).filter(|_| mount.fuse_owner() == Some(0));
    let new = list.flags_over(match is_complete {
        true => under_origin.unwrap_or(&mount).flags().distrust(),
        false => old,
    });
    ensure!(new == old || geteuid().is_root(), "only root can change the generic flags of a mount");

    let tell_daemon = |check_only| {
        let changes = settings::with_absolute_rules(list.own.clone())?;
        let request = Request::Set { changes, read_only: Some(new.is_read_only()), check_only };
        Connection::to_mount(&mount)?.call::<()>(&request, drop)
    };
    tell_daemon(true)?;
    if arguments.fake {
        return Ok(());
    }
    if new != old {
        new.remount(&mount.mountpoint)
            .with_context(|| format!("cannot remount {}", printable(&mount.mountpoint)))?;
    }
    hazards::warn_of_change(&mount, || tell_daemon(false)).inspect_err(|_| {
        // The daemon's refusal is the error to report.
        let _ = old.remount(&mount.mountpoint);
    })
}

/// The table of options, for `--help`.
pub fn options_help() -> String {
    let mut text = String::from("Mount options, besides generic ones such as ro and nofail:\n");
    for spec in settings::described() {
        let live = if spec.live { "; live" } else { "" };
        text += &format!("  {}\n", spec.usage);
        let paragraph = format!("{} [default: {}{live}]", spec.help, spec.default);
        for line in wrap(&paragraph.replace('`', ""), 70) {
            text += &format!("          {line}\n");
        }
    }
    text
}

fn wrap(paragraph: &str, width: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in paragraph.split_whitespace() {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < width => *line += &format!(" {word}"),
            _ => lines.push(word.into()),
        }
    }
    lines
}
