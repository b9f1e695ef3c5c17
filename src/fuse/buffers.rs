//! Buffers for reads, reused so that a hit neither allocates nor zeroes memory.

use std::mem;
use std::ops::{Deref, DerefMut};

use parking_lot::Mutex;

const MOST_SPARE: usize = 16;

static SPARE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// Starts with the bytes of an earlier read: only what was filled may be sent.
pub struct Buffer {
    bytes: Vec<u8>,
    len: usize,
}

impl Buffer {
    pub fn new(len: usize) -> Self {
        let spare = SPARE.lock().pop();
        let bytes = spare.filter(|bytes| bytes.len() >= len).unwrap_or_else(|| vec![0; len]);
        Self { bytes, len }
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.len]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut spare = SPARE.lock();
        if spare.len() < MOST_SPARE {
            spare.push(mem::take(&mut self.bytes));
        }
    }
}
