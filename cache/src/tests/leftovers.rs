//! What write-back leaves when others overtake it: the right dates, and no work that is not owed.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;

use super::hold::Hold;
use super::rig::{NEVER, Rig, wait_until};
use super::step::{Step, pattern};
use crate::options::{JournalMode, Mode, Options};
use crate::origin::{Call, Target, Verdict};
use crate::pending::Needs;
use crate::types::{Caller, Credentials, NodeId, OriginPath, RenameMode};

const WRITE: Step = Step::Write { slot: 0, offset: Some(0), len: 50_000, seed: 1 };

/// An exclusive engine with `file` open. Its first `call` is held up, and then gets `verdict`.
fn rig(journal: JournalMode, call: Call, verdict: Verdict) -> (Rig, Arc<Hold>) {
    let (mode, writeback_delay) = (Mode::Writeback, NEVER);
    let options = Options { mode, journal, writeback_delay, exclusive: true, ..Options::default() };
    let mut rig = Rig::new(options);
    let hold = Hold::first(&mut rig, call, verdict);
    ["file", "other"].iter().for_each(|name| fs::write(rig.origin.join(name), name).unwrap());
    rig.start().unwrap();
    rig.take(&Step::Open(0, "file".into())).unwrap();
    (rig, hold)
}

#[test]
fn date_that_is_sent_late_does_not_undo_a_newer_change_of_name() {
    let exchange = Step::Rename("file".into(), "other".into(), RenameMode::Exchange);
    for step in [Step::MakeDirectory("new".into()), exchange] {
        let (mut rig, hold) = rig(JournalMode::Meta, Call::Change, Verdict::Pass);
        rig.take(&Step::Date("".into(), 1000)).unwrap();
        let undeferred = Options { mode: Mode::Writethrough, ..rig.options.clone() };
        rig.engine().set_options(undeferred).unwrap();
        hold.wait();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(Duration::from_millis(100));
                hold.end();
            });
            rig.take(&step).unwrap();
        });
        rig.drain().unwrap();
        assert!(fs::metadata(&rig.origin).unwrap().mtime() > 1000);
    }
}

#[test]
fn write_that_overtakes_a_run_of_the_log_keeps_its_date() {
    let (mut rig, hold) = rig(JournalMode::Data, Call::Write, Verdict::Pass);
    rig.take(&WRITE).unwrap();
    let hurried = Options { writeback_delay: Duration::ZERO, ..rig.options.clone() };
    rig.engine().set_options(hurried).unwrap();
    hold.wait();
    // With an operation behind it, the second write's run is not the file's last.
    rig.take_all(&[WRITE, Step::Link("file".into(), "second".into())]);
    let shown = rig.snapshot(false).unwrap()[Path::new("file")].mtime;
    hold.end();
    rig.drain().unwrap();
    let sent = fs::metadata(rig.origin.join("file")).unwrap();
    assert_eq!((sent.mtime(), sent.mtime_nsec() as u32), shown);
}

#[test]
fn date_of_a_file_that_is_removed_outside_is_not_owed_after_a_drain() {
    let (mut rig, hold) = rig(JournalMode::Meta, Call::Change, Verdict::Pass);
    hold.end();
    rig.take(&Step::Date("file".into(), 1000)).unwrap();
    rig.crash(None);
    fs::remove_file(rig.origin.join("file")).unwrap();
    rig.start().unwrap();
    assert!(rig.find(Path::new("file")).is_err());
    rig.drain().unwrap();
    assert_eq!(rig.count("pending_ops"), 0);
}

#[test]
fn log_of_a_deleted_file_leaves_no_date_to_send() {
    let (mut rig, hold) = rig(JournalMode::Data, Call::Write, Verdict::Pass);
    hold.end();
    rig.take_all(&[WRITE, Step::Unlink("file".into()), WRITE, Step::Close(0)]);
    rig.drain().unwrap();
    assert_eq!(rig.count("pending_ops"), 0);
}

#[test]
fn failed_pass_is_no_error_once_its_deleted_file_is_closed() {
    let (mut rig, hold) = rig(JournalMode::Meta, Call::Write, Verdict::Fail(Errno::IO));
    rig.take_all(&[Step::Unlink("file".into()), WRITE]);
    let (pending, file) = (rig.engine().pending().clone(), rig.handles[0].as_ref().unwrap().node());
    pending.queue().expedite(&[file]);
    hold.wait();
    rig.take(&Step::Close(0)).unwrap();
    hold.end();
    wait_until("the pass has ended", || !pending.queue().has_work_for(&[file], Needs::Everything));
    assert_eq!(rig.count("writeback_errors"), 0);
}

#[test]
fn slow_pass_over_a_deleted_file_spares_the_next_one_of_its_name() {
    for is_killed in [false, true] {
        let (mut rig, hold) = rig(JournalMode::Meta, Call::Write, Verdict::Pass);
        let (pending, file) =
            (rig.engine().pending().clone(), rig.handles[0].as_ref().unwrap().node());
        rig.take(&Step::Unlink("file".into())).unwrap();
        rig.drain().unwrap();
        rig.take(&WRITE).unwrap();
        pending.queue().expedite(&[file]);
        hold.wait();
        rig.take(&Step::Close(0)).unwrap();
        // This is when the old node could leave memory.
        for _ in 0..10 {
            rig.engine().journal().request_checkpoint();
            std::thread::sleep(Duration::from_millis(30));
        }
        rig.take_all(&[Step::Create(0, "file".into()), WRITE, Step::Sync(0), Step::Close(0)]);
        assert_ne!(rig.find(Path::new("file")).unwrap(), file);
        hold.end();
        wait_until("the pass has ended", || {
            !pending.queue().has_work_for(&[file], Needs::Everything)
        });
        drop(pending);
        if is_killed {
            rig.crash(None);
            rig.start().unwrap();
        }
        rig.drain().unwrap();
        assert!(fs::read(rig.origin.join("file")).unwrap() == pattern(1, 50_000));
    }
}

#[test]
fn look_that_missed_a_replayed_subdirectory_does_not_uncount_it() {
    let (mut rig, _) = rig(JournalMode::Meta, Call::Allocate, Verdict::Pass);
    rig.take(&Step::MakeDirectory("new".into())).unwrap();
    let engine = rig.engine();
    let (root, mut look) = (engine.names().get(NodeId::ROOT).unwrap(), engine.names().look(NEVER));
    let stat =
        engine.origin().stat(Target::Path(&OriginPath::default()), Credentials::daemon()).unwrap();
    engine.pending().flush(&Caller::daemon(), &[root.id], Needs::Names).unwrap();
    look.saw_node(&root, &stat);
    assert_eq!(root.read().meta.attr.nlink, 3);
}
