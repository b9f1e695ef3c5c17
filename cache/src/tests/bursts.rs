//! Writes that go straight to a remote origin: what they cost it, and what their stamp vouches for.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::io::Errno;

use super::rig::{NEVER, Rig, wait_until};
use super::run::let_the_clock_tick;
use super::step::{Step, assert_same_bytes, pattern};
use crate::options::{Mode, Options};
use crate::origin::{Call, Verdict};
use crate::writeback::PAUSE;

const LEN: u64 = 1 << 20;
const READ: Step = Step::Read { slot: 0, offset: 0, len: 2 * LEN };
const MODES: [Mode; 2] = [Mode::Writethrough, Mode::Writearound];

type Calls = Arc<Mutex<Vec<Call>>>;

/// An engine with `file` open and cached, and the calls that the origin gets for that from now on.
fn rig(mode: Mode) -> (Rig, Calls) {
    let options =
        Options { mode, ttl: Duration::MAX, writeback_delay: NEVER, ..Options::default() };
    let (mut rig, calls) = (Rig::new(options), Calls::default());
    let own = calls.clone();
    rig.script = Arc::new(move |call, path| {
        own.lock().extend((path == "file").then_some(call));
        Verdict::Pass
    });
    rig.is_remote = true;
    fs::write(rig.origin.join("file"), pattern(1, LEN)).unwrap();
    rig.start().unwrap();
    rig.take_all(&[Step::Open(0, "file".into()), READ]);
    wait_until("its xattrs are cached", || calls.lock().contains(&Call::Xattrs));
    calls.lock().clear();
    (rig, calls)
}

fn write(page: u64) -> Step {
    Step::Write { slot: 0, offset: Some(page * 4096), len: 4096, seed: page }
}

fn wait_for_pause(rig: &Rig) {
    let node = rig.engine().names().get(rig.handles[0].as_ref().unwrap().node()).unwrap();
    wait_until("the burst has ended", || !node.read().is_in_burst);
}

fn write_outside(rig: &Rig, offset: u64) {
    let_the_clock_tick();
    let file = fs::File::options().write(true).open(rig.origin.join("file")).unwrap();
    file.write_all_at(b"outside", offset).unwrap();
}

fn assert_reads_as_origin(rig: &mut Rig) {
    let wanted = fs::read(rig.origin.join("file")).unwrap();
    assert_same_bytes("the file", &rig.take(&READ).unwrap(), &wanted);
}

#[test]
fn burst_costs_one_stat_at_each_end() {
    for mode in MODES {
        let ((mut rig, calls), began) = (rig(mode), Instant::now());
        (0..200).for_each(|page| rig.take_all(&[write(page)]));
        rig.take_all(&[Step::Sync(0), write(0), Step::Close(0)]);
        // A busy machine may make this thread pause.
        let most_pauses = began.elapsed().div_duration_f64(PAUSE) as usize;
        let calls = calls.lock().clone();
        let count = |kind| calls.iter().filter(|call| **call == kind).count();
        assert_eq!([Call::Write, Call::Sync, Call::Flush].map(count), [201, 1, 1]);
        assert!(count(Call::Stat) <= 4 + 2 * most_pauses, "{calls:?}");
        assert_eq!(calls.len(), 203 + count(Call::Stat), "{calls:?}");
    }
}

#[test]
fn cached_data_outlasts_a_burst_and_a_check() {
    let (mut rig, _) = rig(Mode::Writethrough);
    rig.take_all(&[write(3), write(256), Step::Chmod("file".into(), 0o600), write(257)]);
    rig.take_all(&[Step::Close(0)]);
    rig.options.ttl = Duration::ZERO;
    rig.engine().set_options(rig.options.clone()).unwrap();
    rig.take_all(&[Step::Open(0, "file".into())]);
    assert_reads_as_origin(&mut rig);
    assert_eq!(rig.count("origin_read_bytes"), LEN);
}

#[test]
fn stat_during_a_burst_shows_the_origins_times() {
    let (mut rig, _) = rig(Mode::Writethrough);
    let_the_clock_tick();
    rig.take_all(&[write(300)]);
    let found = fs::metadata(rig.origin.join("file")).unwrap();
    let shown = rig.snapshot(false).unwrap()[Path::new("file")].mtime;
    assert_eq!(shown, (found.mtime(), found.mtime_nsec() as u32));
}

#[test]
fn outside_change_between_two_bursts_is_noticed() {
    for (mode, syncs) in MODES.into_iter().flat_map(|mode| [(mode, false), (mode, true)]) {
        let (mut rig, _) = rig(mode);
        rig.take_all(&[write(0)]);
        if syncs {
            rig.take_all(&[Step::Sync(0)])
        } else {
            wait_for_pause(&rig)
        }
        write_outside(&rig, 100_000);
        rig.take_all(&[write(1), Step::Sync(0)]);
        assert_reads_as_origin(&mut rig);
    }
}

#[test]
fn outside_change_of_size_within_a_burst_is_noticed() {
    for mode in MODES {
        let (mut rig, _) = rig(mode);
        rig.take_all(&[write(0)]);
        [100_000, LEN].into_iter().for_each(|offset| write_outside(&rig, offset));
        rig.take_all(&[write(1), Step::Sync(0)]);
        assert_reads_as_origin(&mut rig);
    }
}

#[test]
fn outside_change_before_an_open_is_noticed_by_its_first_write() {
    let (mut rig, _) = rig(Mode::Writethrough);
    rig.take_all(&[write(0), Step::Close(0)]);
    write_outside(&rig, 100_000);
    rig.take_all(&[Step::Open(0, "file".into()), write(1), Step::Sync(0)]);
    assert_reads_as_origin(&mut rig);
}

#[test]
fn switch_to_writeback_within_a_burst_makes_no_conflict() {
    let (mut rig, _) = rig(Mode::Writethrough);
    rig.take_all(&[write(300)]);
    rig.engine().set_options(Options { mode: Mode::Writeback, ..rig.options.clone() }).unwrap();
    rig.take_all(&[write(1), write(2)]);
    rig.drain().unwrap();
    assert_eq!(rig.count("conflicts"), 0);
    assert_reads_as_origin(&mut rig);
}

#[test]
fn burst_whose_stamp_fails_leaves_nothing_cached() {
    let mut rig = Rig::new(Options { ttl: Duration::MAX, ..Options::default() });
    let has_written = Mutex::new(false);
    rig.script = Arc::new(move |call, path| match call {
        Call::Stat if path == "file" && *has_written.lock() => Verdict::Fail(Errno::ACCESS),
        _ => {
            *has_written.lock() |= call == Call::Write;
            Verdict::Pass
        }
    });
    rig.is_remote = true;
    rig.start().unwrap();
    rig.take_all(&[Step::Create(0, "file".into()), write(0)]);
    wait_for_pause(&rig);
    assert_eq!(rig.count("cached_bytes"), 0);
}
