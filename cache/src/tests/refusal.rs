//! The origin refuses, for good, changes that the mount has accepted. They are listed with their
//! data through any crash, and then either retried or discarded.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::io::Errno;

use super::run::Run;
use super::step::{Seen, Snapshot, Step, assert_same, assert_same_bytes};
use crate::engine::Rejected;
use crate::options::Options;
use crate::origin::{Call, Verdict};
use crate::types::{Error, Kind, Result, SETGID};

const OF_NAMES: [Call; 5] = [Call::Create, Call::Make, Call::Link, Call::Remove, Call::Rename];

#[derive(Debug)]
struct Refusal {
    /// Paths that have this name anywhere in them.
    name: PathBuf,
    calls: Vec<Call>,
    errno: Errno,
}

impl Refusal {
    fn draw(run: &mut Run) -> Self {
        let rng = &mut run.rng;
        let errno = rng.choice([Errno::ACCESS, Errno::PERM, Errno::INVAL, Errno::FBIG]).unwrap();
        let mut calls = vec![Call::Write];
        if errno != Errno::FBIG {
            calls.extend(OF_NAMES.into_iter().chain([Call::SetXattr]).filter(|_| rng.bool()));
        }
        let names = Vec::from_iter(run.tree.keys().filter_map(|path| path.file_name()));
        Self { name: rng.choice(names).unwrap_or("a".as_ref()).into(), calls, errno }
    }

    fn stops(&self, call: Call, path: &Path) -> bool {
        self.calls.contains(&call) && path.iter().any(|name| name == self.name)
    }
}

pub fn run(seed: u64, options: Options) {
    let (mut run, refusal) =
        (Run::new(seed, options, seed.is_multiple_of(3)), Arc::new(Mutex::new(None)));
    let (usual, current) = (run.rig.script.clone(), refusal.clone());
    run.rig.script = Arc::new(move |call, path| {
        let errno = |it: &Refusal| it.stops(call, path).then_some(it.errno);
        let errno = current.lock().as_ref().and_then(errno);
        errno.map_or_else(|| usual(call, path), Verdict::Fail)
    });
    run.prepare();
    let mut changes_inheritance = false;
    for _ in 0..run.rng.u8(1..30) {
        let (user, step) = run.draw();
        changes_inheritance |= run.has_users
            && matches!(&step, Step::Chmod(path, _) | Step::Chown(path, ..)
                if run.tree[path].item.kind == Kind::Directory);
        run.take(user, step).unwrap();
    }
    run.close_all().unwrap();
    let is_synced = run.rng.bool();
    if is_synced {
        run.restart().unwrap();
    }
    let drawn = Refusal::draw(&mut run);
    run.trace.push(format!("{drawn:?}"));
    *refusal.lock() = Some(drawn);

    let listed = settle(&mut run, is_synced);
    if listed.is_empty() {
        return assert_same("the origin", &run.origin(), &run.tree);
    }
    check_data(&run, &listed);
    if run.rng.u8(..4) == 0 {
        run.trace.push("retry in vain".into());
        run.rig.engine().retry_rejected(Path::new("")).unwrap();
        let listed = settle(&mut run, is_synced);
        check_data(&run, &listed);
    }
    if run.rng.u8(..4) > 0 {
        *refusal.lock() = None;
        run.trace.push("lift the refusal, and retry".into());
        through_crashes(&mut run, is_synced, |run| run.rig.engine().retry_rejected(Path::new("")))
            .unwrap();
        let left = settle(&mut run, is_synced);
        if left.is_empty() {
            let comparable = |tree| without_effects_of_delay(tree, changes_inheritance);
            assert_same("the origin", &comparable(run.origin()), &comparable(run.model.snapshot()));
            return assert_same("the mount", &run.rig.snapshot(true).unwrap(), &run.origin());
        }
        // A later change that did get through may have taken away a right that these need.
        assert!(run.has_users, "still rejected: {left:#?}");
        check_data(&run, &left);
    }
    discard_all(&mut run);
    assert_same("the mount", &run.rig.snapshot(true).unwrap(), &run.origin());
}

/// What is made late dates its directory anew, and inherits the group that this has by then.
fn without_effects_of_delay(mut tree: Snapshot, changes_inheritance: bool) -> Snapshot {
    for Seen { item, .. } in tree.values_mut() {
        item.date = item.date.filter(|_| item.kind != Kind::Directory);
        if changes_inheritance {
            (item.owner.1, item.mode) = (0, item.mode & !SETGID);
        }
    }
    tree
}

/// Makes a call until the engine lives to answer it. The power is cut only if all `is_synced`.
fn through_crashes<T>(
    run: &mut Run,
    is_synced: bool,
    call: impl Fn(&Run) -> Result<T>,
) -> Result<T> {
    loop {
        if run.rng.u8(..4) == 0 {
            run.rig.disk.kill_after(run.rng.u64(..25));
        }
        let result = call(run);
        run.rig.disk.kill_after(u64::MAX);
        if !run.rig.disk.is_killed() && run.rng.u8(..8) > 0 {
            return result;
        }
        let power_cut = (is_synced && run.rng.bool()).then(|| run.rng.u64(..));
        run.trace.push(format!("crash, power cut: {power_cut:?}"));
        run.rig.crash(power_cut);
        run.rig.start().unwrap();
    }
}

/// Drains, which must fail if and only if something is rejected, and returns that.
pub fn settle(run: &mut Run, is_synced: bool) -> Vec<Rejected> {
    run.trace.push("drain".into());
    let drained = through_crashes(run, is_synced, |run| run.rig.drain());
    let listed = run.rig.engine().rejected(Path::new(""));
    run.trace.extend(listed.iter().map(|rejected| format!("{rejected:?}")));
    assert!(!run.rig.engine().journal().is_bypassed(), "the cache is bypassed");
    match drained {
        Ok(()) => assert!(listed.is_empty(), "the drain succeeded"),
        Err(Error::Rejected { .. }) => assert!(!listed.is_empty(), "nothing is listed"),
        Err(error) => panic!("the drain failed: {error}"),
    }
    if !listed.iter().any(|rejected| rejected.stops_log) {
        assert_eq!(run.rig.count("pending_ops"), 0, "operations are held up");
    }
    listed
}

/// An ordered log may stop again at each operation that was behind the last.
pub fn discard_all(run: &mut Run) {
    for _ in 0..100 {
        run.trace.push("discard".into());
        run.rig.engine().discard_rejected(Path::new("")).unwrap();
        if settle(run, false).is_empty() {
            return assert_eq!(run.rig.count("dirty_bytes"), 0);
        }
    }
    panic!("discarding comes to no end");
}

/// The file that a rejection keeps. Where that is not known, it has the bytes of `fallback`.
pub fn kept_bytes(run: &Run, rejected: &Rejected, fallback: &[u8]) -> Vec<u8> {
    let mut pieces = Vec::new();
    let mut each = |offset, piece: &[u8]| {
        pieces.push((offset as usize, piece.to_vec()));
        Ok(())
    };
    let kept = run.rig.engine().read_rejected(rejected.id, &mut each).unwrap();
    let mut bytes = fallback.to_vec();
    bytes.resize(kept.size as usize, 0);
    match kept.valid {
        Some(valid) => {
            valid.iter().for_each(|it| bytes[it.start as usize..it.end as usize].fill(0))
        }
        None => bytes.fill(0),
    }
    for (offset, piece) in pieces {
        bytes[offset..offset + piece.len()].copy_from_slice(&piece);
    }
    bytes
}

/// The bytes of every file of the model are on the origin or in a rejection, under whichever name.
fn check_data(run: &Run, listed: &[Rejected]) {
    let with_data = || listed.iter().filter(|rejected| rejected.has_data);
    if listed.iter().any(|rejected| rejected.stops_log) {
        // Nothing has been taken back.
        with_data().for_each(|rejected| drop(kept_bytes(run, rejected, &[])));
        return assert_same("the mount", &run.rig.snapshot(true).unwrap(), &run.tree);
    }
    let origin = run.origin();
    for (path, seen) in run.tree.iter().filter(|(_, seen)| seen.item.kind == Kind::File) {
        let wanted = &seen.item.bytes;
        let is_safe = wanted.is_empty()
            || origin.values().any(|seen| seen.item.bytes == *wanted)
            || with_data().any(|rejected| kept_bytes(run, rejected, wanted) == *wanted);
        if !is_safe {
            let own = with_data().find(|rejected| rejected.path == *path);
            let own = own.unwrap_or_else(|| panic!("{path:?} is neither delivered nor listed"));
            assert_same_bytes(&format!("the kept {path:?}"), &kept_bytes(run, own, wanted), wanted);
        }
    }
}
