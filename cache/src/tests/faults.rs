//! An origin that misbehaves: short transfers, passing and lasting errors, silence, and a panic.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use rustix::io::Errno;

use super::rig::{NEVER, Rig, wait_until};
use super::step::{Answer, Step, assert_same_bytes, pattern};
use crate::options::{JournalMode, Mode, Options};
use crate::origin::{Call, Verdict};
use crate::types::RenameMode;

const LEN: u64 = 300_000;
const WRITE: Step = Step::Write { slot: 0, offset: Some(0), len: LEN, seed: 2 };
const READ: Step = Step::Read { slot: 0, offset: 0, len: LEN };
const JOURNALS: [JournalMode; 2] = [JournalMode::Meta, JournalMode::Data];

/// An engine with the origin's `file` open, and the switch that turns `script` on.
fn rig(
    mode: Mode,
    journal: JournalMode,
    script: impl Fn(Call, &Path, &AtomicBool) -> Verdict + Send + Sync + 'static,
) -> (Rig, Arc<AtomicBool>) {
    let origin_timeout = Duration::from_secs(2);
    let options =
        Options { mode, journal, origin_timeout, writeback_delay: NEVER, ..Options::default() };
    let (mut rig, is_on) = (Rig::new(options), Arc::new(AtomicBool::new(false)));
    let own = is_on.clone();
    rig.script = Arc::new(
        move |call, path| if own.load(SeqCst) { script(call, path, &own) } else { Verdict::Pass },
    );
    fs::write(rig.origin.join("file"), pattern(1, LEN)).unwrap();
    rig.start().unwrap();
    rig.take(&Step::Open(0, "file".into())).unwrap();
    (rig, is_on)
}

fn failing(kind: Call, errno: Errno) -> impl Fn(Call, &Path, &AtomicBool) -> Verdict {
    move |call, path, _| {
        if call == kind && path == "file" { Verdict::Fail(errno) } else { Verdict::Pass }
    }
}

fn assert_holds(answer: Answer, seed: u64) {
    assert_same_bytes("the read", &answer.unwrap(), &pattern(seed, LEN));
}

fn assert_drains_to(rig: &Rig, name: &str, seed: u64) {
    rig.drain().unwrap();
    assert_same_bytes(name, &fs::read(rig.origin.join(name)).unwrap(), &pattern(seed, LEN));
    assert_eq!(rig.count("conflicts"), 0);
}

/// Gives `verdict` to every other attempt of each thread at the calls that it `hits`.
fn assert_unnoticed(verdict: Verdict, hits: fn(Call) -> bool) {
    thread_local!(static ATTEMPTS: AtomicU64 = const { AtomicU64::new(0) });
    for mode in [Mode::Writethrough, Mode::Writeback] {
        let (mut rig, is_on) = rig(mode, JournalMode::Meta, move |call, _, _| {
            let is_hit =
                hits(call) && ATTEMPTS.with(|count| count.fetch_add(1, SeqCst)).is_multiple_of(2);
            if is_hit { verdict } else { Verdict::Pass }
        });
        is_on.store(true, SeqCst);
        assert_holds(rig.take(&READ), 1);
        rig.take(&WRITE).unwrap();
        rig.take(&Step::Rename("file".into(), "moved".into(), RenameMode::Replace)).unwrap();
        assert_drains_to(&rig, "moved", 2);
        assert_eq!(rig.count("writeback_errors"), 0);
    }
}

#[test]
fn short_reads_and_writes_are_completed() {
    assert_unnoticed(Verdict::Short(777), |_| true);
}

#[test]
fn interrupted_calls_are_repeated() {
    assert_unnoticed(Verdict::Fail(Errno::INTR), |_| true);
}

#[test]
fn stale_handle_that_passes_is_repeated() {
    assert_unnoticed(Verdict::Fail(Errno::STALE), |call| !matches!(call, Call::Sync | Call::Flush));
}

#[test]
fn stale_handle_that_lasts_is_no_deletion() {
    let (mut rig, is_on) = rig(Mode::Writeback, JournalMode::Meta, |_, path, _| {
        if path == "file" { Verdict::Fail(Errno::STALE) } else { Verdict::Pass }
    });
    rig.take(&WRITE).unwrap();
    is_on.store(true, SeqCst);
    assert!(rig.drain().is_err());
    is_on.store(false, SeqCst);
    assert_holds(rig.take(&READ), 2);
    assert_drains_to(&rig, "file", 2);
}

#[test]
fn failed_read_is_an_error_and_caches_nothing() {
    let (mut rig, is_on) =
        rig(Mode::Writethrough, JournalMode::Meta, failing(Call::Read, Errno::IO));
    is_on.store(true, SeqCst);
    assert_eq!(rig.take(&READ).err(), Some(libc::EIO));
    assert_eq!(rig.count("cached_bytes"), 0);
    is_on.store(false, SeqCst);
    wait_until("the file can be read", || rig.take(&READ).is_ok());
    assert_holds(rig.take(&READ), 1);
}

#[test]
fn full_origin_fails_a_write_through_for_good() {
    for journal in JOURNALS {
        let (mut rig, is_on) = rig(Mode::Writethrough, journal, failing(Call::Write, Errno::NOSPC));
        is_on.store(true, SeqCst);
        assert_eq!(rig.take(&WRITE).err(), Some(libc::ENOSPC));
        is_on.store(false, SeqCst);
        assert_holds(rig.take(&READ), 1);
        rig.crash(None);
        rig.start().unwrap();
        assert_drains_to(&rig, "file", 1);
    }
}

#[test]
fn full_origin_keeps_dirty_data_and_names_the_file() {
    for (journal, call) in
        JOURNALS.into_iter().flat_map(|one| [(one, Call::Write), (one, Call::Sync)])
    {
        let (mut rig, is_on) = rig(Mode::Writeback, journal, failing(call, Errno::NOSPC));
        is_on.store(true, SeqCst);
        rig.take(&WRITE).unwrap();
        assert_eq!(rig.drain().unwrap_err().errno(), libc::ENOSPC);
        assert_eq!(rig.engine().stuck()[0].path, Path::new("file"));
        assert_eq!(rig.count("dirty_bytes"), LEN);
        rig.crash(Some(0));
        is_on.store(false, SeqCst);
        rig.start().unwrap();
        assert_drains_to(&rig, "file", 2);
    }
}

#[test]
fn failing_file_holds_up_no_other() {
    let (mut rig, is_on) =
        rig(Mode::Writeback, JournalMode::Meta, failing(Call::Write, Errno::DQUOT));
    is_on.store(true, SeqCst);
    for step in [WRITE, Step::Close(0), Step::Create(0, "other".into()), WRITE] {
        rig.take(&step).unwrap();
    }
    assert!(rig.drain().is_err());
    wait_until("the other file is written back", || rig.count("dirty_bytes") == LEN);
    assert_same_bytes("other", &fs::read(rig.origin.join("other")).unwrap(), &pattern(2, LEN));
}

#[test]
fn write_back_that_completes_late_does_not_undo_a_newer_write() {
    for journal in JOURNALS {
        let (mut rig, is_on) = rig(Mode::Writeback, journal, |call, _, is_on| {
            if matches!(call, Call::Write | Call::Probe) {
                wait_until("the origin is back", || !is_on.load(SeqCst));
            }
            Verdict::Pass
        });
        rig.take(&WRITE).unwrap();
        is_on.store(true, SeqCst);
        assert_eq!(rig.drain().unwrap_err().errno(), libc::EIO);
        rig.take(&Step::Write { slot: 0, offset: Some(0), len: LEN, seed: 3 }).unwrap();
        is_on.store(false, SeqCst);
        wait_until("the origin answers", || !rig.engine().is_offline());
        assert_drains_to(&rig, "file", 3);
        assert_holds(rig.take(&READ), 3);
    }
}

#[test]
fn panic_in_a_fetch_or_a_pass_loses_nothing() {
    for journal in JOURNALS {
        let (mut rig, is_on) = rig(Mode::Writeback, journal, |call, _, _| {
            assert!(!matches!(call, Call::Read | Call::Write), "a deliberate panic");
            Verdict::Pass
        });
        is_on.store(true, SeqCst);
        assert_eq!(rig.take(&READ).err(), Some(libc::EIO));
        rig.take(&WRITE).unwrap();
        assert!(rig.drain().is_err());
        is_on.store(false, SeqCst);
        assert_holds(rig.take(&READ), 2);
        assert_drains_to(&rig, "file", 2);
    }
}

#[test]
fn file_whose_holes_the_origin_cannot_find_is_all_data() {
    let (rig, is_on) = rig(Mode::Writeback, JournalMode::Meta, failing(Call::Seek, Errno::IO));
    fs::File::create(rig.origin.join("file")).unwrap().set_len(1 << 20).unwrap();
    rig.engine().evict(&rig.caller, crate::types::NodeId::ROOT).unwrap();
    let (id, mut rig) = (rig.find(Path::new("file")).unwrap(), rig);
    rig.take(&Step::Close(0)).unwrap();
    let handle = rig.call(|engine, by| engine.open_file(by, id, libc::O_RDONLY)).unwrap();
    let seek = |hole| rig.call(|engine, by| engine.seek(by, &handle, 0, hole)).unwrap();
    assert_eq!(seek(true), 0);
    is_on.store(true, SeqCst);
    assert_eq!((seek(false), seek(true)), (0, 1 << 20));
}
