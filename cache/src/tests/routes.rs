//! The way that each kind of change takes.

use rustix::io::Errno;
use rustix::thread::CapabilitySet;

use crate::pending::{Inode, Needs, Request, Route, Rules, route};
use crate::types::{
    Abilities, Action, Attr, AttrChange, Credentials, Features, Kind, Link, Meta, NewNode, NodeId,
    PUNCH_HOLE, Pending, RenameMode, Time, Unsent, Xattrs,
};

const EXCLUSIVE: Rules =
    Rules { writeback: true, exclusive: true, ordered: false, can_log: true, works_offline: false };
const ABLE: Abilities = Abilities { features: Features::all(), name_max: 255, read_only: false };
const WRITE: Request = Request::Write { offset: 0, data: b"x", append: false };
const NOW: Route = Route::Now(Needs::Everything);

fn user(uid: u32) -> Credentials {
    let capabilities = if uid == 0 { CapabilitySet::all() } else { CapabilitySet::empty() };
    Credentials::new(uid, uid, Vec::new(), capabilities, None)
}

fn link(name: &str) -> Link {
    Link { dir: NodeId::ROOT, name: std::ffi::OsStr::new(name).into() }
}

/// A file of user 1's.
fn file(pending: Pending) -> Meta {
    let time = Time::default();
    let attr = Attr {
        kind: Kind::File,
        mode: 0o666,
        nlink: 1,
        uid: 1,
        gid: 1,
        rdev: 0,
        size: 0,
        blocks: 0,
        atime: time,
        mtime: time,
        ctime: time,
    };
    let (names, xattrs) = ([link("file")].into(), Xattrs::Known(Box::default()));
    Meta { names, xattrs, pending: Some(Box::new(pending)), ..Meta::new(NodeId(2), attr, None, 0) }
}

fn way(request: &Request, rules: Rules, meta: &Meta, uid: u32) -> Route {
    let inode = Inode { meta, is_dirty: true, is_used_by_others: false, needs_origin: false };
    route(request, rules, ABLE, inode, &user(uid))
}

#[test]
fn write_follows_the_mode_and_the_journal() {
    let meta = file(Pending::default());
    let through = Rules { writeback: false, ..EXCLUSIVE };
    assert_eq!(way(&WRITE, EXCLUSIVE, &meta, 1), Route::Defer);
    assert_eq!(way(&WRITE, through, &meta, 1), NOW);
    assert_eq!(way(&WRITE, Rules { ordered: true, ..through }, &meta, 1), Route::ThroughLog);
    assert_eq!(way(&WRITE, Rules { can_log: false, ..EXCLUSIVE }, &meta, 1), NOW);
}

#[test]
fn read_only_origin_refuses_at_the_call() {
    let (meta, abilities) = (file(Pending::default()), Abilities { read_only: true, ..ABLE });
    let inode =
        Inode { meta: &meta, is_dirty: false, is_used_by_others: false, needs_origin: false };
    assert_eq!(route(&WRITE, EXCLUSIVE, abilities, inode, &user(0)), Route::Refuse(Errno::ROFS));
}

#[test]
fn replacing_rename_that_is_not_deferred_waits_for_its_data() {
    let (meta, full) = (file(Pending::default()), Rules { can_log: false, ..EXCLUSIVE });
    let way_of = |other, rules| {
        let action = Action::Rename {
            from: link("file"),
            to: link("other"),
            mode: RenameMode::Replace,
            other,
            directory: false,
        };
        way(
            &Request::Name { action: &action, is_doubtful: false, replaces_open: false },
            rules,
            &meta,
            1,
        )
    };
    assert_eq!(way_of(Some(NodeId(3)), EXCLUSIVE), Route::Defer);
    assert_eq!(way_of(Some(NodeId(3)), full), NOW);
    assert_eq!(way_of(None, full), Route::Now(Needs::Names));
}

#[test]
fn pending_work_never_rests_on_another_users_pending_rights() {
    let written = file(Pending { writers: vec![user(2)], ..Pending::default() });
    assert_eq!(way(&Request::Attributes(AttrChange::of_mode(0o600)), EXCLUSIVE, &written, 1), NOW);
    let unsent = Unsent { mode: true, times: false };
    let widened = file(Pending { unsent, mode_by: Some(user(1)), ..Pending::default() });
    assert_eq!(way(&WRITE, EXCLUSIVE, &widened, 2), Route::FlushFirst);
    assert_eq!(way(&WRITE, EXCLUSIVE, &widened, 1), Route::Defer);
}

#[test]
fn change_that_a_volume_has_not_shown_to_take_goes_to_it_at_once() {
    let dir = file(Pending::default());
    let inode =
        Inode { meta: &dir, is_dirty: false, is_used_by_others: false, needs_origin: false };
    let way = |name: &str, abilities| {
        let request = Request::Make { name: name.as_ref(), what: &NewNode::FILE, mode: 0o600 };
        route(&request, EXCLUSIVE, abilities, inode, &user(1))
    };
    let plain = Abilities { features: Features::empty(), ..ABLE };
    assert_eq!(way("log", plain), Route::Defer);
    assert_eq!(way("12:30", ABLE), Route::Defer);
    assert_eq!(way("12:30", plain), Route::Now(Needs::Names));
    assert_eq!(way("log", Abilities { name_max: 2, ..ABLE }), Route::Now(Needs::Names));
    assert_eq!(route(&Request::Resize(1 << 32), EXCLUSIVE, plain, inode, &user(1)), NOW);
}

#[test]
fn hole_past_the_end_is_left_to_the_origin() {
    let mut meta = file(Pending::default());
    meta.attr.size = 100;
    let punch = |range| Request::Allocate { range, mode: PUNCH_HOLE };
    assert_eq!(way(&punch(99..200), EXCLUSIVE, &meta, 1), Route::Defer);
    assert_eq!(way(&punch(100..200), EXCLUSIVE, &meta, 1), NOW);
}
