//! The pinned paths.
//!
//! The index has a row for each path. A file's own `pinned` only follows from these.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::ops::{Bound, ControlFlow};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use fcache_store::{Index, StoreError};

/// With a path after it. Alone, it is the row of [`PinList::applied`].
const PREFIX: u8 = b'p';

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PinState {
    /// By a command, with all below it.
    Pinned = 0,
    /// Excepted from a pinned directory above it.
    Unpinned = 1,
    /// A pattern was found to pin it. This spares each refresh a search of the whole mount.
    Found = 2,
}

#[derive(Default)]
pub struct PinList {
    paths: BTreeMap<PathBuf, PinState>,
    unsaved: BTreeSet<PathBuf>,
    /// The digest of the rules, if all known files follow those and the list.
    applied: Option<u64>,
    /// What the index has for that, if it has the row.
    stored: Option<Option<u64>>,
}

fn key(path: &Path) -> Vec<u8> {
    [&[PREFIX, b'/'], path.as_os_str().as_bytes()].concat()
}

impl PinList {
    pub(super) fn load(index: &Index) -> Self {
        let mut list = Self::default();
        // A row that cannot be read is a missing one.
        let _ = index.scan(&[PREFIX], &[], |key, value| {
            let states = [PinState::Pinned, PinState::Unpinned, PinState::Found];
            match key.get(2..) {
                None => list.stored = Some(value.try_into().ok().map(u64::from_le_bytes)),
                Some(path) => list.paths.extend(
                    (states.into_iter().find(|state| value == [*state as u8]))
                        .map(|state| (OsStr::from_bytes(path).into(), state)),
                ),
            }
            ControlFlow::Continue(())
        });
        list.applied = list.stored.flatten();
        list
    }

    /// Whether the index has a whole list. That of format 1 has none.
    pub(super) fn was_stored(&self) -> bool {
        self.stored.is_some()
    }

    /// Writes what has changed. Returns whether that was anything.
    pub(super) fn save(&mut self, index: &Index) -> Result<bool, StoreError> {
        let has_changed = !self.unsaved.is_empty() || self.stored != Some(self.applied);
        for path in std::mem::take(&mut self.unsaved) {
            match self.paths.get(&path) {
                Some(state) => index.put(&key(&path), &[*state as u8])?,
                None => index.delete(&key(&path))?,
            }
        }
        if self.stored.replace(self.applied) != Some(self.applied) {
            let digest = self.applied.map(u64::to_le_bytes);
            index.put(&[PREFIX], digest.as_ref().map_or(&[0], |bytes| bytes))?;
        }
        Ok(has_changed)
    }

    /// For an index that has lost its rows.
    pub(super) fn mark_all_unsaved(&mut self) {
        (self.unsaved, self.stored) = (self.paths.keys().cloned().collect(), None);
    }

    pub fn applied(&self) -> Option<u64> {
        self.applied
    }

    pub fn set_applied(&mut self, digest: Option<u64>) {
        self.applied = digest;
    }

    pub fn is_empty(&self) -> bool {
        self.paths.is_empty()
    }

    pub fn get(&self, path: &Path) -> Option<PinState> {
        self.paths.get(path).copied()
    }

    /// The entries at and below a path.
    pub fn under<'a>(&'a self, top: &'a Path) -> impl Iterator<Item = (&'a Path, PinState)> {
        let from = self.paths.range::<Path, _>((Bound::Included(top), Bound::Unbounded));
        from.take_while(move |(path, _)| path.starts_with(top))
            .map(|(path, state)| (&**path, *state))
    }

    pub fn set(&mut self, path: &Path, state: Option<PinState>) {
        let old = match state {
            Some(state) => self.paths.insert(path.into(), state),
            None => self.paths.remove(path),
        };
        if old != state {
            self.unsaved.insert(path.into());
        }
    }

    /// Whether a command has pinned the path, or a directory above it.
    pub fn covers(&self, path: &Path) -> bool {
        let said = path.ancestors().filter_map(|path| self.get(path));
        said.into_iter().find(|state| *state != PinState::Found) == Some(PinState::Pinned)
    }

    /// Pins or unpins a path with all below it. Returns the entries that this has replaced.
    pub fn assign(&mut self, top: &Path, pins: bool) -> Vec<(PathBuf, Option<PinState>)> {
        let below =
            self.under(top).filter(|(path, state)| *path != top && *state != PinState::Found);
        let mut old: Vec<_> = below.map(|(path, state)| (path.to_owned(), Some(state))).collect();
        old.push((top.into(), self.get(top)));
        old.iter().for_each(|(path, _)| self.set(path, None));
        if self.covers(top) != pins {
            self.set(top, Some(if pins { PinState::Pinned } else { PinState::Unpinned }));
        }
        old
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_command_on_a_path_or_above_it_decides() {
        let mut list = PinList::default();
        let mut after = |path: &str, pins| {
            list.assign(Path::new(path), pins);
            (["a", "a/b/c", "a b"].map(|path| list.covers(Path::new(path))), list.paths.len())
        };
        assert_eq!(after("a", true), ([true, true, false], 1));
        assert_eq!(after("a/b", true), ([true, true, false], 1));
        assert_eq!(after("a/b", false), ([true, false, false], 2));
        assert_eq!(after("a/b/c", true), ([true, true, false], 3));
        assert_eq!(after("", true), ([true, true, true], 1));
        assert_eq!(after("", false), ([false, false, false], 0));
    }
}
