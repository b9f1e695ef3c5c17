//! What every change to the data folder goes through.

use crate::error::Result;
use crate::superblock::Superblock;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

pub struct Changes {
    superblock: Arc<Superblock>,
    were_made: AtomicBool,
}

impl Changes {
    pub fn new(superblock: Arc<Superblock>) -> Self {
        Self { superblock, were_made: false.into() }
    }

    /// Refuses once the store is closed, and notes a failure of the disk.
    pub fn make<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        self.superblock.require_open()?;
        if !self.were_made() {
            self.were_made.store(true, SeqCst);
        }
        self.superblock.watch_write(change())
    }

    pub fn were_made(&self) -> bool {
        self.were_made.load(SeqCst)
    }
}
