//! The states of a block, and the one function that says what may happen to it.
//!
//! A write can cover part of a block that is absent or being fetched, so a state has two parts,
//! and any range of a block has one too. A file's maps store the first part, and each fetch in
//! flight the second. Reads, fills, eviction and write-back all ask [`BlockState::after`] before
//! they act. A block that is being read needs no state of its own: readers share the file's lock,
//! which every other event takes alone.

use serde::Serialize;

/// What the cache holds of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Residency {
    Invalid,
    Valid,
    Dirty,
    /// The origin is getting it, or the journal has yet to say durably that it did.
    WritingBack,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FetchState {
    Idle,
    /// Its absent bytes are being fetched; readers wait for that one fetch.
    Inprog,
    /// It has lost bytes since that fetch began, so the result is dropped.
    InprogInvalid,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockState {
    pub data: Residency,
    pub fetch: FetchState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// Its bytes are served from the cache.
    Read,
    /// A fetch of its absent bytes begins.
    Fetch,
    /// What that fetch brought is stored.
    Fill,
    Write,
    /// Bytes of it are truncated, punched, or found to be out of date.
    Invalidate,
    Evict,
    /// A pass begins to send it.
    WriteBack,
}

/// The name of a state in a file's report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum StateName {
    Invalid,
    Valid,
    Dirty,
    WritingBack,
    Inprog,
    InprogInvalid,
}

impl BlockState {
    /// The state that an event leads to, or `None` if the event must not happen.
    pub fn after(self, event: Event) -> Option<Self> {
        use FetchState::{Idle, Inprog, InprogInvalid};
        use Residency::{Dirty, Invalid, Valid, WritingBack};
        let (data, fetch) = match (event, self.data, self.fetch) {
            (Event::Read, data @ (Valid | Dirty | WritingBack), fetch) => (data, fetch),
            (Event::Fetch, data, Idle) => (data, Inprog),
            // Rewriting a page that holds unwritten bytes would put those at risk for nothing.
            (Event::Fill, Invalid | Valid, Inprog) => (Valid, Inprog),
            (Event::Write, WritingBack, fetch) => (WritingBack, fetch),
            (Event::Write, _, fetch) => (Dirty, fetch),
            (Event::Invalidate, data, Idle) => (data, Idle),
            (Event::Invalidate, data, _) => (data, InprogInvalid),
            (Event::Evict, Invalid | Valid, Idle) => (Invalid, Idle),
            (Event::WriteBack, Dirty, fetch) => (WritingBack, fetch),
            (Event::Read | Event::Fetch | Event::Fill | Event::Evict | Event::WriteBack, ..) => {
                return None;
            }
        };
        Some(Self { data, fetch })
    }

    pub fn allows(self, event: Event) -> bool {
        self.after(event).is_some()
    }

    pub fn name(self) -> StateName {
        match (self.fetch, self.data) {
            (FetchState::Inprog, _) => StateName::Inprog,
            (FetchState::InprogInvalid, _) => StateName::InprogInvalid,
            (_, Residency::Invalid) => StateName::Invalid,
            (_, Residency::Valid) => StateName::Valid,
            (_, Residency::Dirty) => StateName::Dirty,
            (_, Residency::WritingBack) => StateName::WritingBack,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ABSENT: BlockState = BlockState { data: Residency::Invalid, fetch: FetchState::Idle };

    fn after(events: &[Event]) -> Option<BlockState> {
        events.iter().try_fold(ABSENT, |state, event| state.after(*event))
    }

    #[test]
    fn block_is_read_only_once_it_is_filled_or_written() {
        assert_eq!(after(&[Event::Read]), None);
        assert_eq!(after(&[Event::Fetch, Event::Read]), None);
        assert!(after(&[Event::Fetch, Event::Fill, Event::Read]).is_some());
        assert!(after(&[Event::Write, Event::WriteBack, Event::Read]).is_some());
    }

    #[test]
    fn block_has_one_fetch_at_a_time() {
        assert_eq!(after(&[Event::Fetch, Event::Fetch]), None);
        assert_eq!(after(&[Event::Fetch, Event::Invalidate, Event::Fetch]), None);
    }

    #[test]
    fn fetch_that_was_invalidated_or_overwritten_is_never_stored() {
        assert_eq!(after(&[Event::Fetch, Event::Invalidate, Event::Fill]), None);
        assert_eq!(after(&[Event::Fetch, Event::Write, Event::Fill]), None);
    }

    #[test]
    fn only_an_idle_clean_block_is_evicted() {
        let valid = BlockState { data: Residency::Valid, ..ABSENT };
        assert_eq!(valid.after(Event::Evict), Some(ABSENT));
        for events in [
            &[Event::Fetch][..],
            &[Event::Write],
            &[Event::Write, Event::WriteBack],
            &[Event::Write, Event::Invalidate],
        ] {
            assert!(!after(events).unwrap().allows(Event::Evict), "{events:?}");
        }
    }

    #[test]
    fn only_a_dirty_block_is_written_back_and_by_one_pass() {
        assert_eq!(after(&[Event::Fetch, Event::Fill, Event::WriteBack]), None);
        assert_eq!(after(&[Event::Write, Event::WriteBack, Event::Write, Event::WriteBack]), None);
    }
}
