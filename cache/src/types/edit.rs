//! How a cached file differs from the origin's, and the edits that change that.
//!
//! A running engine and recovery apply the same edits through the same functions. A byte of a
//! file is *present* in the data file, or *zeroed*, or else it is the origin's. Dirty bytes are
//! always present, and zeroed ones never.

use std::ops::Range;

use fcache_store::Extents;
use serde::{Deserialize, Serialize};

use super::ranges::END;

/// What a crash may have done to a file's pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Seal {
    /// No page that was safe is being overwritten: a wrong checksum is damage.
    #[default]
    Sealed,
    /// A power cut may have torn a page.
    Unsealed,
    /// The origin is being changed too, so clean pages cannot be trusted after any crash.
    Through,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Unwritten {
    pub dirty: Extents,
    pub zeroed: Extents,
    /// The origin's file must be cut to this size before anything is written to it.
    pub cut: Option<u64>,
    pub seal: Seal,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Edit {
    Resize {
        from: u64,
        to: u64,
    },
    Punch(Range<u64>),
    /// Clean bytes were stored.
    Filled(Range<u64>),
    /// The clean bytes of a range were given up.
    Dropped(Range<u64>),
    /// The origin has synced these dirty and zeroed ranges; `cut` is what remains to be cut.
    Cleaned {
        ranges: Extents,
        cut: Option<u64>,
    },
    Seal(Seal),
    /// All present bytes become dirty, to fill a conflict copy.
    Claim,
}

impl Edit {
    /// The range in which this edit takes bytes away.
    pub fn removes(&self) -> Range<u64> {
        match self {
            Self::Resize { from, to } if to < from => *to..END,
            Self::Punch(range) | Self::Dropped(range) => range.clone(),
            _ => 0..0,
        }
    }
}

impl Unwritten {
    pub fn is_empty(&self) -> bool {
        self.dirty.is_empty() && self.zeroed.is_empty() && self.cut.is_none()
    }

    pub fn write(&mut self, present: &mut Extents, range: Range<u64>) {
        present.insert(range.clone());
        self.dirty.insert(range.clone());
        self.zeroed.remove(range);
    }

    pub fn apply(&mut self, present: &mut Extents, edit: &Edit) {
        present.remove(edit.removes());
        match edit {
            Edit::Resize { from, to } if to < from => {
                self.dirty.remove(edit.removes());
                self.zeroed.remove(edit.removes());
                self.cut = Some(self.cut.map_or(*to, |cut| cut.min(*to)));
            }
            Edit::Resize { from, to } => self.zeroed.insert(*from..*to),
            Edit::Punch(range) => {
                self.dirty.remove(range.clone());
                self.zeroed.insert(range.clone());
            }
            Edit::Filled(range) => present.insert(range.clone()),
            Edit::Dropped(range) => {
                self.dirty.within(range.clone()).for_each(|dirty| present.insert(dirty));
            }
            Edit::Cleaned { ranges, cut } => {
                self.dirty.subtract(ranges);
                self.zeroed.subtract(ranges);
                self.cut = *cut;
            }
            Edit::Seal(seal) => self.seal = *seal,
            Edit::Claim => self.dirty = present.clone(),
        }
    }
}
