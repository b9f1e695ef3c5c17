//! Reads the ring from its tail, and tells a torn end from damage.
//!
//! A bad entry is damage if the log header or a later entry says that it had been synced.
//! Otherwise it is where a crash ended the journal, and nothing beyond it was ever confirmed.

use super::position::Position;
use super::ring::{ALIGN, EntryHeader, HEADER, LogHeader, Ring};
use crate::ab_record::field;
use crate::units::PAGE;
use rustix::io::Errno;
use std::io;

const CHUNK: u64 = 256 << 10;

/// How far an ordinary replay looks for the next header; a salvage searches the whole ring.
const REACH: u64 = 16 << 20;

pub struct Walked {
    /// The end of the last entry that was passed on.
    pub head: u64,
    /// The first bad entry that had been synced.
    pub damage: Option<u64>,
}

pub struct Walk<'a> {
    ring: Ring<'a>,
    log_header: LogHeader,
    salvage: bool,
    /// No entry can end after this.
    limit: u64,
    /// The furthest position known to have been synced.
    synced: u64,
    window: Vec<u8>,
    window_start: u64,
}

impl<'a> Walk<'a> {
    pub fn new(ring: Ring<'a>, log_header: LogHeader, salvage: bool) -> Self {
        let lap_end = log_header.tail + ring.capacity;
        Self {
            ring,
            log_header,
            salvage,
            limit: lap_end.min(if log_header.closed { log_header.synced } else { u64::MAX }),
            synced: log_header.synced,
            window: Vec::new(),
            window_start: 0,
        }
    }

    pub fn run(mut self, each: &mut dyn FnMut(Position, &[u8])) -> io::Result<Walked> {
        let mut at = self.log_header.tail;
        let mut walked = Walked { head: at, damage: None };
        loop {
            if let Some(header) = self.header(at)? {
                let bytes = self.bytes(at + HEADER, header.length.into())?;
                if crc32fast::hash(bytes) == header.sum {
                    each(Position(at), bytes);
                    at = header.end();
                    walked.head = at;
                    continue;
                }
            }
            if !self.was_synced(at)? {
                return Ok(walked);
            }
            walked.damage.get_or_insert(at);
            if !self.salvage {
                return Ok(walked);
            }
            match self.next_header(at + ALIGN)? {
                Some(header) => at = header.position,
                None => return Ok(walked),
            }
        }
    }

    fn was_synced(&mut self, position: u64) -> io::Result<bool> {
        let mut from = position;
        while self.synced <= position {
            let Some(header) = self.next_header(from)? else {
                return Ok(false);
            };
            self.synced = self.synced.max(header.synced);
            from = header.end();
        }
        Ok(true)
    }

    fn next_header(&mut self, mut at: u64) -> io::Result<Option<EntryHeader>> {
        let reach = if self.salvage { u64::MAX } else { REACH };
        let end = self.limit.min(at.saturating_add(reach));
        while at < end {
            let rest = self.bytes(at, PAGE - at % PAGE)?;
            let candidate = find_own_position(rest, at);
            let next_page = at + rest.len() as u64;
            if let Some(candidate) = candidate
                && let Some(header) = self.header(candidate)?
            {
                return Ok(Some(header));
            }
            at = candidate.map_or(next_page, |candidate| candidate + ALIGN);
        }
        Ok(None)
    }

    fn header(&mut self, at: u64) -> io::Result<Option<EntryHeader>> {
        let bytes = field(self.bytes(at, HEADER)?, 0);
        Ok(self.ring.decode(at, &bytes).filter(|header| {
            header.end() <= self.limit
                && (at < self.log_header.run_start || header.run == self.log_header.run)
        }))
    }

    fn bytes(&mut self, at: u64, len: u64) -> io::Result<&[u8]> {
        if at < self.window_start || at + len > self.window_start + self.window.len() as u64 {
            let size = len.max(CHUNK.min(self.ring.capacity));
            self.window.resize(size as usize, 0);
            self.window_start = at;
            match self.ring.read(at, &mut self.window) {
                Err(error) if self.salvage && Errno::from_io_error(&error) == Some(Errno::IO) => {
                    self.read_around_bad_pages()?;
                }
                other => other?,
            }
        }
        Ok(&self.window[(at - self.window_start) as usize..][..len as usize])
    }

    /// Leaves zeros for the pages that the disk cannot read, unless that is all of them.
    fn read_around_bad_pages(&mut self) -> io::Result<()> {
        let mut outcome = Err(Errno::IO.into());
        let mut done = 0;
        while done < self.window.len() {
            let at = self.window_start + done as u64;
            let len = ((PAGE - at % PAGE) as usize).min(self.window.len() - done);
            let page = &mut self.window[done..done + len];
            match self.ring.read(at, page) {
                Ok(()) => outcome = Ok(()),
                Err(_) => page.fill(0),
            }
            done += len;
        }
        outcome
    }
}

/// The first word of `bytes`, which start at `start`, that holds its own position.
fn find_own_position(bytes: &[u8], start: u64) -> Option<u64> {
    static UNUSED: [u8; PAGE as usize] = [0; PAGE as usize];
    if bytes == &UNUSED[..bytes.len()] {
        return None;
    }
    let mut position = start;
    for word in bytes.as_chunks().0 {
        if u64::from_le_bytes(*word) == position {
            return Some(position);
        }
        position += ALIGN;
    }
    None
}
