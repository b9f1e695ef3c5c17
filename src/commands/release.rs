//! What `evict` and `unpin` share: one request for each path, whose answer is what remains.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use fcache_cache::printable;
use fcache_mount_helper::MountTable;

use super::each_path::{conclude, each_path, remarks};
use crate::control::{Connection, Place, Request};
use crate::progress::Bar;

pub struct Release {
    /// As in `cannot evict /mnt/a`.
    pub verb: &'static str,
    /// The label of the progress bar.
    pub doing: &'static str,
    /// As in `still cached: /mnt/a`.
    pub remains: &'static str,
    pub find: fn(&MountTable, &Path) -> Result<Place>,
    pub request: fn(OsString) -> Request,
}

impl Release {
    pub fn run(&self, paths: &[PathBuf]) -> Result<()> {
        let bar = Bar::of_paths(self.doing, paths.len());
        let table = MountTable::read()?;
        let outcomes = each_path(paths, |path| {
            let place = (self.find)(&table, path)?;
            let left = Connection::to_mount(&place.mount)?
                .call(&(self.request)(place.path()), drop)
                .with_context(|| format!("cannot {} {}", self.verb, printable(path)))?;
            bar.advance();
            Ok(remarks(self.remains, &place.mount, left))
        });
        drop(bar);
        conclude(outcomes)
    }
}
