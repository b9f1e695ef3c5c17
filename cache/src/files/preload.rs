//! Handing a small cached file to the kernel as it is opened.
//!
//! That saves the request for its bytes, and the one for its attributes which follows any read.
//! Pages that arrive late would undo a write or a truncation, and the kernel waits with them for
//! reads that are under way. So the node stays locked meanwhile, and has no other handle.
//!
//! If the kernel has a file's pages already, the open is all that the engine sees of its use.

use fcache_policy::Access;

use super::handle::Handle;
use super::read::Reads;
use crate::names::State;
use crate::types::Caller;

/// A program that opens a file up to this size mostly reads all of it.
const MOST_PRELOADED_BYTES: u64 = 128 << 10;

fn is_wanted(state: &State) -> bool {
    (1..=MOST_PRELOADED_BYTES).contains(&state.meta.attr.size)
        && state.openers.len() == 1
        && !state.is_open_for_writing()
        && state.kernel_cache.lacks_pages()
}

impl Reads {
    /// Passes all of a new handle's file to `store`, if that is small, cached and new to the kernel.
    /// If the kernel has read the file before, the open counts as a use.
    pub fn preload(&self, caller: &Caller, handle: &Handle, store: impl FnOnce(&[u8])) {
        let state = handle.node.read();
        let range = 0..state.meta.attr.size;
        if handle.keeps_pages() && !state.kernel_cache.lacks_pages() {
            let content = state.meta.content.filter(|_| range.end <= MOST_PRELOADED_BYTES);
            drop(state);
            self.heat.record_open(handle.node.id);
            self.data.get(content).inspect(|file| self.data.touch(file, &range, Access::Read));
            return;
        }
        let file = (handle.keeps_pages() && is_wanted(&state))
            .then(|| self.data.get(state.meta.content))
            .flatten();
        let Some(file) = file.filter(|file| file.holds(range.clone())) else { return };
        let mut bytes = vec![0; range.end as usize];
        // The read that follows deals with damage.
        let missing = self.data.read(&file, 0, &mut bytes, self.settings.get().verify);
        if missing.is_ok_and(|missing| missing.is_empty()) {
            store(&bytes);
            drop(state);
            self.count(caller, handle, &range, true);
            self.data.touch(&file, &range, Access::Read);
        }
    }
}
