//! Syncs of a whole filesystem that miss no write error.
//!
//! `syncfs` reports the errors since its descriptor was opened, once, and earlier ones only if
//! nobody has seen them. So each user of it holds a descriptor of its own from before it writes.

use crate::disk::Disk;
use crate::error::{IoResult, Result};
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

pub(crate) struct Filesystem {
    disk: Arc<dyn Disk>,
    folder: PathBuf,
    held: File,
}

impl Filesystem {
    /// The filesystem that holds `folder`, or would if the folder were there.
    pub fn of(disk: Arc<dyn Disk>, mut folder: PathBuf) -> Result<Self> {
        if !folder.is_dir() {
            folder.pop();
        }
        let held = File::open(&folder).during("open", &folder)?;
        Ok(Self { disk, folder, held })
    }

    /// Needs no new descriptor.
    pub fn sync(&self) -> io::Result<()> {
        self.disk.sync_filesystem_through(&self.folder, &self.held)
    }
}
