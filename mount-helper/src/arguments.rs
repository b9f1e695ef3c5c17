//! The command lines that mount(8) and umount(8) give their helpers, and the
//! exit codes that they expect back.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::ValueHint;
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

/// What `mount.TYPE` is called with.
#[derive(Debug, clap::Args)]
pub struct MountArguments {
    /// The slow directory to mirror
    #[arg(value_hint = ValueHint::DirPath)]
    pub origin: PathBuf,
    /// Where the mirror appears
    #[arg(value_name = "MNT", value_hint = ValueHint::DirPath)]
    pub mountpoint: PathBuf,
    /// Mount options, separated by commas
    #[arg(short, long, value_name = "OPTS")]
    pub options: Vec<OsString>,
    /// Ignore unknown options
    #[arg(short, long)]
    pub sloppy: bool,
    /// Check the arguments, but mount nothing
    #[arg(short, long)]
    pub fake: bool,
    /// Leave /run/mount/utab alone; a plain umount then does not wait for the drain
    #[arg(short, long)]
    pub no_mtab: bool,
    /// Say what is done
    #[arg(short, long)]
    pub verbose: bool,
    /// The filesystem type, as mount(8) passes it
    #[arg(short = 't', long = "types", value_name = "TYPE", value_parser = ["fcache", "fuse.fcache"])]
    pub filesystem_type: Option<String>,
    /// Mount in this mount namespace: a process id or a namespace file
    #[arg(short = 'N', long, value_name = "NS")]
    pub namespace: Option<PathBuf>,
}

/// What `umount.TYPE` is called with.
#[derive(Debug, clap::Args)]
pub struct UmountArguments {
    /// The mount point
    #[arg(value_name = "MNT", value_hint = ValueHint::DirPath)]
    pub mountpoint: PathBuf,
    /// Detach now; the daemon drains once the last file is closed
    #[arg(short, long)]
    pub lazy: bool,
    /// Skip the drain and fail every request in progress
    #[arg(short, long)]
    pub force: bool,
    /// If unmounting fails, remount read-only
    #[arg(short, long)]
    pub read_only: bool,
    /// Leave /run/mount/utab alone
    #[arg(short, long)]
    pub no_mtab: bool,
    /// Say what is done
    #[arg(short, long)]
    pub verbose: bool,
    /// The filesystem type, as umount(8) passes it
    #[arg(short = 't', long = "types", value_name = "TYPE")]
    pub filesystem_type: Option<String>,
    /// Unmount in this mount namespace: a process id or a namespace file
    #[arg(short = 'N', long, value_name = "NS")]
    pub namespace: Option<PathBuf>,
}

/// The exit codes of mount(8) that a helper has use for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    /// Wrong arguments or options.
    Usage = 1,
    /// The system refused a process or a pipe.
    System = 2,
    /// The mount or unmount itself failed.
    Failure = 32,
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        ExitCode::from(exit as u8)
    }
}

/// Joins the mount namespace that `-N` names. The kernel allows this only
/// while the process has one thread.
pub fn enter_namespace(namespace: &Path) -> io::Result<()> {
    let pid = namespace.to_str().and_then(|text| text.parse::<u32>().ok());
    let file = match pid {
        Some(pid) => File::open(format!("/proc/{pid}/ns/mnt"))?,
        None => File::open(namespace)?,
    };
    Ok(move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Mount))?)
}
