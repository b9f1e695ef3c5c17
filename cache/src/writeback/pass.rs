//! The frame of every write to an origin file: open, compare, write, sync.
//!
//! The caller holds the node's lock, and keeps other passes on the node out.

use std::ops::Range;
use std::sync::Arc;

use rustix::io::Errno;

use super::modes::clear_setid;
use super::sender::Sender;
use crate::names::Node;
use crate::origin::{OriginError, OriginFile, Target};
use crate::pending::{Announced, LoggedOp, Outgoing};
use crate::resolver::{Loan, unless_absent};
use crate::types::{
    Attr, AttrChange, Caller, Credentials, END, Error, Opening, OriginPath, PUNCH_HOLE, PassBounds,
    Result, Stat, WritebackState, pieces,
};

const MOST_WRITE_BYTES: u64 = 1 << 20;

/// An origin file that is open for write-back.
pub struct Pass<'a> {
    sender: &'a Sender,
    node: &'a Node,
    file: Arc<OriginFile>,
    _loan: Option<Loan<'a>>,
    /// The writers whom the origin has let open the file.
    admitted: Vec<Credentials>,
    found: Stat,
    /// Its size and mode, as our changes have left them.
    size: u64,
    mode: u16,
}

impl<'a> Pass<'a> {
    /// Opens the node's file, unless it was just `made`. If someone else has changed it, this is a
    /// conflict copy instead.
    pub fn open(sender: &'a Sender, node: &'a Node, made: Option<OriginFile>) -> Result<Self> {
        let pass = |file: Arc<OriginFile>, _loan, found: Stat| {
            let (admitted, Attr { size, mode, .. }) = (vec![file.opener().clone()], found.attr);
            Self { sender, node, file, _loan, admitted, found, size, mode }
        };
        let fresh = |made: OriginFile| {
            let found = made.stamp(false)?;
            Ok(pass(Arc::new(made), None, found))
        };
        if let Some(made) = made {
            return fresh(made);
        }
        let state = node.read();
        // As one who has no special rights, if there is one, so that the origin treats it so.
        let writer = state.meta.writers().iter().find(|writer| writer.clears_setid()).cloned();
        let writer = writer.unwrap_or_else(|| state.meta.first_writer());
        let is_unlinked = state.meta.origin_names().is_empty();
        // Misses borrow the descriptor, but a file that is all dirty has none.
        let dirty_bytes = sender.data.get(state.meta.content).map(|file| file.dirty_bytes());
        let may_miss = dirty_bytes != Some(state.meta.attr.size);
        let opening = if may_miss { Opening::Write } else { Opening::WriteOnly };
        drop(state);
        let caller = &Caller::daemon();
        let opened = sender.resolver.for_writing(caller, node, opening, &writer);
        let stat = match &opened {
            Ok(descriptor) => Some(descriptor.file.stamp(true)?),
            Err(Error::Refused(_)) if !is_unlinked => {
                unless_absent(sender.resolver.at_path(caller, &writer, node, |path| {
                    Ok(sender.origin.stat(Target::Path(path), &writer)?)
                }))?
            }
            Err(error) => return Err(error.clone()),
        };
        let Some(found) = stat.filter(|stat| is_unlinked || node.read().meta.is_ours(stat)) else {
            return match sender.prefer_surviving_name(node, &writer)? {
                true => Self::open(sender, node, None),
                false => fresh(sender.resolve_conflict(node, stat.as_ref())?),
            };
        };
        let state = node.read();
        // No conflict, but whatever moved the ctime may have changed bytes too.
        let has_moved = state.meta.writeback() == WritebackState::Idle
            && state.meta.stamp.is_some_and(|stamp| stamp.ctime != found.attr.ctime);
        if let Some(content) =
            sender.data.get(state.meta.content).filter(|_| has_moved && !is_unlinked)
        {
            sender.data.drop_clean(&content, 0..END);
        }
        drop(state);
        if has_moved {
            node.write().meta.xattrs.expire();
        }
        let opened = opened.or_else(|error| sender.open_read_only(node, &writer, &found, error))?;
        Ok(pass(opened.file.clone(), Some(sender.resolver.descriptors().lend(node, opened)), found))
    }

    /// The file as it was when it was opened.
    pub fn found(&self) -> &Stat {
        &self.found
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Precedes each change, once its bytes have been read from the cache: the origin must let
    /// everyone write whose bytes those may be, and they must not land under set-id bits, nor be
    /// open to those whom an unsent mode already shuts out.
    pub fn guard(&mut self) -> Result<()> {
        let (sender, state) = (self.sender, self.node.read());
        let is_new =
            |writer: &&Credentials| !self.admitted.iter().any(|known| known.opens_like(writer));
        let new: Vec<_> = state.meta.writers().iter().filter(is_new).cloned().collect();
        let attr = Attr { mode: self.mode, ..self.found.attr };
        let clearing = state
            .meta
            .writers()
            .iter()
            .find(|writer| writer.clears_setid() && writer.mode_after_write(&attr) != attr.mode)
            .cloned();
        let wanted = state.meta.attr.mode;
        let mode_by = state
            .meta
            .pending
            .as_ref()
            .and_then(|pending| pending.mode_by.as_ref().filter(|_| pending.unsent.mode));
        let narrowing = mode_by.filter(|_| self.mode & !wanted & 0o077 != 0).cloned();
        drop(state);
        for writer in new {
            if let Err(error) =
                sender.resolver.for_writing(&Caller::daemon(), self.node, Opening::Write, &writer)
            {
                sender.open_read_only(self.node, &writer, &self.file.stamp(false)?, error)?;
            }
            self.admitted.push(writer);
        }
        if let Some(writer) = clearing {
            self.mode = writer.mode_after_write(&attr);
            clear_setid(&sender.origin, &self.file, &attr, &writer)?;
        }
        if let Some(who) = narrowing {
            self.mode &= wanted | !0o077;
            // A refusal is reported when the mode itself is sent.
            if sender.origin.change(Target::File(&self.file), &AttrChange::of_mode(self.mode), &who)
                == Err(OriginError::Offline)
            {
                return Err(Error::Offline);
            }
        }
        Ok(())
    }

    pub fn resize(&mut self, size: u64) -> Result<()> {
        if size != self.size {
            self.guard()?;
            self.sender.origin.change(
                Target::File(&self.file),
                &AttrChange::of_size(size),
                self.file.opener(),
            )?;
            self.size = size;
        }
        Ok(())
    }

    /// Makes a range read as zeros, with a hole if the origin has those.
    pub fn zero(&mut self, range: Range<u64>) -> Result<()> {
        let range = range.start..range.end.min(self.size);
        if range.is_empty() {
            return Ok(());
        }
        self.guard()?;
        match self
            .file
            .allocate(PUNCH_HOLE, range.start, range.end - range.start)
            .map_err(Error::from)
        {
            Err(error) if error.is(Errno::OPNOTSUPP) || error.is(Errno::NOSYS) => {
                let zeros = vec![0; MOST_WRITE_BYTES as usize];
                pieces(range, MOST_WRITE_BYTES).try_for_each(|piece| {
                    self.write(piece.start, &zeros[..(piece.end - piece.start) as usize])
                })
            }
            result => result,
        }
    }

    /// The size of one write: smaller under a low `migration_threshold`, to keep the rate even.
    pub fn write_bytes(&self) -> u64 {
        match self.sender.settings.get().migration_threshold {
            0 => MOST_WRITE_BYTES,
            rate => (rate / 16).next_power_of_two().clamp(4096, MOST_WRITE_BYTES),
        }
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        let sender = self.sender;
        let rate = || sender.activity.running().map(|()| sender.settings.get().migration_threshold);
        sender.origin.throttle().take(data.len() as u64, rate)?;
        self.guard()?;
        self.file.write(offset, data)?;
        sender.counters.origin_write_bytes.add(data.len() as u64);
        self.size = self.size.max(offset + data.len() as u64);
        Ok(())
    }

    /// Has the origin sync what was `written`, and records that. In an ordered log it was `run`.
    pub fn finish(self, announced: Announced, written: Result<()>, run: &[LoggedOp]) -> Result<()> {
        match written.and_then(|()| self.sync(announced.outgoing())) {
            Ok(stat) => announced.finish(&stat, run),
            Err(error) => {
                self.file.hold_mtime();
                let _ = self.file.flush();
                if let Ok(stat) = self.file.stamp(true) {
                    announced.fail(&stat, &error);
                }
                Err(error)
            }
        }
    }

    fn sync(&self, outgoing: &Outgoing) -> Result<Stat> {
        let (sender, node) = (self.sender, self.node);
        sender.keep_open_for(node, outgoing)?;
        let refused = sender.set_attributes(node, Target::File(&self.file), outgoing)?;
        if outgoing.times_by.is_none() {
            self.file.hold_mtime();
        }
        self.file.sync_keeping_mtime()?;
        self.file.flush()?;
        sender.resolver.refresh_other_names(node, self.file.opener());
        let state = node.read();
        let is_new = matches!(
            state.meta.writeback(),
            WritebackState::InProgress(PassBounds { unsynced: true, .. })
        );
        let link = state.meta.origin_names().first().cloned().filter(|_| is_new);
        drop(state);
        if let Some(link) = link {
            let sync = |path: &OriginPath| Ok(sender.origin.sync_directory(path)?);
            sender.resolver.at_path(
                &Caller::daemon(),
                Credentials::daemon(),
                &sender.names.get(link.dir)?,
                sync,
            )?;
        }
        let stat = self.file.stamp(false)?;
        sender.reject_attributes(node, refused).map(|()| stat)
    }
}
