//! Sending a run of changes to data from the log, under `journal=data`.
//!
//! A run lies between two barriers or changes to names. Within it, files go out in parallel and
//! each file's writes are merged. Nothing after it starts until the origin has synced it all and
//! the journal durably says so.

use std::collections::BTreeMap;

use fcache_store::Extents;
use parking_lot::Mutex;

use super::pass::Pass;
use super::sender::Sender;
use crate::names::Node;
use crate::pending::LoggedOp;
use crate::threads::{descriptor_share, guarded};
use crate::types::{Action, Error, NodeId, Op, OpId, Result, pieces, span};

const MOST_FILES_AT_ONCE: usize = 16;
/// A run's bytes are held in memory while they are merged.
const MOST_RUN_BYTES: u64 = 16 << 20;

impl Sender {
    pub fn send_run(&self, first: OpId) {
        let queue = self.pending.queue();
        let run = queue.take_run(first, self.pass_bytes().min(MOST_RUN_BYTES));
        let mut files: BTreeMap<NodeId, Vec<LoggedOp>> = BTreeMap::new();
        run.iter().for_each(|logged| files.entry(logged.0.node).or_default().push(logged.clone()));
        let (left, failed) = (Mutex::new(files.iter()), Mutex::new(BTreeMap::new()));
        let work = || {
            while let Some((node, ops)) = { left.lock().next() } {
                if let Err(error) = guarded(|| self.send_file(*node, ops)) {
                    failed.lock().insert(*node, error);
                }
            }
        };
        std::thread::scope(|scope| {
            (1..files.len().min(descriptor_share(MOST_FILES_AT_ONCE)))
                .for_each(|_| drop(scope.spawn(work)));
            work();
        });
        for node in files.keys().filter_map(|id| self.names.get(*id).ok()) {
            self.pending.discharge(&node);
            self.resolver.close_if_unused(&node);
        }
        let (failed, ops) = (failed.into_inner(), || run.iter().map(|(op, _)| op));
        let done = ops().filter(|op| !failed.contains_key(&op.node)).map(|op| op.id).collect();
        let failure = ops().find_map(|op| Some((op, failed.get(&op.node)?)));
        if let Some((op, error)) = failure.filter(|(_, error)| error.is_lasting()) {
            self.pending.note_refusal(op, error.errno());
        }
        let failures = queue.end_run(
            &ops().map(|op| op.id).collect::<Vec<_>>(),
            &done,
            failure.map(|(_, error)| error.clone()),
        );
        failure.inspect(|(op, error)| self.report(op.node, error, failures));
    }

    fn send_file(&self, id: NodeId, ops: &[LoggedOp]) -> Result<()> {
        let (node, _guard) = (self.names.get(id)?, self.lock(id)?);
        // The origin has removed it, and nobody can read it any more.
        let is_gone = || {
            let state = node.read();
            state.meta.origin_names().is_empty()
                && (!state.is_open() || !self.resolver.descriptors().has(&node))
        };
        if !is_gone() {
            match self.write_run(&node, ops) {
                // It was closed for good in the middle of the run.
                Err(_) if is_gone() => {}
                written => return written,
            }
        }
        self.pending.drop_run(&node, &ops.iter().map(|(op, _)| op.id).collect::<Vec<_>>())
    }

    fn write_run(&self, node: &Node, ops: &[LoggedOp]) -> Result<()> {
        let mut pass = Pass::open(self, node, None)?;
        let announced = self.pending.begin_run(node, pass.found(), ops)?;
        let last_size = announced.plan().is_last.then_some(announced.outgoing().attr.size);
        let written = self
            .apply(&mut pass, ops)
            .and_then(|()| last_size.map_or(Ok(()), |size| pass.resize(size)));
        pass.finish(announced, written, ops)
    }

    fn apply(&self, pass: &mut Pass, ops: &[LoggedOp]) -> Result<()> {
        let is_write = |(op, _): &LoggedOp| matches!(op.action, Action::Write { .. });
        // A truncation that leaves the size as it is still costs the file its set-id bits.
        pass.guard()?;
        for group in ops.chunk_by(|one, next| is_write(one) && is_write(next)) {
            match &group[0].0.action {
                Action::Resize { to, .. } => pass.resize(*to)?,
                Action::Punch(range) => pass.zero(range.clone())?,
                _ => self.write_merged(pass, group)?,
            }
        }
        Ok(())
    }

    fn write_merged(&self, pass: &mut Pass, writes: &[LoggedOp]) -> Result<()> {
        let range_of = |op: &Op| {
            if let Action::Write { range, .. } = &op.action { range.clone() } else { 0..0 }
        };
        let merged: Extents = writes.iter().map(|(op, _)| range_of(op)).collect();
        let mut buffers: BTreeMap<u64, Vec<u8>> =
            merged.iter().map(|run| (run.start, vec![0; (run.end - run.start) as usize])).collect();
        for (op, at) in writes {
            let range = range_of(op);
            let (start, buffer) =
                buffers.range_mut(..=range.start).next_back().ok_or(Error::Corrupt)?;
            self.pending.read_logged(&range, *at, &mut buffer[span(&range, *start)])?;
        }
        let unit = pass.write_bytes();
        for (start, buffer) in buffers {
            pieces(start..start + buffer.len() as u64, unit)
                .try_for_each(|piece| pass.write(piece.start, &buffer[span(&piece, start)]))?;
        }
        Ok(())
    }
}
