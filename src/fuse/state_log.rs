//! The [`KernelState`], kept in a file in memory that outlives the daemon.
//!
//! The file begins with the offset of a snapshot, which events follow. Each of those is a length and
//! that many bytes. One that a kill has cut short was never answered, and is left out.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, MemfdFlags, fallocate, memfd_create};
use serde::Serialize;

use super::kernel_state::{Event, KernelState};

const HEADER_BYTES: u64 = 8;
/// A new snapshot is due when the events take this much, and more than the last snapshot.
const LEAST_EVENT_BYTES: u64 = 4 << 20;

/// The state, and its log once that has been asked for.
pub struct Recorder(Mutex<(KernelState, Option<Log>)>);

struct Log {
    file: File,
    end: u64,
    next_snapshot: u64,
}

impl Recorder {
    pub fn new(state: KernelState) -> Self {
        Self(Mutex::new((state, None)))
    }

    pub fn record(&self, event: Event) {
        let (state, log) = &mut *self.0.lock();
        let Some(log) = log else { return state.apply(event) };
        let is_logged = log.append(&event).is_ok();
        state.apply(event);
        if (!is_logged || log.end >= log.next_snapshot)
            && let Err(error) = log.snapshot(state)
        {
            tracing::error!("cannot save what the next daemon would need: {error}");
        }
    }

    pub fn read<T>(&self, look: impl FnOnce(&KernelState) -> T) -> T {
        look(&self.0.lock().0)
    }

    /// The log, which is kept up to date from now on.
    pub fn log(&self) -> io::Result<OwnedFd> {
        let (state, log) = &mut *self.0.lock();
        let log = match log {
            Some(log) => log,
            None => {
                let file = memfd_create("fcache-state", MemfdFlags::CLOEXEC)?.into();
                let mut new = Log { file, end: HEADER_BYTES, next_snapshot: 0 };
                new.snapshot(state)?;
                log.insert(new)
            }
        };
        Ok(log.file.try_clone()?.into())
    }
}

impl Log {
    fn append(&mut self, value: &impl Serialize) -> io::Result<()> {
        let mut frame = postcard::to_extend(value, vec![0; 4]).map_err(io::Error::other)?;
        let len = u32::try_from(frame.len() - 4).map_err(io::Error::other)?;
        frame[..4].copy_from_slice(&len.to_le_bytes());
        self.file
            .write_all_at(&frame, self.end)
            .inspect_err(|_| drop(self.file.set_len(self.end)))?;
        self.end += frame.len() as u64;
        Ok(())
    }

    fn snapshot(&mut self, state: &KernelState) -> io::Result<()> {
        let start = self.end;
        // A reader of the old snapshot stops at this empty event.
        self.append(&())?;
        self.append(state).inspect_err(|_| self.end = start)?;
        self.file.write_all_at(&(start + 4).to_le_bytes(), 0)?;
        self.next_snapshot = self.end + (self.end - start).max(LEAST_EVENT_BYTES);
        let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(fallocate(&self.file, hole, HEADER_BYTES, start + 4 - HEADER_BYTES)?)
    }
}

/// The state that another daemon has left in its log.
pub fn read_log(file: &File) -> io::Result<KernelState> {
    let mut header = [0; HEADER_BYTES as usize];
    file.read_exact_at(&mut header, 0)?;
    let start = u64::from_le_bytes(header);
    let mut bytes = vec![0; file.metadata()?.len().saturating_sub(start) as usize];
    file.read_exact_at(&mut bytes, start)?;

    let mut rest = &bytes[..];
    let mut frames = std::iter::from_fn(|| {
        let (len, after) = rest.split_first_chunk()?;
        let frame;
        (frame, rest) = after.split_at_checked(u32::from_le_bytes(*len) as usize)?;
        Some(frame).filter(|frame| !frame.is_empty())
    });
    let snapshot = frames.next().ok_or(io::ErrorKind::UnexpectedEof)?;
    let mut state: KernelState = postcard::from_bytes(snapshot).map_err(io::Error::other)?;
    for frame in frames {
        state.apply(postcard::from_bytes(frame).map_err(io::Error::other)?);
    }
    Ok(state)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use fcache_cache::NodeId;

    use super::*;

    fn look_up(recorder: &Recorder, inode: u64) {
        recorder.record(Event::LookedUp { inode, node: NodeId(inode), dir: Some(NodeId(2)) });
    }

    #[test]
    fn the_log_stays_small_and_survives_a_kill_in_any_write() {
        let recorder = Recorder::new(KernelState::default());
        look_up(&recorder, 7);
        let log = File::from(recorder.log().unwrap());
        for inode in (1 << 60..).take(400_000) {
            look_up(&recorder, inode);
            recorder.record(Event::Forgotten { inode, lookups: 1 });
        }
        let size = log.metadata().unwrap();
        assert!(size.len() > 3 * LEAST_EVENT_BYTES && size.blocks() * 512 < 2 * LEAST_EVENT_BYTES);

        look_up(&recorder, 7);
        let references = || read_log(&log).unwrap().bequeath().references;
        assert_eq!(references(), [(NodeId(7), NodeId(2), 2)]);
        for len in (size.len()..log.metadata().unwrap().len()).rev() {
            log.set_len(len).unwrap();
            assert_eq!(references(), [(NodeId(7), NodeId(2), 1)]);
        }
    }
}
