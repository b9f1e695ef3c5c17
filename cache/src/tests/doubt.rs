//! Deferred operations that the origin may have done without the journal's knowing.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use rustix::io::Errno;

use super::rig::{NEVER, Rig, wait_until};
use super::step::Step;
use crate::origin::{Call, Verdict};
use crate::{Mode, Options, RenameMode};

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
        take_all(&mut rig, &make);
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

fn take_all(rig: &mut Rig, steps: &[Step]) {
    steps.iter().for_each(|step| drop(rig.take(step).unwrap()));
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
        take_all(&mut rig, &make);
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
fn removal_ends_a_creation_that_the_origin_refuses() {
    for errno in [Errno::ACCESS, Errno::NOSPC] {
        for crashes in [false, true] {
            let (mut rig, is_on) = rig(Call::Make, "new", errno);
            rig.take(&Step::MakeDirectory("new".into())).unwrap();
            is_on.store(true, SeqCst);
            assert_eq!(rig.drain().unwrap_err().errno(), errno.raw_os_error());
            if crashes {
                rig.crash(None);
                rig.start().unwrap();
            }
            rig.take(&Step::RemoveDirectory("new".into())).unwrap();
            assert_drains_to_nothing(&rig);
        }
    }
}

#[test]
fn rename_stays_in_doubt_when_a_later_operation_is_cancelled() {
    let (mut rig, is_on) = rig(Call::SyncDirectory, "", Errno::IO);
    let xattr = |path: &str| Step::Xattr(path.into(), "user.a".into(), Some(vec![1]));
    take_all(&mut rig, &[Step::Create(0, "old".into()), Step::Close(0), xattr("old")]);
    rig.drain().unwrap();
    let rename = Step::Rename("old".into(), "new".into(), RenameMode::Replace);
    take_all(&mut rig, &[rename, xattr("new")]);
    is_on.store(true, SeqCst);
    send_halfway(&rig);
    rig.take(&Step::Unlink("new".into())).unwrap();
    is_on.store(false, SeqCst);
    assert_drains_to_nothing(&rig);
}
