//! Random steps on an origin with quirks. What that refuses must fail at the call, what it takes
//! for one name must be one file, and nothing may be rejected.

use std::ffi::OsStr;
use std::path::PathBuf;

use super::quirks::Quirks;
use super::run::Run;
use super::step::Step;
use crate::options::Options;
use crate::origin::Call;

pub fn run(seed: u64, options: Options) {
    let mut run = Run::new(seed, options, false);
    let quirks = Quirks::draw(&mut run.rng, &run.rig.origin);
    run.trace.push(format!("{quirks:?}"));
    run.rig.quirks = Some(quirks.clone());
    run.restart().unwrap();
    for _ in 0..run.rng.u8(20..80) {
        match run.rng.u8(..40) {
            0 => run.drain(),
            1 => run.compare(true),
            2 => run.restart(),
            _ => take(&mut run, &quirks),
        }
        .unwrap();
    }
    run.compare(true).and_then(|()| run.close_all()).and_then(|()| run.drain()).unwrap();
}

fn take(run: &mut Run, quirks: &Quirks) -> Option<()> {
    let (user, mut step) = run.draw();
    let (rng, tree) = (&mut run.rng, &run.tree);
    for path in step.paths_mut().into_iter().filter(|path| !tree.contains_key(*path)) {
        let name = format!("{}{}", path.file_name()?.display(), rng.choice(["", "", "", ":"])?);
        path.set_file_name(if rng.bool() { name.to_uppercase() } else { name });
        let is_same =
            |own: &&PathBuf| quirks.folds_case && own.as_os_str().eq_ignore_ascii_case(&*path);
        *path = tree.keys().find(is_same).unwrap_or(path).clone();
    }
    let mut typed = step.clone();
    for path in typed.paths_mut().into_iter().filter(|_| quirks.folds_case) {
        let is_new = !tree.contains_key(path);
        let mut respell = |name: &OsStr| {
            if rng.bool() { name.to_ascii_uppercase() } else { name.to_ascii_lowercase() }
        };
        let respelled: PathBuf = path.iter().map(&mut respell).collect();
        *path = if is_new { respelled.with_file_name(path.file_name()?) } else { respelled };
    }
    let inode = |path| tree.get(path).map(|seen| seen.inode);
    let refusal = match &step {
        // The kernel settles these by itself.
        Step::Rename(from, to, _)
            if from.starts_with(to) || to.starts_with(from) || inode(from) == inode(to) =>
        {
            return Some(());
        }
        Step::Rename(from, to, _) => {
            quirks.refusal(Call::Rename, from).or(quirks.refusal_of_move(from, to))
        }
        Step::Link(from, to) => quirks.refusal_of_move(from, to),
        Step::Create(_, path) | Step::MakeDirectory(path) | Step::Symlink(path, _) => {
            quirks.refusal(Call::Make, path)
        }
        _ => None,
    };
    run.trace.push(format!("typed as {}, refusal: {refusal:?}", typed.describe()));
    if refusal.is_none() {
        return run.take_typed(user, step, &typed);
    }
    assert!(run.rig.take(&typed).is_err(), "accepted what the origin refuses");
    run.check_health()
}
