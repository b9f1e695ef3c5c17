//! What must still hold of a node after it has left memory.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use rustix::io::Errno;

use super::rig::{NEVER, Rig, wait_until};
use super::step::{Answer, Step, pattern};
use crate::options::{Mode, Options};
use crate::origin::{Call, Verdict};
use crate::types::{Caller, NodeId};

/// Not started yet. Its origin has one file under the names `p/x` and `q/y`, and another as `p/z`.
fn rig(mode: Mode) -> Rig {
    let (ttl, writeback_delay) = (Duration::MAX, NEVER);
    let mut rig = Rig::new(Options { mode, ttl, writeback_delay, ..Options::default() });
    rig.limits.nodes = 0;
    let at = |name: &str| rig.origin.join(name);
    ["p", "q"].into_iter().for_each(|dir| fs::create_dir(at(dir)).unwrap());
    ["p/x", "p/z"].into_iter().for_each(|name| fs::write(at(name), pattern(1, 100)).unwrap());
    fs::hard_link(at("p/x"), at("q/y")).unwrap();
    rig
}

fn unload_all(rig: &mut Rig) {
    // The end of a step returns the references to nodes.
    rig.take(&Step::SyncDirectory("".into())).unwrap();
    wait_until("only the root is in memory", || {
        rig.engine().journal().request_checkpoint();
        rig.count("nodes") == 1
    });
}

fn read(rig: &mut Rig, name: &str) -> Answer {
    let id = rig.find(Path::new(name)).unwrap();
    rig.handles[0] = Some(rig.call(|engine, by| engine.open_file(by, id, libc::O_RDONLY)).unwrap());
    let bytes = rig.take(&Step::Read { slot: 0, offset: 0, len: 9000 });
    rig.take(&Step::Close(0)).and(bytes)
}

#[test]
fn fsync_reaches_the_origin_for_a_change_that_it_has_not_synced() {
    let (mut rig, syncs) = (rig(Mode::Writeback), Arc::new(AtomicU64::new(0)));
    let own = syncs.clone();
    rig.script = Arc::new(move |call, _| {
        own.fetch_add((call == Call::Sync).into(), SeqCst);
        Verdict::Pass
    });
    rig.start().unwrap();
    rig.take_all(&[
        Step::Chmod("p/z".into(), 0o600),
        Step::Create(0, "new".into()),
        Step::Close(0),
    ]);
    unload_all(&mut rig);
    for (name, count) in [("p/x", 0), ("p/z", 1), ("new", 1)] {
        rig.take_all(&[Step::Open(0, name.into()), Step::Sync(0), Step::Sync(0), Step::Close(0)]);
        assert_eq!(syncs.swap(0, SeqCst), count, "{name}");
    }
}

#[test]
fn change_by_one_name_shows_under_the_other_in_an_outage() {
    let (mut rig, is_away) = (rig(Mode::Writethrough), Arc::new(AtomicBool::new(false)));
    let own = is_away.clone();
    rig.script = Arc::new(move |_, _| match own.load(SeqCst) {
        true => Verdict::Fail(Errno::NOTCONN),
        false => Verdict::Pass,
    });
    rig.start().unwrap();
    ["p/x", "q/y"].into_iter().for_each(|name| drop(read(&mut rig, name).unwrap()));
    unload_all(&mut rig);
    let write = Step::Write { slot: 0, offset: Some(0), len: 5000, seed: 2 };
    let path = || "q/y".into();
    rig.take_all(&[Step::Chmod(path(), 0o600), Step::Open(0, path()), write, Step::Close(0)]);
    unload_all(&mut rig);

    is_away.store(true, SeqCst);
    assert!(read(&mut rig, "p/x").unwrap() == pattern(2, 5000));
    let id = rig.find(Path::new("p/x")).unwrap();
    assert_eq!(rig.engine().attr(&Caller::daemon(), id).unwrap().attr.mode, 0o600);
}

#[test]
fn pin_by_one_name_holds_for_the_other() {
    let mut rig = rig(Mode::Writethrough);
    rig.start().unwrap();
    rig.find(Path::new("p/x")).unwrap();
    unload_all(&mut rig);
    let dir = rig.find(Path::new("q")).unwrap();
    rig.engine().warm(&rig.caller, dir, true, &mut |_| true).unwrap();
    unload_all(&mut rig);

    let fetched = rig.count("origin_read_bytes");
    assert!(read(&mut rig, "p/x").unwrap() == pattern(1, 100));
    assert_eq!(rig.counts(["origin_read_bytes", "pinned_bytes"]), [fetched, 100]);
    unload_all(&mut rig);
    rig.engine().unpin(&rig.caller, rig.find(Path::new("p")).unwrap()).unwrap();
    wait_until("the other name has its pin", || rig.count("pinned_bytes") == 100);
    rig.engine().unpin(&rig.caller, rig.find(Path::new("q")).unwrap()).unwrap();
    assert_eq!(rig.count("pinned_bytes"), 0);
}

#[test]
fn name_that_is_first_seen_later_shares_the_data_and_the_pin() {
    let mut rig = rig(Mode::Writethrough);
    rig.start().unwrap();
    let dir = rig.find(Path::new("q")).unwrap();
    rig.engine().warm(&rig.caller, dir, true, &mut |_| true).unwrap();
    unload_all(&mut rig);
    for name in ["p/x", "q/y"] {
        assert!(read(&mut rig, name).unwrap() == pattern(1, 100));
        assert_eq!(rig.counts(["origin_read_bytes", "pinned_bytes"]), [100, 100], "{name}");
        unload_all(&mut rig);
    }
}

#[test]
fn names_of_a_file_that_was_made_in_the_mount_keep_one_id_after_a_crash() {
    let mut rig = rig(Mode::Writeback);
    rig.options.exclusive = true;
    rig.start().unwrap();
    let link = Step::Link("p/new".into(), "q/new".into());
    rig.take_all(&[Step::Create(0, "p/new".into()), Step::Close(0), link]);
    let id = rig.find(Path::new("p/new")).unwrap();
    rig.drain().unwrap();
    unload_all(&mut rig);
    rig.crash(None);
    rig.start().unwrap();
    assert_eq!(rig.find(Path::new("p/new")).unwrap(), id);
    // This loads the other name while the file is in memory, and does not check it.
    rig.find(Path::new("q/y")).unwrap();
    unload_all(&mut rig);
    assert_eq!(rig.find(Path::new("q/new")).unwrap(), id);
}

#[test]
fn root_keeps_its_entries_while_a_call_holds_it() {
    let mut rig = rig(Mode::Writethrough);
    rig.start().unwrap();
    let names = rig.engine().names().clone();
    let root = names.get(NodeId::ROOT).unwrap();
    rig.take(&Step::SyncDirectory("p".into())).unwrap();
    let (nodes, round) = (names.len(), names.round());
    wait_until("some checkpoints have passed", || {
        rig.engine().journal().request_checkpoint();
        names.round() > round + 4
    });
    assert!(nodes > 1 && names.len() == nodes);
    drop((root, names));
    unload_all(&mut rig);
}
