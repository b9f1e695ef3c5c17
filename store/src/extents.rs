//! A set of byte ranges.
//!
//! Runs are never empty and never touch. Most files are one run, so that case needs no heap;
//! the tree holds two runs or more, which makes equal sets equal values.

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

/// A coalesced set of byte ranges.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Extents(Runs);

#[derive(Clone, Default, PartialEq, Eq)]
enum Runs {
    #[default]
    None,
    One(Range<u64>),
    Many(Box<Tree>),
}

#[derive(Clone, Default, PartialEq, Eq)]
struct Tree {
    /// Keyed by end, so that one search finds the first run that reaches past an offset.
    start_by_end: BTreeMap<u64, u64>,
    bytes: u64,
}

impl Tree {
    fn put(&mut self, run: Range<u64>) {
        if !run.is_empty() {
            self.bytes += run.end - run.start;
            self.start_by_end.insert(run.end, run.start);
        }
    }

    /// Takes out the first run that ends at or after `from`, if it starts at or before `to`.
    fn take_touching(&mut self, from: u64, to: u64) -> Option<Range<u64>> {
        let (&end, &start) = self.start_by_end.range(from..).next()?;
        (start <= to).then(|| {
            self.start_by_end.remove(&end);
            self.bytes -= end - start;
            start..end
        })
    }

    fn insert(&mut self, mut range: Range<u64>) {
        while let Some(run) = self.take_touching(range.start, range.end) {
            range = hull(&range, &run);
        }
        self.put(range);
    }

    fn remove(&mut self, range: Range<u64>) {
        while let Some(run) = self.take_touching(range.start + 1, range.end - 1) {
            self.put(run.start..range.start);
            self.put(range.end..run.end);
        }
    }
}

fn hull(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.min(b.start)..a.end.max(b.end)
}

impl Extents {
    /// Adds a range. An empty one changes nothing.
    pub fn insert(&mut self, range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        match &mut self.0 {
            Runs::None => self.0 = Runs::One(range),
            Runs::One(run) if run.start <= range.end && range.start <= run.end => {
                *run = hull(run, &range);
            }
            Runs::One(run) => *self = Self::pair(run.clone(), range),
            Runs::Many(tree) => {
                tree.insert(range);
                self.shrink();
            }
        }
    }

    /// Takes a range out. An empty one changes nothing.
    pub fn remove(&mut self, range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        match &mut self.0 {
            Runs::None => {}
            Runs::One(run) => {
                let before = run.start..run.end.min(range.start);
                let after = run.start.max(range.end)..run.end;
                *self = Self::from(before);
                self.insert(after);
            }
            Runs::Many(tree) => {
                tree.remove(range);
                self.shrink();
            }
        }
    }

    /// Adds every range of `other`.
    pub fn add(&mut self, other: &Extents) {
        other.iter().for_each(|run| self.insert(run));
    }

    /// Takes out every range of `other`.
    pub fn subtract(&mut self, other: &Extents) {
        other.iter().for_each(|run| self.remove(run));
    }

    pub fn is_empty(&self) -> bool {
        matches!(self.0, Runs::None)
    }

    /// How many separate ranges there are.
    pub fn runs(&self) -> usize {
        match &self.0 {
            Runs::None => 0,
            Runs::One(_) => 1,
            Runs::Many(tree) => tree.start_by_end.len(),
        }
    }

    /// The sum of the ranges' lengths.
    pub fn bytes(&self) -> u64 {
        match &self.0 {
            Runs::None => 0,
            Runs::One(run) => run.end - run.start,
            Runs::Many(tree) => tree.bytes,
        }
    }

    /// The end of the last range, or 0.
    pub fn end(&self) -> u64 {
        match &self.0 {
            Runs::None => 0,
            Runs::One(run) => run.end,
            Runs::Many(tree) => tree.start_by_end.last_key_value().map_or(0, |run| *run.0),
        }
    }

    /// Whether every byte of `range` is in the set.
    pub fn covers(&self, range: Range<u64>) -> bool {
        range.is_empty() || self.within(range.clone()).next() == Some(range)
    }

    /// Whether any byte of `range` is in the set.
    pub fn overlaps(&self, range: Range<u64>) -> bool {
        self.within(range).next().is_some()
    }

    /// The ranges, in order.
    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> {
        self.within(0..u64::MAX)
    }

    /// The parts of `range` that are in the set, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let (one, many) = match &self.0 {
            Runs::None => (None, None),
            Runs::One(run) => (Some(run.clone()), None),
            Runs::Many(tree) => {
                let first_end = range.start.saturating_add(1);
                (None, Some(tree.start_by_end.range(first_end..)))
            }
        };
        let many = many.into_iter().flatten().map(|(&end, &start)| start..end);
        one.into_iter()
            .chain(many)
            .map(move |run| run.start.max(range.start)..run.end.min(range.end))
            .take_while(|clipped| !clipped.is_empty())
    }

    /// The parts of `range` that are not in the set, in order.
    pub fn gaps(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let mut at = range.start;
        self.within(range.clone())
            .chain(std::iter::once(range.end..range.end))
            .map(move |run| std::mem::replace(&mut at, run.end)..run.start)
            .filter(|gap| !gap.is_empty())
    }

    fn pair(a: Range<u64>, b: Range<u64>) -> Self {
        let mut tree = Box::<Tree>::default();
        tree.put(a);
        tree.put(b);
        Self(Runs::Many(tree))
    }

    fn shrink(&mut self) {
        if self.runs() < 2 {
            let only = self.iter().next();
            self.0 = only.map_or(Runs::None, Runs::One);
        }
    }
}

impl From<Range<u64>> for Extents {
    fn from(range: Range<u64>) -> Self {
        let mut extents = Self::default();
        extents.insert(range);
        extents
    }
}

impl FromIterator<Range<u64>> for Extents {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut extents = Self::default();
        ranges.into_iter().for_each(|range| extents.insert(range));
        extents
    }
}

impl fmt::Debug for Extents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

/// A sequence of (gap since the previous run, length), which suits variable-length integers.
impl Serialize for Extents {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeSeq;
        let mut runs = serializer.serialize_seq(Some(self.runs()))?;
        let mut at = 0;
        for run in self.iter() {
            runs.serialize_element(&(run.start - at, run.end - run.start))?;
            at = run.end;
        }
        runs.end()
    }
}

impl<'de> Deserialize<'de> for Extents {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut extents = Self::default();
        for (gap, length) in Vec::<(u64, u64)>::deserialize(deserializer)? {
            if length == 0 || (gap == 0 && !extents.is_empty()) {
                return Err(D::Error::custom("a run is empty or touches the one before"));
            }
            let run = extents.end().checked_add(gap);
            let run = run.and_then(|start| Some(start..start.checked_add(length)?));
            extents.insert(run.ok_or_else(|| D::Error::custom("a run ends past 2^64"))?);
        }
        Ok(extents)
    }
}
