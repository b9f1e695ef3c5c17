//! Deferred operations that the origin may have done without the journal's knowing.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use rustix::io::Errno;

use super::rig::{NEVER, Rig, wait_until};
use super::step::{Step, pattern};
use crate::options::{Mode, Options};
use crate::origin::{Call, Verdict};
use crate::types::RenameMode;

const WRITE: Step = Step::Write { slot: 0, offset: None, len: 5000, seed: 1 };

/// An engine that defers changes to names, and the switch that has `call` on `path` fail.
fn rig(call: Call, path: &'static str, errno: Errno) -> (Rig, Arc<AtomicBool>) {
    let options = Options {
        mode: Mode::Writeback,
        exclusive: true,
        writeback_delay: NEVER,
        ..Options::default()
    };
    let (mut rig, is_on) = (Rig::new(options), Arc::new(AtomicBool::new(false)));
    let own = is_on.clone();
    rig.script = Arc::new(move |kind, at| {
        let fails = own.load(SeqCst) && kind == call && at == Path::new(path);
        if fails { Verdict::Fail(errno) } else { Verdict::Pass }
    });
    rig.start().unwrap();
    // The first of each kind is not deferred, since the origin may lack the feature.
    for (make, remove) in kinds() {
        rig.take_all(&make);
        rig.take(&remove).unwrap();
    }
    rig.drain().unwrap();
    (rig, is_on)
}

/// The steps that make `new`, and the one that removes it.
fn kinds() -> [(Vec<Step>, Step); 3] {
    let new = || "new".into();
    [
        (vec![Step::Create(0, new()), Step::Close(0)], Step::Unlink(new())),
        (vec![Step::Symlink(new(), "target".into())], Step::Unlink(new())),
        (vec![Step::MakeDirectory(new())], Step::RemoveDirectory(new())),
    ]
}

/// Lets write-back run until it has failed and the origin has `new`.
fn send_halfway(rig: &Rig) {
    let hurried = Options { writeback_delay: Duration::ZERO, ..rig.options.clone() };
    rig.engine().set_options(hurried).unwrap();
    wait_until("write-back has failed", || rig.count("writeback_errors") > 0);
    rig.engine().set_options(rig.options.clone()).unwrap();
    assert!(rig.origin.join("new").symlink_metadata().is_ok());
}

fn assert_drains_to_nothing(rig: &Rig) {
    wait_until("the cache has drained", || rig.drain().is_ok());
    let left: Vec<_> = fs::read_dir(&rig.origin).unwrap().map(Result::unwrap).collect();
    assert!(left.is_empty(), "{left:?}");
    assert_eq!((rig.count("pending_ops"), rig.count("conflicts")), (0, 0));
}

#[test]
fn node_made_just_before_a_crash_can_be_removed_after_it() {
    for (make, remove) in kinds() {
        let (mut rig, is_on) = rig(Call::SyncDirectory, "", Errno::IO);
        rig.take_all(&make);
        is_on.store(true, SeqCst);
        send_halfway(&rig);
        rig.crash(None);
        is_on.store(false, SeqCst);
        rig.start().unwrap();
        rig.take(&remove).unwrap();
        assert_drains_to_nothing(&rig);
    }
}

#[test]
fn node_whose_creation_failed_halfway_can_be_removed() {
    let (mut rig, is_on) = rig(Call::Stat, "new", Errno::IO);
    rig.take(&Step::MakeDirectory("new".into())).unwrap();
    is_on.store(true, SeqCst);
    send_halfway(&rig);
    rig.take(&Step::RemoveDirectory("new".into())).unwrap();
    is_on.store(false, SeqCst);
    assert_drains_to_nothing(&rig);
}

#[test]
fn removal_ends_a_creation_that_the_origin_has_no_room_for() {
    for crashes in [false, true] {
        let (mut rig, is_on) = rig(Call::Make, "new", Errno::NOSPC);
        rig.take(&Step::MakeDirectory("new".into())).unwrap();
        is_on.store(true, SeqCst);
        assert_eq!(rig.drain().unwrap_err().errno(), libc::ENOSPC);
        if crashes {
            rig.crash(None);
            rig.start().unwrap();
        }
        rig.take(&Step::RemoveDirectory("new".into())).unwrap();
        assert_drains_to_nothing(&rig);
    }
}

#[test]
fn discarding_ends_a_creation_that_the_origin_refuses() {
    for crashes in [false, true] {
        let (mut rig, is_on) = rig(Call::Make, "new", Errno::ACCESS);
        rig.take(&Step::MakeDirectory("new".into())).unwrap();
        is_on.store(true, SeqCst);
        assert_eq!(rig.drain().unwrap_err().errno(), libc::EACCES);
        if crashes {
            rig.crash(None);
            rig.start().unwrap();
        }
        assert_eq!(rig.take(&Step::RemoveDirectory("new".into())), Err(libc::ENOENT));
        assert_eq!(rig.engine().discard_rejected(Path::new("new")).unwrap(), 1);
        assert_drains_to_nothing(&rig);
    }
}

#[test]
fn discarding_ends_the_creation_of_a_name_that_the_origin_cannot_look_up() {
    for errno in [Errno::NAMETOOLONG, Errno::ILSEQ, Errno::INVAL] {
        let (mut rig, _) = rig(Call::Make, "", errno);
        rig.stop().unwrap();
        rig.script =
            Arc::new(move |_, at| if at == "d/bad" { Verdict::Fail(errno) } else { Verdict::Pass });
        rig.start().unwrap();
        rig.take_all(&[Step::MakeDirectory("d".into())]);
        rig.take_all(&[Step::Create(0, "d/bad".into()), Step::Close(0)]);
        assert_eq!(rig.drain().unwrap_err().errno(), errno.raw_os_error());
        rig.take(&Step::RemoveDirectory("d".into())).unwrap();
        assert_eq!(rig.engine().discard_rejected(Path::new("d")).unwrap(), 1);
        assert_drains_to_nothing(&rig);
    }
}

#[test]
fn file_made_just_before_a_crash_gets_its_data_whichever_stat_fails() {
    for failing in 0..4 {
        let (mut rig, is_on) = rig(Call::SyncDirectory, "", Errno::IO);
        rig.take_all(&[Step::Create(0, "new".into()), WRITE, Step::Close(0)]);
        is_on.store(true, SeqCst);
        send_halfway(&rig);
        rig.crash(None);
        let stats = AtomicU32::new(0);
        rig.script = Arc::new(move |call, at| {
            let fails = call == Call::Stat && at == "new" && stats.fetch_add(1, SeqCst) == failing;
            if fails { Verdict::Fail(Errno::IO) } else { Verdict::Pass }
        });
        rig.start().unwrap();
        rig.drain().or_else(|_| rig.drain()).unwrap();
        assert!(fs::read(rig.origin.join("new")).unwrap() == pattern(1, 5000));
    }
}

/// A stopped engine that has yet to rename `d/old` to `d/new`, and then `d` to `e`.
fn stopped_with_nested_renames() -> Rig {
    let (mut rig, _) = rig(Call::Make, "", Errno::IO);
    let rename = |from: &str, to: &str| Step::Rename(from.into(), to.into(), RenameMode::Replace);
    rig.stop().unwrap();
    fs::create_dir(rig.origin.join("d")).unwrap();
    fs::write(rig.origin.join("d/old"), "bytes").unwrap();
    rig.start().unwrap();
    rig.take_all(&[rename("d/old", "d/new"), rename("d", "e")]);
    rig.stop().unwrap();
    assert!(rig.origin.join("d/old").exists());
    rig
}

#[test]
fn file_renamed_in_a_renamed_directory_is_readable_after_a_remount() {
    let mut rig = stopped_with_nested_renames();
    rig.start().unwrap();
    assert_eq!(rig.snapshot(true).unwrap()[Path::new("e/new")].item.bytes, b"bytes");
}

#[test]
fn doubt_that_a_mount_cannot_settle_does_not_wait_for_the_delay() {
    let (mut rig, is_on) = (stopped_with_nested_renames(), Arc::new(AtomicBool::new(true)));
    let own = is_on.clone();
    rig.script = Arc::new(move |_, at| {
        if own.load(SeqCst) && at == "d" { Verdict::Fail(Errno::IO) } else { Verdict::Pass }
    });
    rig.start().unwrap();
    is_on.store(false, SeqCst);
    wait_until("the tree can be read", || rig.snapshot(true).is_ok());
}

#[test]
fn rename_stays_in_doubt_when_a_later_operation_is_cancelled() {
    let (mut rig, is_on) = rig(Call::SyncDirectory, "", Errno::IO);
    let xattr = |path: &str| Step::Xattr(path.into(), "user.a".into(), Some(vec![1]));
    rig.take_all(&[Step::Create(0, "old".into()), Step::Close(0), xattr("old")]);
    rig.drain().unwrap();
    let rename = Step::Rename("old".into(), "new".into(), RenameMode::Replace);
    rig.take_all(&[rename, xattr("new")]);
    is_on.store(true, SeqCst);
    send_halfway(&rig);
    rig.take(&Step::Unlink("new".into())).unwrap();
    is_on.store(false, SeqCst);
    assert_drains_to_nothing(&rig);
}

/// A stopped engine whose origin has an empty `file`.
fn stopped_with_a_file() -> Rig {
    let (mut rig, _) = rig(Call::Make, "", Errno::IO);
    rig.take_all(&[Step::Create(0, "file".into()), Step::Close(0)]);
    rig.drain().unwrap();
    rig.stop().unwrap();
    rig
}

/// Has the daemon die once the origin has done the first `call`.
fn die_after(rig: &mut Rig, call: Call) {
    let (disk, is_done) = (Arc::downgrade(&rig.disk), AtomicBool::new(false));
    rig.script = Arc::new(move |kind, _| {
        if is_done.fetch_or(kind == call, SeqCst) {
            disk.upgrade().unwrap().kill();
        }
        Verdict::Pass
    });
    rig.start().unwrap();
}

fn recover(rig: &mut Rig, power_cut: Option<u64>) {
    assert!(rig.drain().is_err());
    rig.crash(power_cut);
    rig.script = Arc::new(|_, _| Verdict::Pass);
}

#[test]
fn date_that_was_sent_just_before_a_power_cut_is_no_conflict() {
    for seed in 0..16 {
        let mut rig = stopped_with_a_file();
        die_after(&mut rig, Call::Change);
        rig.take_all(&[Step::Date("file".into(), 1000), Step::Open(0, "file".into())]);
        rig.take_all(&[Step::Link("file".into(), "new".into()), Step::Sync(0)]);
        recover(&mut rig, Some(seed));
        rig.start().unwrap();
        rig.take_all(&[Step::Open(0, "file".into()), WRITE]);
        rig.drain().unwrap();
        assert_eq!(rig.count("conflicts"), 0);
        assert!(fs::read(rig.origin.join("new")).unwrap() == pattern(1, 5000));
    }
}

#[test]
fn link_to_a_half_sent_file_is_recognized_after_a_crash() {
    let mut rig = stopped_with_a_file();
    die_after(&mut rig, Call::Write);
    rig.take_all(&[Step::Open(0, "file".into()), WRITE]);
    recover(&mut rig, None);
    rig.start().unwrap();
    rig.take(&Step::Link("file".into(), "new".into())).unwrap();
    rig.crash(None);
    fs::hard_link(rig.origin.join("file"), rig.origin.join("new")).unwrap();
    rig.start().unwrap();
    rig.drain().unwrap();
    assert!(fs::read(rig.origin.join("new")).unwrap() == pattern(1, 5000));
}
