//! Sending a node's unwritten data from its data file, a pass at a time.

use super::pass::Pass;
use super::sender::Sender;
use crate::names::Node;
use crate::origin::OriginFile;
use crate::pending::{Announced, Cause};
use crate::types::{Error, NodeId, Result, pieces, span};

impl Sender {
    /// One turn of a node's task.
    pub fn take_turn(&self, id: NodeId, is_needed: bool) -> Result<()> {
        let Ok(node) = self.names.get(id) else {
            self.pending.end_turn(id, true);
            return Ok(());
        };
        let describe = || {
            let meta = &node.read().meta;
            (meta.is_orphan(), self.pending.has_own_work(meta), meta.ops() > 0)
        };
        // A deleted file is sent only to make room, for as long as it is open.
        if matches!(describe(), (true, true, _)) && !is_needed {
            self.pending.queue().postpone(id);
            return Ok(());
        }
        let guard = self.lock(id)?;
        let completed_lap = self.pass(&node, None, 0).or_else(|error| match describe() {
            // It was closed for good in the middle of the pass.
            (true, has_work, _) if !has_work || !node.read().is_open() => Ok(true),
            (false, _, has_ops)
                if error.is_lasting() && !(has_ops && self.settings.is_ordered()) =>
            {
                self.reject(Cause::DataOf(id), &error).map(|()| true)
            }
            _ => Err(error),
        })?;
        self.resolver.close_if_unused(&node);
        drop(guard);
        self.pending.end_turn(id, completed_lap);
        Ok(())
    }

    /// Sends all the data that a node has now, on behalf of one of its operations.
    pub(super) fn send_all(&self, node: &Node) -> Result<()> {
        // The first lap may have begun before the call.
        let mut laps = 0;
        loop {
            laps += u32::from(self.pass(node, None, 1)?);
            if laps == 2 || !self.names.has_unwritten(&node.read().meta) {
                return Ok(());
            }
        }
    }

    /// One pass over a node with its lock held, on behalf of `own_ops` of its operations. Returns
    /// whether the pass completed a lap over the file.
    pub(super) fn pass(&self, node: &Node, made: Option<OriginFile>, own_ops: u32) -> Result<bool> {
        let state = node.read();
        let (has_work, has_data) =
            (self.pending.has_own_work(&state.meta), self.names.has_unwritten(&state.meta));
        if !has_work || state.meta.stamp.is_none() {
            return Ok(!has_work);
        }
        // In an ordered log, the data of operations goes out only with them.
        if self.settings.is_ordered() && has_data && state.meta.ops() > own_ops {
            return Ok(false);
        }
        let owes_mode = own_ops == 0 && state.meta.unsent().mode;
        drop(state);
        self.data.usable()?;
        if !has_data {
            return self.send_attributes(node, own_ops);
        }
        let mut pass = Pass::open(self, node, made)?;
        let Some(announced) =
            self.pending.begin_pass(node, pass.found(), self.pass_bytes(), own_ops)?
        else {
            return Ok(false);
        };
        let holds_mode_back = owes_mode && announced.outgoing().mode_by.is_none();
        let is_last = announced.plan().is_last && !holds_mode_back;
        let written = self.write_plan(&mut pass, &announced);
        pass.finish(announced, written, &[]).map(|()| is_last)
    }

    fn write_plan(&self, pass: &mut Pass, announced: &Announced) -> Result<()> {
        let (plan, file) = (announced.plan(), announced.file().ok_or(Error::Bypassed)?);
        // A truncation that leaves the size as it is still costs the file its set-id bits.
        pass.guard()?;
        pass.resize(plan.cut.map_or(pass.size(), |cut| cut.min(pass.size())))?;
        plan.zeroed.iter().try_for_each(|range| pass.zero(range))?;
        let (unit, verify, mut buf) = (pass.write_bytes(), self.settings.get().verify, Vec::new());
        for piece in plan.dirty.iter().flat_map(|run| pieces(run, unit)) {
            buf.resize((piece.end - piece.start) as usize, 0);
            for run in self.data.read_dirty(file, piece.clone(), &mut buf, verify)?.iter() {
                pass.write(run.start, &buf[span(&run, piece.start)])?;
            }
        }
        pass.resize(if plan.is_last {
            announced.outgoing().attr.size
        } else {
            pass.size().max(plan.zeroed.end())
        })
    }
}
