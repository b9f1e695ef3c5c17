//! Pending work below a directory that the mount shows open, and that the origin still has closed.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::Path;

use super::kernel::take_as;
use super::rig::{NEVER, Rig};
use super::step::{Step, pattern};
use super::users::User;
use crate::options::{Mode, Options};
use crate::pending::Needs;
use crate::types::{Caller, RenameMode};

/// Anyone may use `file`, `dir` and `dir/file`. Only Bob may pass `closed` to `closed/open`.
fn rig() -> Rig {
    let (mode, writeback_delay) = (Mode::Writeback, NEVER);
    let mut rig =
        Rig::new(Options { mode, writeback_delay, exclusive: true, ..Options::default() });
    let at = |path: &str| rig.origin.join(path);
    ["dir", "closed/open"].iter().for_each(|dir| fs::create_dir_all(at(dir)).unwrap());
    ["file", "dir/file"].iter().for_each(|file| fs::write(at(file), "").unwrap());
    for path in ["", "file", "dir", "dir/file", "closed/open"] {
        fs::set_permissions(at(path), PermissionsExt::from_mode(0o777)).unwrap();
    }
    fs::set_permissions(at("closed"), PermissionsExt::from_mode(0o700)).unwrap();
    chown(at("closed"), Some(User::Bob.uid()), None).unwrap();
    rig.start().unwrap();
    rig
}

/// Takes the steps, and then sends only what the file at `path` is known to wait for.
fn send_first(rig: &mut Rig, steps: &[(User, Step)], path: &str) {
    steps.iter().for_each(|(user, step)| drop(take_as(rig, *user, step).unwrap()));
    let node = rig.find(Path::new(path)).unwrap();
    rig.engine().pending().flush(&Caller::daemon(), &[node], Needs::Everything).unwrap();
    assert_eq!(rig.engine().rejected(Path::new("")).len(), 0);
}

#[test]
fn link_waits_for_the_rights_above_each_name_of_its_file() {
    let mut rig = rig();
    let steps = [
        (User::Bob, Step::Link("file".into(), "closed/open/file".into())),
        (User::Bob, Step::Unlink("file".into())),
        (User::Bob, Step::Chmod("closed".into(), 0o777)),
        (User::Ann, Step::Link("closed/open/file".into(), "new".into())),
    ];
    send_first(&mut rig, &steps, "new");
    assert!(rig.origin.join("new").exists());
}

#[test]
fn anothers_work_survives_a_move_below_a_directory_that_is_about_to_be_opened() {
    let moves = [("file", "file"), ("dir", "dir/file")];
    for ((moved, file), opens_first) in moves.into_iter().flat_map(|at| [(at, true), (at, false)]) {
        let mut rig = rig();
        let (to, path) = (format!("closed/open/{moved}"), format!("closed/open/{file}"));
        let mut steps = [
            (User::Ann, Step::Open(0, file.into())),
            (User::Ann, Step::Write { slot: 0, offset: Some(0), len: 100, seed: 1 }),
            (User::Ann, Step::Close(0)),
            (User::Bob, Step::Rename(moved.into(), to.clone().into(), RenameMode::Replace)),
            (User::Bob, Step::Chmod("closed".into(), 0o777)),
        ];
        if opens_first {
            steps.swap(3, 4);
        }
        send_first(&mut rig, &steps, &to);
        send_first(&mut rig, &[], &path);
        assert_eq!(fs::read(rig.origin.join(path)).unwrap(), pattern(1, 100));
    }
}
