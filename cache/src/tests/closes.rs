//! Names that change just after a close, which the kernel reports late.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use super::rig::Rig;
use super::step::Step;
use crate::options::Options;
use crate::origin::{Call, Verdict};
use crate::types::NodeId;

fn is_open_here(path: &Path) -> bool {
    let descriptors = fs::read_dir("/proc/self/fd").unwrap().flatten();
    descriptors.filter_map(|entry| fs::read_link(entry.path()).ok()).any(|target| target == path)
}

#[test]
fn removal_waits_for_the_close_before_it() {
    let mut rig = Rig::new(Options::default());
    let (removals, was_open) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicBool::new(false)));
    let (path, own) = (rig.origin.join("file"), (removals.clone(), was_open.clone()));
    rig.script = Arc::new(move |call, _| {
        if call == Call::Remove {
            own.0.fetch_add(1, SeqCst);
            own.1.store(is_open_here(&path), SeqCst);
        }
        Verdict::Pass
    });
    rig.start().unwrap();
    rig.take_all(&[Step::Create(0, "file".into())]);
    let (engine, caller, handle) = (rig.engine(), &rig.caller, rig.handles[0].as_ref().unwrap());
    assert!(engine.release(&caller.nonblocking(), handle).unwrap_err().would_block());
    std::thread::scope(|scope| {
        scope.spawn(|| engine.unlink(caller, NodeId::ROOT, "file".as_ref()).unwrap());
        // The worker that repeats the release is slow to start.
        std::thread::sleep(Duration::from_millis(50));
        engine.release(caller, handle).unwrap();
    });
    assert_eq!((removals.load(SeqCst), was_open.load(SeqCst)), (1, false));
}
