//! The calls of the simulated disk, and the faults that they can meet.

use super::unsynced::{Image, Unsynced};
use crate::disk::{Disk, DiskFile, IndexChange, RealDisk};
use crate::superblock::random_id;
use crate::units::PAGE;
use parking_lot::{Mutex, MutexGuard};
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub struct SimDisk(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    killed: bool,
    calls_left: Option<u64>,
    write_error: Option<Errno>,
    boot: u64,
    unsynced: Unsynced,
    /// Every rename so far, by which open files learn their present names.
    renames: Vec<(PathBuf, PathBuf)>,
    indexes: BTreeMap<PathBuf, IndexImages>,
}

#[derive(Default)]
struct IndexImages {
    synced: Image,
    /// Dropping sled flushes it, which a killed process does not get to do.
    at_kill: Option<Image>,
}

#[derive(Clone, Copy, PartialEq)]
enum Room {
    Needed,
    NotNeeded,
}

impl State {
    fn kill(&mut self) {
        if !std::mem::replace(&mut self.killed, true) {
            for (folder, images) in &mut self.indexes {
                images.at_kill = Some(Image::of(folder));
            }
        }
    }

    fn require_alive(&self) -> io::Result<()> {
        if self.killed {
            return Err(Errno::IO.into());
        }
        Ok(())
    }

    /// Counts a call that changes something, and says whether it may go ahead.
    fn admit(&mut self, room: Room) -> io::Result<()> {
        match &mut self.calls_left {
            Some(0) => self.kill(),
            Some(left) => *left -= 1,
            None => {}
        }
        self.require_alive()?;
        match self.write_error {
            Some(Errno::NOSPC | Errno::DQUOT) if room == Room::NotNeeded => Ok(()),
            Some(errno) => Err(errno.into()),
            None => Ok(()),
        }
    }
}

fn admitted(state: &Mutex<State>, room: Room) -> io::Result<MutexGuard<'_, State>> {
    let mut state = state.lock();
    state.admit(room)?;
    Ok(state)
}

impl SimDisk {
    pub fn new() -> Arc<SimDisk> {
        Arc::new(Self(Arc::new(Mutex::new(State { boot: random_id(), ..State::default() }))))
    }

    /// From now on every call fails with EIO and changes nothing.
    pub fn kill(&self) {
        self.0.lock().kill();
    }

    /// Lets this many more changes and syncs through, and dies in the next one.
    /// If that is a write, half of its pages are written.
    pub fn kill_after(&self, calls: u64) {
        self.0.lock().calls_left = Some(calls);
    }

    pub fn is_killed(&self) -> bool {
        self.0.lock().killed
    }

    /// Brings the disk back, once the store is dropped. With a seed, the power was cut too.
    ///
    /// # Panics
    /// If the real directories cannot be changed.
    pub fn revive(&self, power_cut: Option<u64>) {
        let state = &mut *self.0.lock();
        (state.killed, state.calls_left) = (false, None);
        let mut rng = power_cut.map(fastrand::Rng::with_seed);
        for (folder, images) in &mut state.indexes {
            let at_kill = images.at_kill.take();
            let lost = rng.as_mut().is_some_and(fastrand::Rng::bool);
            if let Some(image) = lost.then_some(&images.synced).or(at_kill.as_ref()) {
                image.restore(folder).expect("restore the index");
            }
        }
        if let Some(rng) = &mut rng {
            state.boot = random_id();
            state.indexes.clear();
            let unsynced = std::mem::take(&mut state.unsynced);
            unsynced.cut_power(rng).expect("undo unsynced changes");
        }
    }

    /// Makes changes and syncs fail, or work again. ENOSPC and EDQUOT act as on a real disk:
    /// overwrites, removals and syncs still work.
    pub fn fail_writes(&self, errno: Option<Errno>) {
        self.0.lock().write_error = errno;
    }
}

impl Disk for SimDisk {
    fn open(&self, path: &Path, create: bool) -> io::Result<Box<dyn DiskFile>> {
        let mut state = self.0.lock();
        state.require_alive()?;
        let creates = create && !path.exists();
        if creates {
            state.admit(Room::Needed)?;
        }
        let real = RealDisk.open(path, create)?;
        if creates {
            state.unsynced.created(path);
        }
        let (opened_as, renames_before) = (path.to_owned(), state.renames.len());
        Ok(Box::new(SimFile { real, opened_as, renames_before, state: self.0.clone() }))
    }

    fn make_folder(&self, path: &Path) -> io::Result<()> {
        let mut state = admitted(&self.0, Room::Needed)?;
        RealDisk.make_folder(path)?;
        state.unsynced.created(path);
        Ok(())
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        let mut state = admitted(&self.0, Room::NotNeeded)?;
        state.unsynced.before_remove(path)?;
        RealDisk.remove_file(path)
    }

    fn remove_folder(&self, path: &Path) -> io::Result<()> {
        let mut state = admitted(&self.0, Room::NotNeeded)?;
        RealDisk.remove_folder(path)?;
        state.unsynced.removed_folder(path);
        Ok(())
    }

    fn replace_file(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = admitted(&self.0, Room::NotNeeded)?;
        state.unsynced.before_replace(from, to)?;
        state.renames.push((from.to_owned(), to.to_owned()));
        RealDisk.replace_file(from, to)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<OsString>> {
        self.0.lock().require_alive()?;
        RealDisk.list(folder)
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        let mut state = admitted(&self.0, Room::NotNeeded)?;
        state.unsynced.synced_folder(path);
        Ok(())
    }

    fn sync_filesystem(&self, _: &Path) -> io::Result<()> {
        admitted(&self.0, Room::NotNeeded)?.unsynced = Unsynced::default();
        Ok(())
    }

    fn continuity(&self, _: &Path) -> Option<String> {
        Some(self.0.lock().boot.to_string())
    }

    fn allow_index(&self, change: IndexChange) -> io::Result<()> {
        self.0.lock().admit(match change {
            IndexChange::Write => Room::Needed,
            IndexChange::Remove => Room::NotNeeded,
        })
    }

    fn sync_index(&self, folder: &Path, _: &[PathBuf]) -> io::Result<()> {
        let mut state = admitted(&self.0, Room::NotNeeded)?;
        state.indexes.entry(folder.to_owned()).or_default().synced = Image::of(folder);
        Ok(())
    }
}

struct SimFile {
    real: Box<dyn DiskFile>,
    opened_as: PathBuf,
    renames_before: usize,
    state: Arc<Mutex<State>>,
}

impl SimFile {
    fn path(&self, state: &State) -> PathBuf {
        let renames = state.renames[self.renames_before..].iter();
        renames
            .fold(&self.opened_as, |path, (from, to)| if path == from { to } else { path })
            .clone()
    }

    fn apply(&self, state: &mut State, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (file, range) = (self.descriptor(), offset..offset + bytes.len() as u64);
        state.unsynced.before_write(&self.path(state), file, range)?;
        self.real.write(offset, bytes)
    }

    fn erase(&self, range: Range<u64>, erase: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let state = &mut *admitted(&self.state, Room::NotNeeded)?;
        state.unsynced.before_erase(&self.path(state), self.descriptor(), range)?;
        erase()
    }
}

impl DiskFile for SimFile {
    fn read(&self, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        self.state.lock().require_alive()?;
        self.real.read(offset, buf)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.state.lock();
        state.require_alive()?;
        let len = bytes.len() as u64;
        if state.calls_left == Some(0) {
            // The kernel looks for a fatal signal between pages.
            let done = ((offset + len / 2) / PAGE * PAGE).saturating_sub(offset);
            self.apply(&mut state, offset, &bytes[..done as usize])?;
        }
        let hole = seek(self.descriptor(), SeekFrom::Hole(offset));
        state.admit(match hole {
            Ok(hole) if hole >= offset + len => Room::NotNeeded,
            _ => Room::Needed,
        })?;
        self.apply(&mut state, offset, bytes)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.erase(len..u64::MAX, || self.real.set_len(len))
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        self.erase(range.clone(), || self.real.punch(range))
    }

    fn sync(&self) -> io::Result<()> {
        let state = &mut *admitted(&self.state, Room::NotNeeded)?;
        state.unsynced.synced_file(&self.path(state), self.descriptor())
    }

    fn descriptor(&self) -> &File {
        self.real.descriptor()
    }
}
