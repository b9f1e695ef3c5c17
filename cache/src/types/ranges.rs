//! Arithmetic on ranges of bytes.

use std::ops::Range;

use fcache_store::PAGE;
use rustix::io::Errno;

use super::error::Result;

/// Past the last byte that any file can have.
pub const END: u64 = 1 << 63;

/// The range widened to multiples of `unit`.
pub fn widen(range: &Range<u64>, unit: u64) -> Range<u64> {
    if range.is_empty() {
        0..0
    } else {
        range.start / unit * unit..range.end.next_multiple_of(unit)
    }
}

/// The numbers of the units that a range touches.
pub fn units(range: &Range<u64>, unit: u64) -> Range<u64> {
    let wide = widen(range, unit);
    wide.start / unit..wide.end / unit
}

pub fn page_range(page: u64) -> Range<u64> {
    page * PAGE..(page + 1) * PAGE
}

pub fn overlap(one: &Range<u64>, other: &Range<u64>) -> Range<u64> {
    let start = one.start.max(other.start);
    start..one.end.min(other.end).max(start)
}

/// Where `range` lies in a buffer that starts at file offset `base`.
pub fn span(range: &Range<u64>, base: u64) -> Range<usize> {
    (range.start - base) as usize..(range.end - base) as usize
}

/// The range in pieces that end at multiples of `unit`.
pub fn pieces(range: Range<u64>, unit: u64) -> impl Iterator<Item = Range<u64>> {
    units(&range, unit).map(move |number| overlap(&range, &(number * unit..(number + 1) * unit)))
}

pub fn checked_range(offset: u64, len: u64) -> Result<Range<u64>> {
    let end = offset.checked_add(len).filter(|end| *end < END - (1 << 30));
    Ok(offset..end.ok_or(Errno::FBIG)?)
}
