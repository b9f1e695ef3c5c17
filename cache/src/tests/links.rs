//! Files with several names, of which the cache may know some, or too many.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use super::hold::Hold;
use super::rig::{NEVER, Rig};
use super::step::{Step, pattern};
use crate::options::{Mode, Options};
use crate::origin::{Call, Verdict};
use crate::types::Caller;

const WRITE: Step = Step::Write { slot: 0, offset: Some(0), len: 5000, seed: 2 };

/// An engine whose origin has one file under the names `a`, `b` and `d/c`.
fn rig(options: Options) -> Rig {
    let mut rig = Rig::new(Options { writeback_delay: NEVER, ..options });
    let at = |name| rig.origin.join(name);
    fs::create_dir(at("d")).unwrap();
    fs::write(at("a"), pattern(1, 5000)).unwrap();
    ["b", "d/c"].into_iter().for_each(|name| fs::hard_link(at("a"), at(name)).unwrap());
    rig.start().unwrap();
    rig
}

fn read(rig: &mut Rig, name: &str) -> Vec<u8> {
    rig.take(&Step::Open(1, name.into())).unwrap();
    let bytes = rig.take(&Step::Read { slot: 1, offset: 0, len: 9000 }).unwrap();
    rig.take(&Step::Close(1)).unwrap();
    bytes
}

#[test]
fn names_from_an_earlier_mount_all_join_one_that_is_seen_first() {
    for mode in [Mode::Writethrough, Mode::Writeback] {
        let mut rig = rig(Options { mode, ttl: Duration::MAX, ..Options::default() });
        ["a", "b"].into_iter().for_each(|name| drop(read(&mut rig, name)));
        rig.stop().unwrap();
        rig.start().unwrap();
        read(&mut rig, "d/c");
        rig.take_all(&[Step::Open(0, "a".into()), WRITE]);
        assert!(read(&mut rig, "b") == pattern(2, 5000), "{mode}");
    }
}

#[test]
fn name_that_was_removed_outside_is_not_counted() {
    let mut rig = rig(Options { ttl: Duration::MAX, ..Options::default() });
    ["d/c", "b", "a"].into_iter().for_each(|name| drop(read(&mut rig, name)));
    fs::remove_file(rig.origin.join("d/c")).unwrap();
    rig.take(&Step::Link("a".into(), "e".into())).unwrap();
    let id = rig.find(Path::new("a")).unwrap();
    assert_eq!(rig.engine().attr(&Caller::daemon(), id).unwrap().attr.nlink, 3);
}

#[test]
fn dirty_file_that_loses_a_name_outside_is_sent_by_another() {
    let mut rig = rig(Options { mode: Mode::Writeback, ttl: Duration::MAX, ..Options::default() });
    ["d/c", "b", "a"].into_iter().for_each(|name| drop(read(&mut rig, name)));
    rig.take_all(&[Step::Open(0, "a".into()), WRITE, Step::Close(0)]);
    fs::remove_file(rig.origin.join("a")).unwrap();
    rig.drain().unwrap();
    assert_eq!(rig.count("conflicts"), 0);
    assert!(fs::read(rig.origin.join("b")).unwrap() == pattern(2, 5000));
}

#[test]
fn mode_that_is_left_after_the_data_is_sent_by_another_name_too() {
    let mut rig = rig(Options { mode: Mode::Writeback, ttl: Duration::MAX, ..Options::default() });
    rig.stop().unwrap();
    let hold = Hold::first(&mut rig, Call::Sync, Verdict::Pass);
    rig.start().unwrap();
    ["d/c", "b", "a"].into_iter().for_each(|name| drop(read(&mut rig, name)));
    rig.take_all(&[Step::Open(0, "a".into()), WRITE, Step::Close(0)]);
    rig.engine().pending().queue().expedite(&[rig.find(Path::new("a")).unwrap()]);
    hold.wait();
    rig.take(&Step::Chmod("a".into(), 0o751)).unwrap();
    fs::remove_file(rig.origin.join("a")).unwrap();
    hold.end();
    rig.drain().unwrap();
    assert_eq!(fs::metadata(rig.origin.join("b")).unwrap().mode() & 0o777, 0o751);
}
