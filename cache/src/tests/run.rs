//! Random steps on the engine and on a plain directory, which must agree, through drains, mode
//! switches, restarts, outside changes and crashes.

use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use fcache_policy::PolicyKind;
use rustix::io::Errno;
use rustix::time::{ClockId, clock_gettime};

use super::kernel::take_as;
use super::past::Past;
use super::plain::Plain;
use super::rig::{NEVER, Rig, wait_until};
use super::step::{SLOTS, Snapshot, Step, assert_same, assert_same_bytes};
use super::users::{User, with_rights};
use crate::options::{Amount, JournalMode, Mode, Options, Verify};
use crate::origin::{Call, Verdict};
use crate::types::{Kind, Result, Time};

const MODES: [Mode; 4] = [Mode::Writethrough, Mode::Writearound, Mode::Writeback, Mode::Cleaner];
const DELAYS: [Duration; 4] = [Duration::ZERO, Duration::from_millis(5), NEVER, NEVER];

pub struct Run {
    pub rng: Rng,
    pub rig: Rig,
    pub model: Plain,
    /// The model as the last step left it.
    pub tree: Snapshot,
    past: Past,
    home_mode: Mode,
    /// If not, root does everything.
    pub has_users: bool,
    has_rules: bool,
    openers: [User; SLOTS],
    pub trace: Vec<String>,
}

impl Drop for Run {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.trace.join("\n"));
        }
    }
}

/// A change within one tick of the origin's clock would leave the same times behind.
pub fn let_the_clock_tick() {
    let then = Time::now();
    wait_until("the clock has ticked", || {
        let now = clock_gettime(ClockId::RealtimeCoarse);
        Time { secs: now.tv_sec, nanos: now.tv_nsec as u32 } > then
    });
}

/// Lets steps overtake write-back at any of its calls.
fn dawdle(_: Call, _: &Path) -> Verdict {
    if std::thread::current().name() == Some("writeback") && fastrand::u8(..3) == 0 {
        std::thread::sleep(Duration::from_micros(fastrand::u64(..2000)));
    }
    Verdict::Pass
}

impl Run {
    pub fn new(seed: u64, mut options: Options, has_users: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        let is_ordered = options.journal == JournalMode::Data;
        options.size = rng.choice([128 << 10, 512 << 10, 4 << 20]).map(Amount::Bytes);
        options.block_size = rng.choice([4 << 10, 16 << 10, 64 << 10]);
        options.assoc = rng.choice([2, 512]);
        // The store rounds the first up to the smallest that it can work with.
        options.journal_size =
            rng.choice([1, 128 << 10, if is_ordered { 1 << 20 } else { 512 << 10 }]);
        options.policy = rng.choice(PolicyKind::ALL).unwrap();
        options.verify = rng.choice([Verify::First, Verify::Always, Verify::Never]).unwrap();
        options.ttl = rng.choice([Duration::ZERO, Duration::MAX]).unwrap();
        options.writeback_delay = rng.choice(DELAYS).unwrap();
        options.dirty_percent = rng.choice([20, 100]).unwrap();
        options.gc_percent = rng.choice([0, 10, 70]).unwrap();
        let (home_mode, trace) = (options.mode, vec![format!("seed {seed}: {options:?}")]);
        let mut rig = Rig::new(options);
        if seed % 2 == 1 {
            // Each checkpoint then takes all idle directories out of memory.
            rig.limits.nodes = 0;
        }
        // Writes that go straight to such an origin come in bursts.
        rig.is_remote = home_mode != Mode::Writeback && seed % 4 < 2;
        let model = Plain::new(rig.folder.path().join("model"));
        std::fs::create_dir(&model.root).unwrap();
        if has_users {
            let open = Step::Chmod("".into(), rng.choice([0o777, 0o777, 0o1777, 0o2777]).unwrap());
            for root in [&rig.origin, &model.root] {
                Plain::new(root.clone()).take(&open).unwrap();
            }
        }
        if rng.bool() {
            rig.script = Arc::new(dawdle);
        }
        rig.start().unwrap();
        let (tree, past) = Default::default();
        let openers = [User::Root; SLOTS];
        let mut run = Self {
            rng,
            rig,
            model,
            tree,
            past,
            home_mode,
            has_users,
            has_rules: false,
            openers,
            trace,
        };
        run.note();
        run
    }

    /// Leaves a tree on the origin, and an engine that holds back what it may.
    pub fn prepare(&mut self) {
        for _ in 0..self.rng.u8(..30) {
            self.take_any().unwrap();
        }
        self.close_all().and_then(|()| self.drain()).unwrap();
        (self.rig.options.writeback_delay, self.rig.options.dirty_percent) = (NEVER, 100);
        self.restart().unwrap();
    }

    pub fn origin(&self) -> Snapshot {
        Plain::new(self.rig.origin.clone()).snapshot()
    }

    /// The origin at one moment, while write-back may be at work.
    pub fn origin_now(&self) -> Snapshot {
        Plain::new(self.rig.origin.clone()).steady_snapshot()
    }

    pub fn note(&mut self) {
        self.tree = self.model.snapshot();
        self.past.note(&self.model.root, &self.tree);
    }

    /// A result, unless the engine died before it could be passed on.
    pub fn alive<T>(&self, result: Result<T>) -> Option<T> {
        (!self.rig.disk.is_killed()).then(|| result.unwrap())
    }

    /// One thing happens. `None` if the engine died meanwhile.
    pub fn round(&mut self) -> Option<()> {
        let takes_outside_changes = self.takes_outside_changes();
        // A write that the journal cannot take goes to the origin, and meets no conflict.
        let has_roomy_journal = self.rig.options.journal_size > Some(1);
        match self.rng.u16(..500) {
            0..4 => self.drain()?,
            4..8 => self.compare(true)?,
            8..16 => self.compare(false)?,
            16..22 => self.switch()?,
            22..26 => self.restart()?,
            26..32 if takes_outside_changes => self.change_outside()?,
            32..34 if takes_outside_changes && has_roomy_journal => self.conflict()?,
            34..70 => {
                self.trace.push("upkeep".into());
                self.rig.engine().journal().request_checkpoint();
            }
            70..72 => {
                self.trace.push("the cache's disk is full for ten steps".into());
                self.rig.disk.fail_writes(Some(Errno::NOSPC));
                let survived = (0..10).try_for_each(|_| self.take_any());
                self.rig.disk.fail_writes(None);
                survived?;
            }
            _ => self.take_any()?,
        }
        Some(())
    }

    /// A step, and who takes it.
    pub fn draw(&mut self) -> (User, Step) {
        let is_open = |slot: usize| self.model.files[slot].is_some();
        let draw = || Step::draw(&mut self.rng, &self.tree, is_open);
        let step = std::iter::repeat_with(draw).flatten().next().unwrap();
        if !self.has_users {
            return (User::Root, step);
        }
        let step = with_rights(&mut self.rng, &self.tree, step);
        let opener = step.slot().filter(|_| step.path().is_none()).map(|slot| self.openers[slot]);
        (opener.unwrap_or_else(|| User::draw(&mut self.rng, &self.tree, &step)), step)
    }

    pub fn take_any(&mut self) -> Option<()> {
        let (user, step) = self.draw();
        self.take(user, step)
    }

    /// If the engine dies in the step, the model has taken it, but `tree` and `past` do not know.
    pub fn take(&mut self, user: User, step: Step) -> Option<()> {
        self.take_typed(user, step.clone(), &step)
    }

    /// The same, with names that the engine gets in another spelling.
    pub fn take_typed(&mut self, user: User, step: Step, typed: &Step) -> Option<()> {
        let wanted = self.model.take_as(user, &step);
        self.trace.push(format!("{user:?}: {}: {:?}", step.describe(), wanted.as_ref().err()));
        let got = take_as(&mut self.rig, user, typed);
        step.slot().inspect(|slot| self.openers[*slot] = user);
        if let Step::Write { slot, .. } | Step::Truncate(slot, _) | Step::Punch { slot, .. } = step
            && let Some(meta) = self.model.file(slot).metadata().ok().filter(|m| m.nlink() == 0)
        {
            let mut bytes = vec![0; meta.len() as usize];
            self.model.file(slot).read_exact_at(&mut bytes, 0).unwrap();
            self.past.note_nameless(meta.ino(), meta.mode() as u16 & 0o7777, bytes);
        }
        self.check_health()?;
        assert_eq!(got.as_ref().err(), wanted.as_ref().err(), "the errno of the last step");
        if wanted.is_err() {
            return Some(());
        }
        assert_same_bytes("the read", &got.unwrap_or_default(), &wanted.unwrap_or_default());
        match step {
            Step::Read { .. } | Step::Open(..) | Step::Close(_) => {}
            Step::Sync(slot) => {
                let meta = self.model.file(slot).metadata().unwrap();
                (meta.nlink() > 0).then(|| self.past.confirm(meta.ino()));
                if self.has_rules {
                    self.check_synced(slot)?;
                }
            }
            Step::SyncDirectory(path) => self.past.confirm(self.tree[&path].inode),
            _ => self.note(),
        }
        Some(())
    }

    pub fn compare(&mut self, reads_files: bool) -> Option<()> {
        self.trace.push(format!("compare, reading files: {reads_files}"));
        let (shown, mut wanted) =
            (self.alive(self.rig.snapshot(reads_files))?, self.model.snapshot());
        let unread =
            wanted.values_mut().filter(|seen| seen.item.kind == Kind::File && !reads_files);
        unread.for_each(|seen| seen.item.bytes.fill(0));
        assert_same("the mount", &shown, &wanted);
        Some(())
    }

    pub fn drain(&mut self) -> Option<()> {
        self.trace.push("drain".into());
        let shown = self.rng.bool().then(|| self.rig.snapshot(false)).transpose();
        let shown = self.alive(shown)?;
        let drained = self.rig.drain();
        self.check_health()?;
        self.alive(drained)?;
        self.past.confirm_all();
        let origin = self.origin();
        assert_same("the origin", &origin, &self.tree);
        for (path, seen) in shown.iter().flatten().filter(|(_, seen)| seen.item.kind == Kind::File)
        {
            assert_eq!(origin[path].mtime, seen.mtime, "the mtime of {path:?} on the origin");
        }
        self.check_health()
    }

    pub fn check_health(&self) -> Option<()> {
        let is_bypassed = self.rig.engine().journal().is_bypassed();
        let rejected = self.rig.engine().rejected(Path::new(""));
        let troubles = self.rig.counts(["conflicts", "writeback_errors"]);
        self.alive(Ok(()))?;
        assert!(!is_bypassed, "the cache is bypassed");
        assert!(rejected.is_empty(), "{rejected:?}");
        assert_eq!(troubles, [0, 0], "conflicts and errors of write-back");
        Some(())
    }

    fn switch(&mut self) -> Option<()> {
        let (options, rng) = (&mut self.rig.options, &mut self.rng);
        options.mode = if rng.u8(..3) > 0 { self.home_mode } else { rng.choice(MODES)? };
        options.writeback_delay = rng.choice(DELAYS)?;
        self.trace.push(format!("switch to {} after {:?}", options.mode, options.writeback_delay));
        self.alive(self.rig.engine().set_options(self.rig.options.clone()))?;
        if self.has_rules && self.rng.bool() { self.draw_rules() } else { Some(()) }
    }

    /// Sets new rules, and has later switches do so too.
    pub fn draw_rules(&mut self) -> Option<()> {
        let has_ttl = !self.takes_outside_changes();
        let rules = super::rules::draw(&mut self.rng, has_ttl);
        self.trace.push(format!("rules: {:?}", rules.source()?.1));
        (self.rig.rules, self.has_rules) = (rules.clone(), true);
        self.alive(self.rig.engine().reconfigure(self.rig.options.clone(), Some(rules)))
    }

    fn takes_outside_changes(&self) -> bool {
        !self.rig.options.exclusive && self.rig.options.ttl.is_zero()
    }

    pub fn close_all(&mut self) -> Option<()> {
        let open: Vec<_> = (0..SLOTS).filter(|slot| self.model.files[*slot].is_some()).collect();
        open.into_iter().try_for_each(|slot| self.take(self.openers[slot], Step::Close(slot)))
    }

    pub fn restart(&mut self) -> Option<()> {
        self.close_all()?;
        self.check_health()?;
        self.trace.push("restart".into());
        let stopped = self.rig.stop();
        self.alive(stopped)?;
        self.past.confirm_all();
        self.maybe_delete_index();
        let started = self.rig.start();
        (!self.rig.disk.is_killed()).then(|| started.unwrap())
    }

    fn maybe_delete_index(&mut self) {
        if self.rng.u8(..5) == 0 {
            self.trace.push("delete the index".into());
            let index = self.rig.layout().cache.join("fcache-store/index");
            std::fs::remove_dir_all(&index).unwrap_or_else(|_| assert!(!index.exists()));
        }
    }

    /// Someone else changes a drained origin. Files stay open unless names change.
    fn change_outside(&mut self) -> Option<()> {
        let moves_names = self.rng.bool();
        if moves_names {
            self.close_all()?;
        }
        self.drain()?;
        let_the_clock_tick();
        let mut origin = Plain::new(self.rig.origin.clone());
        let mut model = Plain::new(self.model.root.clone());
        for _ in 0..12 {
            let step = Step::draw(&mut self.rng, &self.tree, |slot| model.files[slot].is_some());
            let removes = |step: &Step| matches!(step, Step::Unlink(_) | Step::Rename(..));
            let Some(step) = step.filter(|step| moves_names || !removes(step)) else { continue };
            // A handle that outlives its user's rights would have to be refused a miss.
            let changes_rights = matches!(step, Step::Chmod(..));
            if self.has_users && changes_rights && !moves_names {
                continue;
            }
            let step = if self.has_users && moves_names {
                with_rights(&mut self.rng, &self.tree, step)
            } else {
                step
            };
            self.trace.push(format!("outside: {}", step.describe()));
            assert_eq!(origin.take(&step), model.take(&step));
            self.note();
        }
        self.past.confirm_all();
        Some(())
    }

    /// Someone else changes a file while it is dirty: theirs stays, and ours is saved beside it.
    fn conflict(&mut self) -> Option<()> {
        self.close_all()?;
        self.drain()?;
        let files = self.tree.iter().filter(|(_, seen)| seen.item.kind == Kind::File);
        let files: Vec<_> = files.filter(|(_, seen)| seen.item.nlink == 1).collect();
        let Some((path, seen)) = self.rng.choice(files) else { return Some(()) };
        let (path, mut ours) = (path.clone(), seen.item.bytes.clone());
        let (offset, len, seed) = (self.rng.u64(..20_000), self.rng.u64(1..9000), 1000);
        self.trace.push(format!("conflict in {path:?}, {len} bytes at {offset}"));

        // The crash that may be due would fall outside what the model describes.
        self.rig.disk.kill_after(u64::MAX);
        let usual = (self.rig.options.clone(), std::mem::take(&mut self.rig.rules));
        (self.rig.options.mode, self.rig.options.writeback_delay) = (Mode::Writeback, NEVER);
        self.rig.options.dirty_percent = 100;
        self.restart()?;
        // Pins would leave the write no room, and their refresh would find the conflict early.
        let names = self.rig.engine().names();
        wait_until("the pins have gone", || {
            names.pins(|pins| pins.is_empty() && pins.applied().is_some())
        });
        let open = Step::Open(0, path.clone());
        let write = |seed| Step::Write { slot: 0, offset: Some(offset), len, seed };
        let edit = |seed| [open.clone(), write(seed), Step::Sync(0), Step::Close(0)];
        edit(seed).iter().for_each(|step| drop(self.rig.take(step).unwrap()));
        let range = offset as usize..(offset + len) as usize;
        ours.resize(ours.len().max(range.end), 0);
        ours[range.clone()].copy_from_slice(&super::step::pattern(seed, len));
        let_the_clock_tick();
        let mut origin = Plain::new(self.rig.origin.clone());
        edit(seed + 1).iter().for_each(|step| assert_eq!(origin.take(step), self.model.take(step)));
        if self.rng.bool() {
            self.rig.crash(self.rng.bool().then(|| self.rng.u64(..)));
            self.rig.start().unwrap();
        }
        self.rig.drain().unwrap();

        assert_eq!(self.rig.count("conflicts"), 1);
        let found = origin.snapshot().into_iter().find(|(name, _)| !self.tree.contains_key(name));
        let (copy, seen) = found.expect("a conflict copy");
        let (name, saved) = (copy.to_str().unwrap(), seen.item.bytes);
        assert!(name.starts_with(&format!("{}.fcache-conflict-", path.display())), "{name}");
        if name.ends_with(".partial") {
            let lacking = (0..saved.len()).filter(|at| saved[*at] == 0 && !range.contains(at));
            lacking.for_each(|at| ours[at] = 0);
        }
        assert_same_bytes(name, &saved, &ours);
        let tree = origin.snapshot();
        let gains = |user: &User| user.may_read(&tree, &copy) && !user.may_read(&tree, &path);
        assert_eq!(User::ALL.into_iter().find(gains), None, "a new reader, of {name}");
        self.rig.take(&Step::Unlink(copy)).unwrap();
        let dir = self.model.root.join(path.parent().unwrap());
        std::fs::File::open(dir).unwrap().set_modified(std::time::SystemTime::now()).unwrap();
        self.note();
        (self.rig.options, self.rig.rules) = usual;
        self.rig.stop().unwrap();
        self.past.confirm_all();
        self.rig.start().unwrap();
        Some(())
    }

    /// Crashes, perhaps again during recovery, checks what is left, and goes on from that.
    pub fn crash(&mut self) {
        let mut has_cut_power = false;
        loop {
            let power_cut = self.rng.bool().then(|| self.rng.u64(..));
            has_cut_power |= power_cut.is_some();
            self.trace.push(format!("crash, power cut: {power_cut:?}"));
            self.rig.crash(power_cut);
            self.maybe_delete_index();
            if self.rng.u8(..4) > 0 {
                break self.rig.start().unwrap();
            }
            self.rig.disk.kill_after(self.rng.u64(..40));
            let started = self.rig.start();
            assert!(started.is_ok() || self.rig.disk.is_killed(), "{started:?}");
        }
        if !has_cut_power {
            self.past.confirm_all();
        }
        let names = |tree: &Snapshot| tree.keys().cloned().collect::<Vec<_>>();
        let before = names(&self.tree);
        self.note();
        let (left, root) = (self.rig.snapshot(true).unwrap(), Path::new(""));
        if !(has_cut_power && self.rig.options.exclusive) {
            let (left, after) = (names(&left), names(&self.tree));
            assert!(left == before || left == after, "{left:?} is not {before:?} or {after:?}");
        }
        if let Err(reason) = self.past.explain(&left, root, self.tree[root].inode) {
            panic!("after the crash, {reason}");
        }
        self.model.become_like(&left);
        self.past = Past::default();
        self.note();
        assert_same("the recovered mount", &left, &self.tree);
    }
}
