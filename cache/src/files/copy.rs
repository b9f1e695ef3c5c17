//! Copying a range from one open file to another.

use super::handle::Handle;
use super::read::Reads;
use super::write::{WriteMode, Writes};
use crate::types::{Caller, Result};

pub fn copy_range(
    reads: &Reads,
    writes: &Writes,
    caller: &Caller,
    from: (&Handle, u64),
    to: (&Handle, u64),
    len: u64,
) -> Result<u64> {
    // Too much work for the thread that serves hits, and too much to do twice.
    caller.may_wait()?;
    let (mut buf, mut copied) = (vec![0; len.min(1 << 20) as usize], 0);
    let how =
        WriteMode { clear_setid: caller.credentials().clears_setid(), ..WriteMode::default() };
    while copied < len.min(MOST_COPY_BYTES) && !caller.has_left() {
        let piece = &mut buf[..(len - copied).min(1 << 20) as usize];
        let step =
            reads.read(caller, from.0, from.1.saturating_add(copied), piece).and_then(|count| {
                writes
                    .write(caller, to.0, to.1.saturating_add(copied), &piece[..count], how)
                    .map(|()| count)
            });
        match step {
            Ok(0) => break,
            Ok(count) => copied += count as u64,
            Err(error) if copied == 0 => return Err(error),
            Err(_) => break,
        }
    }
    Ok(copied)
}

const MOST_COPY_BYTES: u64 = 4 << 20;
