//! What a volume has shown that it does, by doing it. This lasts as long as the daemon.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::types::{Attr, Features, NodeId};

const MOST_MOVES: usize = 4096;

#[derive(Default)]
pub struct Learned {
    features: AtomicU64,
    details: Mutex<Details>,
}

#[derive(Default)]
struct Details {
    /// For each user whom it makes the owner of what they create: the bits that it has given.
    creation_modes: FxHashMap<u32, u16>,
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

    pub fn creation_mode(&self, uid: u32) -> Option<u16> {
        self.details.lock().creation_modes.get(&uid).copied()
    }

    /// Notes what a user got who asked for a node with at most the rights of `mode`.
    pub fn note_creation(&self, uid: u32, mode: u16, made: &Attr) {
        let modes = &mut self.details.lock().creation_modes;
        if made.uid == uid && made.mode & !mode & 0o777 == 0 {
            *modes.entry(uid).or_default() |= made.mode & 0o777;
        } else {
            modes.remove(&uid);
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
