//! `fcache set`: changes live options.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::ValueHint;
use fcache_mount_helper::OptionList;

use crate::control::{Connection, Place, Request};
use crate::{hazards, settings};

#[derive(clap::Args)]
pub struct Args {
    /// The mount point, or any path in the mount
    #[arg(value_name = "MNT", value_hint = ValueHint::DirPath)]
    mountpoint: PathBuf,
    /// The changes; 'fcache mount --help' marks the options that are live
    #[arg(value_name = "KEY=VALUE", required = true)]
    changes: Vec<OsString>,
}

pub fn run(args: Args) -> Result<()> {
    let mut changes = Vec::new();
    for argument in &args.changes {
        let list = OptionList::parse(std::slice::from_ref(argument))?;
        if list.own.is_empty() || !list.flags.is_empty() || !list.annotations.is_empty() {
            bail!(
                "{argument:?} is not an option of fcache; generic flags change with 'mount -o remount'"
            );
        }
        changes.extend(list.own);
    }
    let changes = settings::with_absolute_rules(changes)?;
    let mount = Place::find(&args.mountpoint)?.mount;
    let request = Request::Set { changes, read_only: None, check_only: false };
    let daemon = Connection::to_mount(&mount)?;
    hazards::warn_of_change(&mount, || daemon.call(&request, drop))
}
