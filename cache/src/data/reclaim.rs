//! Making room: evicting blocks, and compacting segments.
//!
//! Evicting a packed file frees no space by itself. Mostly its neighbours follow, and their segment
//! then goes for nothing. Otherwise the emptiest segment is compacted. That never copies as many
//! bytes as it frees, so the SSD is written less than twice what the cache admits.

use std::ops::Range;

use fcache_policy::Access;
use fcache_store::{PAGE, SegmentUsage};
use smallvec::SmallVec;

use super::cache::{DataCache, key};
use super::file::CachedFile;
use super::sets::{BlockKey, Demand, Room, Standing};
use crate::types::{END, pieces, widen};

/// Space set aside for bytes about to be stored.
pub type Rooms<'a> = SmallVec<[Room<'a>; 5]>;

/// One who needs room compacts segments once the cache is this far over its capacity.
const MOST_EXCESS_BYTES: u64 = 4 << 20;
/// A segment with no more than this percentage live is compacted rather than evicting anything.
const CHEAP_PERCENT: u64 = 20;
/// A compaction keeps at most this percentage of a segment, pins aside.
const MOST_KEPT_PERCENT: u64 = 45;
/// Victims are taken instead until dead bytes fill this part of the cache, or have grown by
/// [`MOST_VAIN_BYTES`] for one caller.
const MOST_DEAD_FRACTION: u64 = 8;
const MOST_VAIN_BYTES: u64 = 16 << 20;

fn percent_of(segment: SegmentUsage, percent: u64) -> u64 {
    (u64::from(segment.live) + u64::from(segment.dead)) * percent / 100
}

impl DataCache {
    /// Evicts what it takes for `range` to fit. The caller holds no file's lock.
    pub fn reserve(
        &self,
        file: &CachedFile,
        range: &Range<u64>,
        access: Access,
        demand: Demand,
    ) -> Option<Rooms<'_>> {
        self.sweep_before_storing(range.end - range.start);
        let demand = if file.state.read().pinned { Demand::Required } else { demand };
        let (mut rooms, mut has_left_dead_bytes) = (Rooms::new(), false);
        for pages in pieces(widen(range, PAGE), self.block_size) {
            let extra = pages.end - pages.start - file.state.read().occupied_bytes(pages.clone());
            if extra > 0 {
                let key = key(file.id, pages.start / self.block_size);
                let room = loop {
                    match self.sets.make_room(key, extra, access, demand) {
                        None if demand != Demand::FreeRoomOnly && self.find_victims(extra) => {}
                        room => break room?,
                    }
                };
                room.victims.iter().for_each(|victim| has_left_dead_bytes |= self.evict(*victim));
                rooms.push(room);
            }
        }
        if has_left_dead_bytes && self.excess_bytes() > MOST_EXCESS_BYTES {
            self.shed();
        }
        Some(rooms)
    }

    /// Looks beyond the sets, if they have too little to evict. False if there is nothing more.
    fn find_victims(&self, bytes: u64) -> bool {
        self.sets.evictable_total() < bytes + self.block_size
            && (self.unpark_oldest().is_some() || self.scan_step() || self.compact_emptiest())
    }

    fn excess_bytes(&self) -> u64 {
        self.sets.used_bytes().saturating_sub(self.sets.capacity())
    }

    /// Frees space until the cache is within its capacity, or all that is left is held.
    pub fn shed(&self) {
        let _alone = self.shedding.lock();
        let segments = self.segments();
        let most_dead = (self.sets.capacity() / MOST_DEAD_FRACTION)
            .min(segments.dead_bytes() + MOST_VAIN_BYTES);
        while self.excess_bytes() > 0 {
            let is_due = segments.emptiest().is_some_and(|(_, segment)| {
                u64::from(segment.live) <= percent_of(segment, CHEAP_PERCENT)
                    || segments.dead_bytes() > most_dead
            });
            if is_due && self.compact_emptiest() {
                continue;
            }
            let victims = self.sets.shed(1024);
            if victims.is_empty() && !self.find_victims(1) {
                return;
            }
            victims.into_iter().for_each(|victim| _ = self.evict(victim));
        }
    }

    /// Frees a block that the sets gave up, unless it came back into use meanwhile. Says whether
    /// it was packed.
    fn evict(&self, victim: BlockKey) -> bool {
        let Some(file) = self.get(Some(victim.file)) else { return false };
        let mut state = file.state.write();
        let (block, was_packed) = (self.block_range(victim.index.0), state.is_packed);
        if self.sets.hint(victim).is_some() || state.standing(&block) == Standing::Held {
            self.account(file.id, &mut state, &block, Access::Read);
        } else {
            self.counters.demotions.add(1);
            self.drop_locked(file.id, &mut state, block);
        }
        was_packed
    }

    /// Compacts the segment with the largest share of dead bytes, after evicting from it what the
    /// policy values least. False if there is none, or the disk refuses.
    fn compact_emptiest(&self) -> bool {
        let segments = self.segments();
        let Some((group, usage)) = segments.emptiest() else { return false };
        let listed = self.journal.usable().and_then(|()| self.journal.judge(segments.files(group)));
        let Ok(ids) = listed else { return false };
        let most_kept = percent_of(usage, MOST_KEPT_PERCENT);
        if u64::from(usage.live) > most_kept {
            let worth = |id| {
                let _rows = self.hold_rows(id, 0..1);
                (self.sets.worth(key(id, 0)), id)
            };
            let mut ranked: Vec<_> = ids.into_iter().map(worth).collect();
            ranked.sort_unstable();
            let is_too_full = |_: &_| u64::from(segments.usage(group).live) > most_kept;
            for (_, id) in ranked.into_iter().take_while(is_too_full) {
                self.remove_if_stray(id);
                let Some(file) = self.get(Some(id)) else { continue };
                let mut state = file.state.write();
                if state.is_packed && state.standing(&(0..END)) == Standing::Evictable {
                    self.counters.demotions.add(1);
                    self.drop_locked(id, &mut state, 0..END);
                }
            }
        }
        let compacted =
            self.journal.usable().and_then(|()| self.journal.judge(segments.compact(group)));
        self.note_segment_change(group);
        compacted.is_ok()
    }
}
