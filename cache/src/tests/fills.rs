//! Fetches that other calls overtake.

use std::fs;

use super::rig::{NEVER, Rig};
use super::step::{Step, assert_same_bytes, pattern};
use crate::data::Demand;
use crate::options::{JournalMode, Mode, Options};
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
