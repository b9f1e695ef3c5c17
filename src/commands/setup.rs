//! `fcache setup`: links the helpers to this binary. Running it again is
//! harmless, and it replaces nothing but links.

use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use clap::ValueHint;
use fcache_cache::printable;

use crate::output;

/// The last is for `mount -o remount` without an fstab line, where mount(8)
/// goes by the type that the kernel reports.
const HELPERS: [&str; 3] = ["mount.fcache", "umount.fcache", "mount.fuse.fcache"];

#[derive(clap::Args)]
pub struct Args {
    /// Where the links go
    #[arg(long, default_value = "/sbin", value_hint = ValueHint::DirPath)]
    dir: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let binary = env::current_exe().context("cannot find this program's own path")?;
    let links = HELPERS.map(|name| args.dir.join(name));
    for link in &links {
        let is_free = link.is_symlink() || !link.exists();
        ensure!(is_free, "{} exists and is not a link; remove it first", printable(link));
    }
    for link in &links {
        relink(&binary, &args.dir, link).map_err(|error| {
            let advice = match error.kind() {
                ErrorKind::PermissionDenied => "; run this as root",
                _ => "",
            };
            anyhow::anyhow!("cannot create {}: {error}{advice}", printable(link))
        })?;
        output::print(format_args!("{} -> {}", printable(link), printable(&binary)))?;
    }
    let is_roots = |path: &Path| fs::metadata(path).is_ok_and(|file| file.uid() == 0);
    if is_roots(&args.dir) && !binary.ancestors().all(is_roots) {
        output::remark(format_args!(
            "root will run {}, which another user can replace; on a shared machine, copy it to \
             /usr/local/bin and run setup from there",
            printable(&binary),
        ));
    }
    Ok(())
}

fn relink(binary: &Path, folder: &Path, link: &Path) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    if link.is_symlink() {
        fs::remove_file(link)?;
    }
    symlink(binary, link)
}
