//! Write-back that is cut short, or refused while others are under way.

use std::fs::{self, File, FileTimes};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime};

use rustix::io::Errno;

use super::kernel::take_as;
use super::rig::{NEVER, Rig};
use super::step::{Step, pattern};
use super::users::User;
use crate::files::WriteMode;
use crate::options::{JournalMode, Mode, Options};
use crate::origin::{Call, Verdict};
use crate::types::{Caller, Credentials, NodeId, RenameMode};

const LEN: u64 = 5000;

fn held() -> Rig {
    Rig::new(Options { mode: Mode::Writeback, writeback_delay: NEVER, ..Options::default() })
}

/// Has the engine die at a call to the origin, once `passing` of that kind have gone through.
fn die_at(rig: &mut Rig, kind: Call, passing: u32) {
    let (disk, count) = (Arc::downgrade(&rig.disk), AtomicU32::new(0));
    rig.script = Arc::new(move |call, _| {
        if call == kind && count.fetch_add(1, SeqCst) == passing {
            disk.upgrade().unwrap().kill();
        }
        Verdict::Pass
    });
}

fn recover(rig: &mut Rig, meanwhile: impl FnOnce(&Rig)) {
    rig.drain().unwrap_err();
    rig.crash(None);
    meanwhile(rig);
    rig.script = Arc::new(|_, _| Verdict::Pass);
    rig.start().unwrap();
    rig.drain().unwrap();
}

#[test]
fn file_restored_with_an_old_mtime_after_an_interrupted_pass_is_not_overwritten() {
    let mut rig = held();
    fs::write(rig.origin.join("file"), pattern(1, LEN)).unwrap();
    die_at(&mut rig, Call::Sync, 0);
    rig.start().unwrap();
    rig.take_all(&[
        Step::Open(0, "file".into()),
        Step::Write { slot: 0, offset: Some(0), len: LEN, seed: 2 },
    ]);
    recover(&mut rig, |rig| {
        fs::write(rig.origin.join("file"), pattern(3, LEN)).unwrap();
        let last_week =
            FileTimes::new().set_modified(SystemTime::now() - Duration::from_secs(7 * 86_400));
        File::open(rig.origin.join("file")).unwrap().set_times(last_week).unwrap();
    });
    assert!(fs::read(rig.origin.join("file")).unwrap() == pattern(3, LEN));
    assert_eq!(rig.count("conflicts"), 1);
}

#[test]
fn old_mtime_that_an_interrupted_pass_set_is_no_conflict() {
    let mut rig = held();
    die_at(&mut rig, Call::Sync, 0);
    rig.start().unwrap();
    rig.take_all(&[
        Step::Create(0, "file".into()),
        Step::Write { slot: 0, offset: Some(0), len: LEN, seed: 2 },
        Step::Date("file".into(), 1000),
    ]);
    recover(&mut rig, |rig| {
        assert_eq!(fs::metadata(rig.origin.join("file")).unwrap().mtime(), 1000)
    });
    assert_eq!(rig.count("conflicts"), 0);
}

#[test]
fn mode_that_was_widened_for_a_pass_is_put_back_after_a_crash() {
    let mut rig = held();
    fs::set_permissions(&rig.origin, fs::Permissions::from_mode(0o777)).unwrap();
    let mode = |rig: &Rig| fs::metadata(rig.origin.join("file")).unwrap().mode() & 0o777;
    die_at(&mut rig, Call::Change, 1);
    rig.start().unwrap();
    let (engine, user) =
        (rig.engine(), Caller::with_credentials(Credentials::of_ids(4001, 4001, Vec::new())));
    let (_, handle) =
        engine.create(&user, NodeId::ROOT, "file".as_ref(), 0o444, 0, libc::O_WRONLY).unwrap();
    engine.write(&user, &handle, 0, b"object", WriteMode::default()).unwrap();
    engine.release(&user, &handle).unwrap();
    recover(&mut rig, |rig| assert_eq!(mode(rig), 0o644));
    assert_eq!((mode(&rig), fs::read(rig.origin.join("file")).unwrap()), (0o444, b"object".into()));
}

#[test]
fn linked_file_is_readable_after_the_removal_of_a_name_was_interrupted() {
    for journal in [JournalMode::Meta, JournalMode::Data] {
        for (removed, kept) in [("a", "b"), ("b", "a")] {
            let mut rig = held();
            (rig.options.exclusive, rig.options.journal) = (true, journal);
            fs::write(rig.origin.join("a"), pattern(1, LEN)).unwrap();
            fs::hard_link(rig.origin.join("a"), rig.origin.join("b")).unwrap();
            die_at(&mut rig, Call::SyncDirectory, 0);
            rig.start().unwrap();
            rig.snapshot(false).unwrap();
            // The origin cannot be asked about a name that it has yet to get.
            let rename = Step::Rename(kept.into(), "c".into(), RenameMode::Replace);
            rig.take_all(&[Step::Unlink(removed.into()), rename]);
            rig.drain().unwrap_err();
            rig.crash(None);
            assert!(!rig.origin.join(removed).exists());
            rig.script = Arc::new(|_, _| Verdict::Pass);
            rig.start().unwrap();
            // The xattrs come first, since a read that keeps failing flushes the operations.
            rig.snapshot(false).unwrap();
            let shown = rig.snapshot(true).unwrap();
            assert!(shown[Path::new("c")].item.bytes == pattern(1, LEN), "{kept}, {journal:?}");
            rig.drain().unwrap();
            assert_eq!(fs::metadata(rig.origin.join("c")).unwrap().nlink(), 1);
        }
    }
}

#[test]
fn file_is_readable_after_a_mount_that_finds_the_log_stopped_at_its_name() {
    let rename = Step::Rename("d/a".into(), "c".into(), RenameMode::Replace);
    for step in [Step::Unlink("d/a".into()), rename] {
        let mut rig = held();
        (rig.options.exclusive, rig.options.journal) = (true, JournalMode::Data);
        let origin = rig.origin.clone();
        let chmod = |path, mode| {
            fs::set_permissions(origin.join(path), fs::Permissions::from_mode(mode)).unwrap()
        };
        fs::create_dir(origin.join("d")).unwrap();
        fs::write(origin.join("d/a"), pattern(1, LEN)).unwrap();
        fs::hard_link(origin.join("d/a"), origin.join("b")).unwrap();
        ["", "d"].into_iter().for_each(|dir| chmod(dir, 0o777));
        rig.start().unwrap();
        rig.snapshot(false).unwrap();
        take_as(&mut rig, User::Ann, &step).unwrap();
        chmod("d", 0o700);
        rig.drain().unwrap_err();
        rig.crash(None);
        rig.start().unwrap();
        assert!(rig.snapshot(true).unwrap()[Path::new("b")].item.bytes == pattern(1, LEN));
        assert!(origin.join("d/a").exists());
    }
}

#[test]
fn refused_write_through_an_ordered_log_takes_no_other_with_it() {
    let mut rig = Rig::new(Options { journal: JournalMode::Data, ..Options::default() });
    fs::write(rig.origin.join("file"), [0; 64]).unwrap();
    let count = AtomicU32::new(0);
    rig.script = Arc::new(move |call, _| match call {
        Call::Write if count.fetch_add(1, SeqCst).is_multiple_of(3) => Verdict::Fail(Errno::NOSPC),
        _ => Verdict::Pass,
    });
    rig.start().unwrap();
    rig.take(&Step::Open(0, "file".into())).unwrap();
    let (engine, handle) = (rig.engine(), rig.handles[0].as_ref().unwrap());
    let write = |offset| {
        engine.write(&Caller::daemon(), handle, offset, &[1], WriteMode::default()).is_ok()
    };
    let succeeded: Vec<u8> = std::thread::scope(|scope| {
        let writers: Vec<_> = (0..4)
            .map(|first| {
                scope.spawn(move || (first * 4..first * 4 + 4).map(write).collect::<Vec<_>>())
            })
            .collect();
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).map(u8::from).collect()
    });
    rig.drain().unwrap();
    assert!(succeeded.contains(&0) && succeeded.contains(&1));
    assert_eq!(fs::read(rig.origin.join("file")).unwrap()[..16], succeeded);
}
