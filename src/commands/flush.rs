//! `fcache flush`: waits for write-back.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use fcache_cache::printable;
use rustix::fs::{Mode, OFlags, open, syncfs};

use crate::control::{Connection, Place, Request, user};
use crate::progress::Bar;

#[derive(clap::Args)]
pub struct Args {
    /// A file or directory in a mount
    path: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    // The daemon knows whether a path is missing because the origin rejected it.
    let place =
        Place::find(&args.path).or_else(|error| Place::find_name(&args.path).or(Err(error)))?;
    let flush = || {
        if !Connection::is_permitted(&place.mount) {
            collect_kernel_pages(&args.path);
            return user::ask::<{ user::FLUSH }, ()>(&args.path);
        }
        let daemon = Connection::to_mount(&place.mount)?;
        let bar = Bar::of_bytes("flushing");
        collect_kernel_pages(&place.mount.mountpoint);
        daemon.call(&Request::Flush { path: place.path() }, |progress| bar.show(progress))
    };
    flush().with_context(|| format!("cannot flush {}", printable(&args.path)))
}

/// Writes through mappings, and with `writeback_cache`, are still in the
/// kernel's memory. Root cannot open a user's private mount, but can flush it.
fn collect_kernel_pages(path: &Path) {
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
    let _ = open(path, flags, Mode::empty()).and_then(syncfs);
}
