//! The states of a block, and the one function that moves it between them.
//!
//! Resting states follow from a file's maps; only a fetch in flight stores its state. A block
//! that is being read needs none: readers share the file's lock, which eviction must take.

use serde::Serialize;

use super::sets::Standing;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum BlockState {
    Invalid,
    Valid,
    Dirty,
    /// The origin is getting it, or the journal has yet to say durably that it did.
    WritingBack,
    /// Being fetched; readers wait for that one fetch.
    Inprog,
    /// Changed while it was being fetched; the result is dropped.
    InprogInvalid,
}

#[derive(Clone, Copy, Debug)]
pub enum Event {
    Fetch,
    Store,
    Write,
    Send,
    Invalidate,
}

impl BlockState {
    pub fn after(self, event: Event) -> Self {
        use BlockState::*;
        match (self, event) {
            (InprogInvalid, _) | (Inprog, Event::Invalidate) => InprogInvalid,
            (_, Event::Fetch) | (Inprog, Event::Write | Event::Send) => Inprog,
            (Invalid | Valid | Inprog, Event::Store) => Valid,
            (Invalid | Valid, Event::Invalidate) => Invalid,
            (Invalid | Valid, Event::Write) => Dirty,
            (Invalid | Valid | Dirty, Event::Send) => WritingBack,
            (Dirty | WritingBack, _) => self,
        }
    }

    pub fn standing(self) -> Standing {
        match self {
            Self::Invalid | Self::Valid => Standing::Evictable,
            _ => Standing::Held,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fetch_that_was_invalidated_is_never_stored() {
        let fetching = BlockState::Invalid.after(Event::Fetch);
        assert_eq!(fetching.after(Event::Store), BlockState::Valid);
        let spoiled = fetching.after(Event::Invalidate);
        assert_eq!(spoiled.after(Event::Store), BlockState::InprogInvalid);
    }

    #[test]
    fn invalidation_keeps_dirty_blocks() {
        for state in [BlockState::Dirty, BlockState::WritingBack] {
            assert_eq!(state.after(Event::Invalidate), state);
        }
    }
}
