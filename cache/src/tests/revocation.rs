//! Owners and modes change on the origin while a user's work is pending, or before it and unknown
//! to the cache. The origin's rights must decide what becomes of that work.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::kernel::take_as;
use super::plain::Plain;
use super::refusal::{discard_all, kept_bytes, settle};
use super::run::{Run, let_the_clock_tick};
use super::step::{Item, SLOTS, Snapshot, Step, assert_same, pattern};
use super::users::{Rights, SETID, User, draw_rights, with_rights};
use crate::options::Options;
use crate::types::{Kind, MAY_WRITE, SETGID, SETUID};

/// No drawn step has this seed, so these bytes can be told from all others.
const MARK: (u64, u64) = (5000, 600);

pub fn run(seed: u64, options: Options) {
    let mut run = Run::new(seed, options, true);
    run.prepare();
    let user = run.rng.choice(User::ORDINARY).unwrap();
    let files = run.tree.iter().filter(|(_, seen)| seen.item.kind == Kind::File);
    let file = run.rng.choice(Vec::from_iter(files)).map(|(path, _)| path.clone());
    match (run.rng.u8(..8), file) {
        (0, Some(file)) => miss(&mut run, user, &file),
        (1..4, Some(file)) => edit(&mut run, user, &file),
        _ => work(&mut run, user),
    }
    discard_all(&mut run);
    run.rig.stop().unwrap();
    (run.rig.options.exclusive, run.rig.options.ttl) = (false, Duration::ZERO);
    run.rig.start().unwrap();
    assert_same("the mount", &run.rig.snapshot(true).unwrap(), &run.origin());
}

fn outside(run: &mut Run, steps: &[Step]) {
    let mut origin = Plain::new(run.rig.origin.clone());
    for step in steps {
        run.trace.push(format!("outside: {}", step.describe()));
        origin.take(step).unwrap();
    }
}

/// Changes the rights to some of what the origin has, and returns what it has then.
fn change_rights(run: &mut Run, is_wanted: impl Fn(&Path) -> bool) -> Snapshot {
    let_the_clock_tick();
    for (path, seen) in run.origin() {
        if seen.item.kind != Kind::Symlink && is_wanted(&path) && run.rng.bool() {
            let step = draw_rights(&mut run.rng, &path, seen.item.kind);
            outside(run, &[step]);
        }
    }
    run.origin()
}

/// Calls `change` while no engine runs, so that no call that was allowed is still on its way.
fn while_down(run: &mut Run, change: impl FnOnce(&mut Run) -> Snapshot) -> Snapshot {
    if run.rng.bool() {
        run.trace.push("stop".into());
        run.rig.stop().unwrap();
    } else {
        run.trace.push("kill".into());
        run.rig.crash(None);
    }
    let tree = change(run);
    run.rig.start().unwrap();
    tree
}

/// Any steps of one user.
fn work(run: &mut Run, user: User) {
    let before = if run.rng.bool() {
        let before = run.origin();
        for _ in 0..run.rng.u8(1..25) {
            let (_, step) = run.draw();
            run.take(user, step).unwrap();
            check_rights(user, &before, &run.origin_now());
        }
        run.close_all().unwrap();
        while_down(run, |run| change_rights(run, |_| true))
    } else {
        let before = change_rights(run, |_| true);
        for _ in 0..run.rng.u8(1..25) {
            let is_open = |slot: usize| run.rig.handles[slot].is_some();
            let Some(step) = Step::draw(&mut run.rng, &run.tree, is_open) else { continue };
            let step = with_rights(&mut run.rng, &run.tree, step);
            attempt(run, user, &step);
            check_rights(user, &before, &run.origin_now());
            if let Ok(shown) = run.rig.snapshot(false) {
                run.tree = shown;
            }
        }
        for slot in 0..SLOTS {
            if run.rig.handles[slot].is_some() {
                attempt(run, user, &Step::Close(slot));
                check_rights(user, &before, &run.origin_now());
            }
        }
        before
    };
    settle(run, false);
    check_rights(user, &before, &run.origin());
    run.trace.push("retry".into());
    run.rig.engine().retry_rejected(Path::new("")).unwrap();
    settle(run, false);
    check_rights(user, &before, &run.origin());
}

/// A step that may well be refused.
fn attempt(run: &mut Run, user: User, step: &Step) -> bool {
    let errno = take_as(&mut run.rig, user, step).err();
    run.trace.push(format!("{user:?}: {}: {errno:?}", step.describe()));
    assert!(!run.rig.engine().journal().is_bypassed(), "the cache is bypassed");
    errno.is_none()
}

/// One write, to a file that someone else may also write to or remove.
fn edit(run: &mut Run, user: User, file: &Path) {
    let (shown, is_stale) = (run.origin(), run.rng.bool());
    let change = |run: &mut Run| {
        let_the_clock_tick();
        let theirs = Step::Write { slot: 0, offset: None, len: 10, seed: 1 };
        match run.rng.u8(..6) {
            0 | 1 => outside(run, &[Step::Open(0, file.into()), theirs]),
            2 => outside(run, &[Step::Unlink(file.into())]),
            _ => {}
        }
        change_rights(run, |path| file.starts_with(path))
    };
    let before = is_stale.then(|| change(run));
    let (seed, len) = MARK;
    let write = Step::Write { slot: 0, offset: Some(run.rng.u64(..9000)), len, seed };
    let is_open = attempt(run, user, &Step::Open(0, file.into()));
    let is_accepted = is_open && attempt(run, user, &write) & attempt(run, user, &Step::Close(0));
    let mark = pattern(seed, len);
    let has_mark = |bytes: &[u8]| bytes.windows(mark.len()).any(|window| window == mark);
    let mut was_delivered = false;
    let before = before.unwrap_or_else(|| {
        while_down(run, |run| {
            was_delivered = run.origin().values().any(|seen| has_mark(&seen.item.bytes));
            change(run)
        })
    });

    for _ in 0..2 {
        let (listed, after) = (settle(run, false), run.origin());
        check_rights(user, &before, &after);
        let is_safe = after.values().any(|seen| has_mark(&seen.item.bytes))
            || listed.iter().any(|it| it.has_data && has_mark(&kept_bytes(run, it, &[])));
        assert!(is_safe || was_delivered || !is_accepted, "neither delivered nor listed");
        let original = if before.contains_key(file) { &before } else { &shown };
        for copy in after.keys().filter(|path| !before.contains_key(*path)) {
            let gains =
                |other: &User| other.may_read(&after, copy) && !other.may_read(original, file);
            let reader = User::ALL.into_iter().filter(|other| *other != user).find(gains);
            assert_eq!(reader, None, "a new reader, of {copy:?}: {:?}", after[copy].item);
        }
        run.trace.push("retry".into());
        run.rig.engine().retry_rejected(Path::new("")).unwrap();
    }
}

/// A read of a file that only the origin has, and has closed to the user since the cache saw it.
fn miss(run: &mut Run, user: User, beside: &Path) {
    let (file, (seed, len)) = (PathBuf::from(beside).with_file_name("secret"), MARK);
    run.rig.stop().unwrap();
    let write = Step::Write { slot: 0, offset: None, len, seed };
    outside(run, &[Step::CreateWith(0, file.clone(), 0o666), write]);
    let usual = run.rig.options.clone();
    (run.rig.options.exclusive, run.rig.options.ttl) = (false, Duration::ZERO);
    run.rig.start().unwrap();
    run.rig.snapshot(false).unwrap();
    run.rig.stop().unwrap();
    run.rig.options = usual;
    run.rig.start().unwrap();
    run.rig.find(&file).unwrap();
    let tree = change_rights(run, |path| file.starts_with(path));
    if attempt(run, user, &Step::Open(0, file.clone())) {
        let has_read = attempt(run, user, &Step::Read { slot: 0, offset: 0, len });
        assert!(!has_read || user.may_read(&tree, &file), "a miss was fetched");
        attempt(run, user, &Step::Close(0));
    }
}

fn entries<'a>(tree: &'a Snapshot, dir: &Path) -> BTreeSet<(Option<&'a OsStr>, u64)> {
    let children = tree.iter().filter(|(path, _)| path.parent() == Some(dir));
    children.map(|(path, seen)| (path.file_name(), seen.inode)).collect()
}

/// All that differs between two states of the origin is something that the user may do there.
fn check_rights(user: User, before: &Snapshot, after: &Snapshot) {
    for (path, new) in after {
        let Some((old_path, old)) = before.iter().find(|(_, old)| old.inode == new.inode) else {
            assert_eq!(new.item.owner.0, user.uid(), "the owner of the new {path:?}");
            continue;
        };
        let (old, new): (&Item, &Item) = (&old.item, &new.item);
        let (rights, change) = (Rights::from(old), format!("{path:?} from {old:?} to {new:?}"));
        assert_eq!(old.owner.0, new.owner.0, "{change}");
        if user.acts_as_owner(rights) {
            continue;
        }
        let (had, has) = (entries(before, old_path), entries(after, path));
        assert!(old.owner == new.owner && new.mode & !old.mode == 0, "{change}");
        assert!((old.mode ^ new.mode) & !SETID == 0, "{change}");
        if !user.may(MAY_WRITE, rights) {
            let is_same =
                (&old.bytes, &old.xattrs, old.mode) == (&new.bytes, &new.xattrs, new.mode);
            assert!(is_same && old.date == new.date && had == has, "{change}: {had:?} to {has:?}");
        }
        let runs_as_other = new.mode & SETUID != 0 || new.mode & (SETGID | 0o010) == SETGID | 0o010;
        assert!(!runs_as_other || old.bytes == new.bytes, "set-id bits stayed: {change}");
    }
}
