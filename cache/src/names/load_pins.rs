//! Reading the list of pins at mount, or making one for a cache of format 1.

use std::ops::ControlFlow;
use std::path::PathBuf;

use fcache_store::Stop;

use super::cache::NameCache;
use super::pins::{PinList, PinState};
use super::row_key::{PREFIX, directory_of_row};
use super::row_value::decode_row;
use crate::types::NodeId;

impl NameCache {
    /// Reads the list of pins. Follows the recovery of the journal's nodes.
    pub fn load_pins(&self) {
        let store = self.journal.store();
        let mut list = PinList::load(&store.index);
        // Any later format writes the list before its first name.
        if !list.was_stored() && self.stored_root().is_some() {
            self.pinned_files().iter().for_each(|path| list.set(path, Some(PinState::Pinned)));
        }
        let rules = self.settings.rules();
        let (digest, has_pins) = (rules.placement_digest(), !list.is_empty());
        let has_placed = has_pins
            || digest != 0
            || self.data.pinned_bytes() > 0
            || self.tracked().iter().any(|node| node.read().meta.pinned);
        // The rows of the list and those of the files are not saved as one.
        let is_applied = list.applied() == Some(digest) && store.last_stop() == Stop::Clean;
        list.set_applied(Some(digest));
        *self.pins.write() = list;
        if has_placed || !rules.is_empty() {
            self.begin_epoch();
        }
        if has_placed && !is_applied {
            self.match_later(NodeId::ROOT);
        }
    }

    /// The paths of the files that are marked as pinned, which is all that format 1 has.
    fn pinned_files(&self) -> Vec<PathBuf> {
        let tracked = self.tracked().into_iter().filter(|node| node.read().meta.pinned);
        let mut paths: Vec<_> = tracked.filter_map(|node| self.path(&node)).collect();
        // A row that cannot be read is a missing one.
        let _ = self.journal.store().index.scan(&[PREFIX], &[], |key, value| {
            let Some(dir) = directory_of_row(key) else { return ControlFlow::Continue(()) };
            let pinned = decode_row(value).into_iter().flatten().filter(|(_, meta)| meta.pinned);
            let path = |name| Some(self.path(&self.find(dir).ok()?)?.join(name));
            paths.extend(pinned.filter_map(|(name, _)| path(name.to_os_string())));
            ControlFlow::Continue(())
        });
        paths
    }
}
