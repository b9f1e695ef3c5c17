//! What a volume has shown that it does, by doing it. This lasts as long as the daemon.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use rustc_hash::FxHashSet;

use crate::types::{Features, Kind, NodeId};

const MOST_MOVES: usize = 4096;

#[derive(Default)]
pub struct Learned {
    features: AtomicU64,
    details: Mutex<Details>,
}

#[derive(Default)]
struct Details {
    /// The users, kinds and modes with which it has made nodes just as they were asked for.
    creations: FxHashSet<(u32, Kind, u16)>,
    /// The pairs of directories between which it has moved or linked a name.
    moves: FxHashSet<(NodeId, NodeId)>,
    /// It has refused one move as being across filesystems, so no other says anything of the next.
    is_divided: bool,
}

impl Learned {
    pub fn features(&self) -> Features {
        Features::from_bits_retain(self.features.load(Relaxed))
    }

    pub fn note(&self, features: Features) {
        self.features.fetch_or(features.bits(), Relaxed);
    }

    pub fn has_made(&self, uid: u32, kind: Kind, mode: u16) -> bool {
        self.details.lock().creations.contains(&(uid, kind, mode))
    }

    pub fn note_creation(&self, uid: u32, kind: Kind, mode: u16, is_as_asked: bool) {
        let creations = &mut self.details.lock().creations;
        if is_as_asked {
            creations.insert((uid, kind, mode))
        } else {
            creations.remove(&(uid, kind, mode))
        };
        // Two modes show that it keeps modes. A first chmod would show that too, but only after it
        // had waited for all that is pending in its directory.
        let differs =
            |(_, own, other): &(u32, Kind, u16)| *own == kind && (other ^ mode) & 0o555 != 0;
        if is_as_asked && kind == Kind::Directory && creations.iter().any(differs) {
            self.note(Features::MODES);
        }
    }

    pub fn is_divided(&self) -> bool {
        self.details.lock().is_divided
    }

    pub fn has_moved(&self, from: NodeId, to: NodeId) -> bool {
        self.details.lock().moves.contains(&(from, to))
    }

    pub fn note_move(&self, from: NodeId, to: NodeId) {
        let moves = &mut self.details.lock().moves;
        if moves.len() >= MOST_MOVES {
            moves.clear();
        }
        moves.insert((from, to));
    }

    pub fn note_divided(&self) {
        self.details.lock().is_divided = true;
    }

    /// For when another filesystem has taken the volume's place.
    pub fn forget(&self) {
        self.features.store(0, Relaxed);
        *self.details.lock() = Details::default();
    }
}
