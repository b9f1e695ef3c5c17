//! `fcache restart`: hands a live mount to a new daemon, which is run from this binary.

use std::env;
use std::path::PathBuf;
use std::thread;

use anyhow::{Context, Result, anyhow};
use clap::ValueHint;
use fcache_cache::printable;
use fcache_mount_helper::Mount;
use rustix::process::{Gid, Uid, geteuid};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

use crate::control::{Connection, Place, Progress, Request};

#[derive(clap::Args)]
pub struct Args {
    /// The mount point, or any path in the mount
    #[arg(value_name = "MNT", value_hint = ValueHint::DirPath)]
    mountpoint: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let mount = Place::find(&args.mountpoint)?.mount;
    let program = env::current_exe().context("cannot find this program's own path")?.into();
    let send_requests = |progress| {
        let mount = mount.clone();
        if progress == Progress::Pausing {
            // Each of the daemon's threads stops at one of these.
            thread::spawn(move || {
                // If this fails, so does the pause.
                let _ = become_owner(&mount);
                loop {
                    let _ = rustix::fs::statfs(&mount.mountpoint);
                }
            });
        }
    };
    Connection::to_mount(&mount)?.call(&Request::Restart { program }, send_requests).map_err(|error| {
        let mountpoint = printable(&mount.mountpoint);
        match error.to_string().starts_with("unknown request") {
            true => anyhow!("the daemon of {mountpoint} is of a release that cannot restart; unmount it and mount again"),
            false => error.context(format!("{mountpoint} was not restarted")),
        }
    })
}

/// For this thread alone, since a user's mount may be closed to root.
fn become_owner(mount: &Mount) -> Result<()> {
    let owner = mount.fuse_owner().zip(mount.fuse_group()).filter(|(uid, _)| *uid != 0);
    if let Some((uid, gid)) = owner.filter(|_| geteuid().is_root()) {
        let (uid, gid) = (Uid::from_raw(uid), Gid::from_raw(gid));
        set_thread_groups(&[])?;
        set_thread_res_gid(gid, gid, gid)?;
        set_thread_res_uid(uid, uid, uid)?;
    }
    Ok(())
}
