//! Files that lose their name while they are open, or being opened.

use std::fs;
use std::path::Path;
use std::time::Duration;

use fcache_policy::Access;
use rustix::io::Errno;

use super::hold::Hold;
use super::rig::Rig;
use super::step::{Step, assert_same_bytes, pattern};
use crate::data::Demand;
use crate::options::{Mode, Options};
use crate::origin::{Call, Verdict};
use crate::types::{Caller, NodeId, Opener};

const LEN: u64 = 50_000;
const WRITE: Step = Step::Write { slot: 0, offset: Some(0), len: LEN, seed: 2 };
const READ: Step = Step::Read { slot: 0, offset: 0, len: LEN };

/// Not started yet. What is written is not cached, so reading it needs the origin's file.
fn rig() -> Rig {
    let rig =
        Rig::new(Options { mode: Mode::Writearound, ttl: Duration::MAX, ..Options::default() });
    fs::write(rig.origin.join("file"), pattern(1, LEN)).unwrap();
    rig
}

#[test]
fn late_fetch_for_a_deleted_file_spares_the_next_one_with_its_id() {
    let mut rig = rig();
    fs::hard_link(rig.origin.join("file"), rig.origin.join("link")).unwrap();
    rig.start().unwrap();
    let (fetcher, caller) = (rig.engine().fetcher().clone(), &Caller::daemon());
    let opener = Opener::new(caller, libc::O_RDONLY);
    let node = &rig.engine().names().get(rig.find(Path::new("file")).unwrap()).unwrap();
    let late = fetcher.reader(caller, &opener, node, Demand::Optional);
    let file = fetcher.content(node).unwrap();
    let (fill, _) = late.claim(&file, &(0..LEN), Access::Prefetch).remove(0);

    let unlink = |name: &str| Step::Unlink(name.into());
    rig.take_all(&[unlink("file"), Step::Open(0, "link".into()), WRITE, unlink("link")]);
    assert_eq!(rig.handles[0].as_ref().unwrap().node(), node.id);
    late.run(&file, &fill);
    assert_same_bytes("the second file", &rig.take(&READ).unwrap(), &pattern(2, LEN));
}

#[test]
fn open_that_meets_a_removal_gets_no_dead_handle() {
    let mut rig = rig();
    let hold = Hold::first(&mut rig, Call::Remove, Verdict::Pass);
    rig.start().unwrap();
    let (engine, caller) = (rig.engine(), &Caller::daemon());
    let id = rig.find(Path::new("file")).unwrap();
    let first = engine.open_file(caller, id, libc::O_RDONLY).unwrap();
    let second = std::thread::scope(|scope| {
        scope.spawn(|| engine.unlink(caller, NodeId::ROOT, "file".as_ref()).unwrap());
        hold.wait();
        engine.release(caller, &first).unwrap();
        scope.spawn(|| {
            std::thread::sleep(Duration::from_millis(100));
            hold.end();
        });
        engine.open_file(caller, id, libc::O_RDONLY)
    });
    assert!(second.is_err_and(|error| error.is(Errno::STALE)));
}

#[test]
fn writer_that_comes_too_late_is_sent_back_to_the_name() {
    let mut rig = rig();
    rig.start().unwrap();
    let caller = &Caller::daemon();
    let id = rig.find(Path::new("file")).unwrap();
    rig.handles[0] = Some(rig.engine().open_file(caller, id, libc::O_RDONLY).unwrap());
    rig.take(&Step::Unlink("file".into())).unwrap();
    let writer = rig.engine().open_file(caller, id, libc::O_RDWR);
    assert!(writer.is_err_and(|error| error.is(Errno::STALE)));
    assert_same_bytes("the deleted file", &rig.take(&READ).unwrap(), &pattern(1, LEN));
}
