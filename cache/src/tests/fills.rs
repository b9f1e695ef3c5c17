//! Fetches that other calls overtake.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::rig::{NEVER, Rig, wait_until};
use super::step::{Step, assert_same_bytes, pattern};
use crate::data::Demand;
use crate::options::{Amount, JournalMode, Mode, Options};
use crate::origin::{Call, Verdict};
use crate::types::{Caller, Opener};

const LEN: u64 = 200_000;

#[test]
fn reader_that_missed_a_truncation_brings_back_none_of_its_bytes() {
    for journal in [JournalMode::Meta, JournalMode::Data] {
        let (mode, writeback_delay) = (Mode::Writeback, NEVER);
        let mut rig = Rig::new(Options { mode, journal, writeback_delay, ..Options::default() });
        let mut wanted = pattern(1, LEN);
        fs::write(rig.origin.join("file"), &wanted).unwrap();
        rig.start().unwrap();
        rig.take_all(&[Step::Open(0, "file".into()), Step::Truncate(0, 1000)]);
        let (fetcher, caller) = (rig.engine().fetcher().clone(), &Caller::daemon());
        let opener = Opener::new(caller, libc::O_RDONLY);
        let node = &rig.engine().names().get(rig.handles[0].as_ref().unwrap().node()).unwrap();
        let late = fetcher.reader(caller, &opener, node, Demand::Optional);
        late.prefetch(&fetcher.content(node).unwrap(), &(0..LEN));
        let read = Step::Read { slot: 0, offset: 0, len: LEN };
        rig.take_all(&[read.clone(), Step::Truncate(0, LEN)]);
        wanted[1000..].fill(0);
        assert_same_bytes("the file", &rig.take(&read).unwrap(), &wanted);
    }
}

const PIECE: u64 = 1 << 20;

/// Reads 12 MiB while no prefetch comes back, does `step`, and returns how much is fetched besides.
fn fetched_ahead_after(step: Step) -> u64 {
    let size = Some(Amount::Bytes(1 << 30));
    let mut rig = Rig::new(Options { size, readahead: 64 << 20, ..Options::default() });
    let is_held = Arc::new(AtomicBool::new(true));
    let own = is_held.clone();
    rig.script = Arc::new(move |call, path| {
        if (call, path) == (Call::Read, Path::new("other")) {
            wait_until("prefetch may go on", || !own.load(SeqCst));
        }
        Verdict::Pass
    });
    for name in ["file", "other"] {
        fs::File::create(rig.origin.join(name)).unwrap().set_len(100 * PIECE).unwrap();
    }
    rig.start().unwrap();
    rig.take_all(&[Step::Open(0, "file".into()), Step::Open(1, "other".into())]);
    let (fetcher, caller) = (rig.engine().fetcher().clone(), &Caller::daemon());
    let opener = Opener::new(caller, libc::O_RDONLY);
    let node_in =
        |slot: usize| rig.engine().names().get(rig.handles[slot].as_ref().unwrap().node());
    let (node, other) = (node_in(0).unwrap(), node_in(1).unwrap());
    let (file, busy) = (fetcher.content(&node).unwrap(), fetcher.content(&other).unwrap());
    // This takes up every thread of the pool.
    fetcher.reader(caller, &opener, &other, Demand::Optional).prefetch(&busy, &(0..8 * PIECE));
    for piece in 0..12 {
        rig.take(&Step::Read { slot: 0, offset: piece * PIECE, len: PIECE }).unwrap();
    }
    rig.take(&step).unwrap();
    is_held.store(false, SeqCst);
    let ahead = 12 * PIECE..50 * PIECE;
    wait_until("no fetch is left", || !file.has_fills());
    ahead.end - ahead.start - file.absent(ahead.end).bytes()
}

#[test]
fn readahead_stops_at_close_and_at_a_seek() {
    let read_at = |offset| Step::Read { slot: 0, offset, len: PIECE };
    assert!(fetched_ahead_after(read_at(12 * PIECE)) >= 12 * PIECE);
    assert_eq!(fetched_ahead_after(read_at(90 * PIECE)), 0);
    assert_eq!(fetched_ahead_after(Step::Close(0)), 0);
}
