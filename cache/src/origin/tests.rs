//! The origin against a real directory, with faults injected through the seam.

use std::ffi::OsStr;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use std::{fs, thread};

use parking_lot::RwLock;
use rustix::io::Errno;
use tempfile::TempDir;

use super::answers::{OriginError, Result};
use super::calls::{Special, Target};
use super::faults::{Call, Faults, Verdict};
use super::state::Origin;
use crate::types::{
    AttrChange, Credentials, Kind, NewTime, Opening, OriginPath, RenameMode, Stat, Time, VolumeId,
};

struct Rule<F>(F);

impl<F: Fn(Call) -> Verdict + Send + Sync> Faults for Rule<F> {
    fn before(&self, call: Call, _: &Path) -> Verdict {
        self.0(call)
    }
}

struct Fixture {
    origin: Origin,
    root: PathBuf,
    outside: TempDir,
}

fn faulty(rule: impl Fn(Call) -> Verdict + Send + Sync + 'static) -> Fixture {
    let outside = tempfile::tempdir().unwrap();
    let root = outside.path().canonicalize().unwrap().join("origin");
    fs::create_dir(&root).unwrap();
    fs::write(root.join("file"), "content").unwrap();
    let origin = Origin::connect(&root, None, Some(Arc::new(Rule(rule)))).unwrap();
    Fixture { origin, root, outside }
}

fn sound() -> Fixture {
    faulty(|_| Verdict::Pass)
}

fn path(text: impl AsRef<Path>) -> OriginPath {
    text.as_ref().into()
}

fn own() -> &'static Credentials {
    Credentials::daemon()
}

fn stat(origin: &Origin, name: &str) -> Result<Stat> {
    origin.stat(Target::Path(&path(name)), own())
}

fn refusal<T>(outcome: Result<T>) -> Errno {
    match outcome.err() {
        Some(OriginError::Refused(errno)) => errno,
        other => panic!("not refused: {other:?}"),
    }
}

fn wait_until(holds: impl Fn() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(20));
        thread::sleep(Duration::from_millis(2));
    }
}

#[test]
fn names_are_made_listed_and_removed() {
    let Fixture { origin, outside: _outside, .. } = sound();
    origin.make(&path("d"), Special::Directory, 0o777, 0o027, own()).unwrap();
    origin.make(&path("d/symlink"), Special::Symlink("far".as_ref()), 0, 0, own()).unwrap();
    origin
        .make(&path("d/fifo"), Special::Node { kind: Kind::Fifo, rdev: 0 }, 0o666, 0, own())
        .unwrap();
    let unnamed = origin.tmpfile(&path("d"), 0o666, 0o002, own()).unwrap();
    origin.link(Target::File(&unnamed), &path("linked"), own()).unwrap();
    origin.rename(&path("linked"), &path("d/named"), RenameMode::NoReplace, own()).unwrap();
    origin.sync_directory(&path("d")).unwrap();

    let listed = origin.list(&path("d"), own(), own()).unwrap();
    let modes: Vec<_> =
        listed.iter().map(|(name, stat)| (name.to_str().unwrap(), stat.attr.mode)).collect();
    assert_eq!(modes, [("fifo", 0o666), ("named", 0o664), ("symlink", 0o777)]);
    assert_eq!(listed[1].1.identity, unnamed.stamp(true).unwrap().identity);
    assert_eq!(stat(&origin, "d").unwrap().attr.mode, 0o750);
    assert_eq!(origin.read_link(&path("d/symlink"), own()).unwrap(), "far");
    assert_eq!(refusal(origin.open(&path("d/fifo"), Opening::Read, own())), Errno::NXIO);
    assert_eq!(
        refusal(origin.create(&path("file"), 0o600, 0, Opening::Write, own())),
        Errno::EXIST
    );
    assert_eq!(refusal(origin.remove(&path("d"), true, own())), Errno::NOTEMPTY);
    origin.remove(&path("file"), false, own()).unwrap();
    assert_eq!(origin.list(&path(""), own(), own()).unwrap().len(), 1);
}

#[test]
fn attributes_change_by_name_and_by_descriptor() {
    let Fixture { origin, outside: _outside, .. } = sound();
    let file = origin.open(&path("file"), Opening::Read, own()).unwrap();
    for (target, size) in [(Target::Path(&path("file")), 3), (Target::File(&file), 9000)] {
        let mtime = Time { secs: size as i64, nanos: 5 };
        let change = AttrChange {
            size: Some(size),
            mode: Some(0o640),
            mtime: Some(NewTime::At(mtime)),
            ..AttrChange::default()
        };
        origin.change(target, &change, own()).unwrap();
        let attr = origin.stat(target, own()).unwrap().attr;
        assert_eq!((attr.size, attr.mode, attr.mtime), (size, 0o640, mtime));

        let name = OsStr::new("user.colour");
        origin.set_xattr(target, name, Some(b"red"), 0, own()).unwrap();
        assert!(origin.xattrs(target, own()).unwrap().0.contains(&(name.into(), b"red".into())));
        origin.set_xattr(target, name, None, 0, own()).unwrap();
        assert_eq!(refusal(origin.set_xattr(target, name, None, 0, own())), Errno::NODATA);
    }
}

#[test]
fn no_call_follows_a_symlink() {
    let Fixture { origin, root, outside } = sound();
    let secret = outside.path().join("secret");
    fs::write(&secret, "secret").unwrap();
    symlink(outside.path(), root.join("directory")).unwrap();
    symlink(&secret, root.join("last")).unwrap();

    assert_eq!(refusal(stat(&origin, "directory/secret")), Errno::NOTDIR);
    assert_eq!(refusal(stat(&origin, "file/below")), Errno::NOTDIR);
    assert_eq!(refusal(origin.list(&path("directory"), own(), own())), Errno::NOTDIR);
    assert_eq!(refusal(origin.tmpfile(&path("directory"), 0o600, 0, own())), Errno::NOTDIR);
    assert_eq!(refusal(origin.open(&path("last"), Opening::Write, own())), Errno::LOOP);
    assert!(["..", "../secret", "/file"].iter().all(|name| stat(&origin, name).is_err()));
    let cut = AttrChange { size: Some(0), ..AttrChange::default() };
    assert!(origin.change(Target::Path(&path("last")), &cut, own()).is_err());
    assert_eq!(fs::read(secret).unwrap(), b"secret");
}

#[test]
fn paths_may_be_longer_than_the_kernel_takes() {
    let Fixture { origin, outside: _outside, .. } = sound();
    let mut deep = PathBuf::new();
    for _ in 0..40 {
        deep.push("n".repeat(255));
        origin.make(&path(&deep), Special::Directory, 0o700, 0, own()).unwrap();
    }
    origin.create(&path(deep.join("leaf")), 0o600, 0, Opening::Write, own()).unwrap();
    assert_eq!(origin.list(&path(&deep), own(), own()).unwrap().len(), 1);
}

#[test]
fn a_root_daemon_acts_as_the_caller_and_any_other_as_itself() {
    let Fixture { origin, root, outside: _outside } = sound();
    let daemon = stat(&origin, "").unwrap().attr;
    let member = Credentials::of_ids(4001, 4002, vec![daemon.gid]);
    let stranger = Credentials::of_ids(4001, 4002, Vec::new());
    fs::set_permissions(&root, fs::Permissions::from_mode(0o770)).unwrap();

    let made = origin
        .create(&path("a"), 0o600, 0, Opening::Write, &member)
        .unwrap()
        .stamp(false)
        .unwrap()
        .attr;
    let by_stranger = origin.create(&path("b"), 0o600, 0, Opening::Write, &stranger);
    if daemon.uid == 0 {
        assert_eq!((made.uid, made.gid), (4001, 4002));
        assert_eq!(refusal(by_stranger), Errno::ACCESS);
    } else {
        assert_eq!(made.uid, daemon.uid);
    }
    let after = origin
        .create(&path("c"), 0o600, 0, Opening::Write, own())
        .unwrap()
        .stamp(false)
        .unwrap()
        .attr;
    assert_eq!((after.uid, after.gid), (daemon.uid, daemon.gid));
}

#[test]
fn short_and_interrupted_transfers_are_completed() {
    let attempts = AtomicUsize::new(0);
    let fixture = faulty(move |_| match attempts.fetch_add(1, SeqCst) % 2 {
        0 => Verdict::Fail(Errno::INTR),
        _ => Verdict::Short(3),
    });
    let file = fixture.origin.open(&path("file"), Opening::Write, own()).unwrap();
    file.write(3, b"trasting").unwrap();
    file.append(b" ends").unwrap();
    file.flush().unwrap();
    let mut buffer = [0; 32];
    let len = file.read(0, &mut buffer).unwrap();
    assert_eq!(&buffer[..len], b"contrasting ends");
}

#[test]
fn a_stale_path_is_resolved_again() {
    let attempts = AtomicUsize::new(0);
    let fixture = faulty(move |_| match attempts.fetch_add(1, SeqCst) {
        0 | 1 => Verdict::Fail(Errno::STALE),
        _ => Verdict::Pass,
    });
    stat(&fixture.origin, "file").unwrap();
}

#[test]
fn a_failed_sync_is_not_tried_again() {
    let syncs = AtomicUsize::new(0);
    let fixture = faulty(move |call| match call {
        Call::Sync if syncs.fetch_add(1, SeqCst) == 0 => Verdict::Fail(Errno::STALE),
        _ => Verdict::Pass,
    });
    let file = fixture.origin.open(&path("file"), Opening::Write, own()).unwrap();
    assert_eq!(refusal(file.sync()), Errno::STALE);
}

#[test]
fn an_error_from_a_present_origin_is_passed_on() {
    let fixture = faulty(|call| match call {
        Call::Stat => Verdict::Fail(Errno::IO),
        _ => Verdict::Pass,
    });
    thread::scope(|scope| {
        for _ in 0..16 {
            scope.spawn(|| assert_eq!(refusal(stat(&fixture.origin, "file")), Errno::IO));
        }
    });
    assert!(!fixture.origin.is_offline(VolumeId::ROOT));
}

#[test]
fn a_disconnected_origin_is_offline_until_it_returns() {
    let verdict = Arc::new(RwLock::new(Verdict::Fail(Errno::NOTCONN)));
    let current = Arc::clone(&verdict);
    let Fixture { origin, outside: _outside, .. } = faulty(move |_| *current.read());
    let before = origin.volumes.top().root.connection();
    assert_eq!(stat(&origin, "file"), Err(OriginError::Offline));
    assert!(origin.is_offline(VolumeId::ROOT));
    *verdict.write() = Verdict::Pass;
    wait_until(|| !origin.is_offline(VolumeId::ROOT));
    assert!(origin.volumes.top().root.connection() > before);
    wait_until(|| origin.volumes.top().health.is_asleep());
}

#[test]
fn a_missing_or_symlinked_root_is_offline_not_empty() {
    let Fixture { origin, root, outside } = sound();
    let away = outside.path().join("away");
    fs::rename(&root, &away).unwrap();
    assert_eq!(stat(&origin, "file"), Err(OriginError::Offline));
    symlink(&away, &root).unwrap();
    assert_eq!(origin.volumes.top().root.open().err(), Some(OriginError::Offline));
    fs::remove_file(&root).unwrap();
    fs::rename(&away, &root).unwrap();
    wait_until(|| stat(&origin, "file").is_ok());
}

#[test]
fn a_hung_origin_goes_offline_after_the_timeout() {
    let gate = Arc::new(RwLock::new(()));
    let waiting = Arc::clone(&gate);
    let Fixture { origin, outside: _outside, .. } = faulty(move |_| {
        drop(waiting.read());
        Verdict::Pass
    });
    let timeout = Duration::from_millis(300);
    origin.set_timeout(timeout);
    wait_until(|| origin.volumes.top().health.is_asleep());
    thread::scope(|scope| {
        let hang = gate.write();
        let late = scope.spawn(|| stat(&origin, "file"));
        wait_until(|| origin.is_offline(VolumeId::ROOT));
        assert!(origin.silent_for(VolumeId::ROOT) >= timeout);
        assert_eq!(stat(&origin, "file"), Err(OriginError::Offline));
        assert_eq!(origin.stranded_before(VolumeId::ROOT), None);
        drop(hang);
        late.join().unwrap().unwrap();
    });
    wait_until(|| !origin.is_offline(VolumeId::ROOT));
}

#[test]
fn a_slow_call_is_no_outage_while_probes_are_answered() {
    let probes = AtomicUsize::new(0);
    let fixture = faulty(move |call| {
        match call {
            Call::Probe => _ = probes.fetch_add(1, SeqCst),
            Call::Sync => wait_until(|| probes.load(SeqCst) >= 3),
            _ => {}
        }
        Verdict::Pass
    });
    let file = fixture.origin.open(&path("file"), Opening::Write, own()).unwrap();
    file.sync().unwrap();
    assert!(file.is_connected());
}
