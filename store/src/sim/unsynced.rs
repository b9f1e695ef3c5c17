//! What a power cut can take back.
//!
//! Changes go to the real files at once, and what they replaced is kept here until it is synced.
//! A cut leaves each sector, each length and each name in some state that it had since then.

use crate::disk::{Disk, RealDisk};
use crate::error::IoResult;
use fastrand::Rng;
use rustix::fs::{SeekFrom, seek};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

const SECTOR: u64 = 512;

/// Bytes at an offset.
type Piece = (u64, Vec<u8>);

#[derive(Default)]
pub struct Unsynced {
    files: BTreeMap<PathBuf, History>,
    names: Vec<(PathBuf, NameChange)>,
}

/// What a file's unsynced changes replaced, oldest first.
#[derive(Default)]
struct History {
    sectors: Vec<Piece>,
    lengths: Vec<u64>,
}

enum NameChange {
    Created,
    RemovedFolder,
    RemovedFile { pieces: Vec<Piece>, len: u64, history: History },
    Replaced { from: PathBuf, removal: Box<NameChange> },
}

fn read_sectors(file: &File, range: Range<u64>) -> io::Result<Piece> {
    let start = range.start / SECTOR * SECTOR;
    let mut bytes = vec![0; (range.end.next_multiple_of(SECTOR) - start) as usize];
    let present = file.metadata()?.len().saturating_sub(start);
    let present = bytes.len().min(present as usize);
    file.read_exact_at(&mut bytes[..present], start)?;
    Ok((start, bytes))
}

/// The parts of a range that are not holes.
fn read_data(file: &File, mut range: Range<u64>) -> io::Result<Vec<Piece>> {
    let mut pieces = Vec::new();
    while let Ok(start) = seek(file, SeekFrom::Data(range.start))
        && start < range.end
    {
        range.start = seek(file, SeekFrom::Hole(start))?.min(range.end);
        pieces.push(read_sectors(file, start..range.start)?);
    }
    Ok(pieces)
}

/// A toss that says whether one change is lost. Some cuts lose all, some none, most a mix.
fn draw_losses(rng: &mut Rng) -> impl FnMut() -> bool + use<> {
    let percent = [0, 10, 50, 100, 100][rng.usize(..5)];
    let mut rng = rng.fork();
    move || rng.u8(..100) < percent
}

impl History {
    fn undo_some(self, file: &File, rng: &mut Rng) -> io::Result<()> {
        let mut is_lost = draw_losses(rng);
        let mut len = file.metadata()?.len();
        for (start, bytes) in self.sectors.into_iter().rev() {
            let offsets = (start..).step_by(SECTOR as usize);
            for (offset, sector) in offsets.zip(bytes.chunks(SECTOR as usize)) {
                if is_lost() {
                    file.write_all_at(sector, offset)?;
                }
            }
        }
        for earlier in self.lengths.into_iter().rev() {
            if is_lost() {
                len = earlier;
            }
        }
        file.set_len(len)
    }
}

impl Unsynced {
    pub fn before_write(&mut self, path: &Path, file: &File, range: Range<u64>) -> io::Result<()> {
        self.remember(path, file, vec![read_sectors(file, range)?])
    }

    /// Before a punch or a change of length.
    pub fn before_erase(&mut self, path: &Path, file: &File, range: Range<u64>) -> io::Result<()> {
        self.remember(path, file, read_data(file, range)?)
    }

    fn remember(&mut self, path: &Path, file: &File, pieces: Vec<Piece>) -> io::Result<()> {
        let stat = file.metadata()?;
        if stat.nlink() > 0 {
            let history = self.files.entry(path.to_owned()).or_default();
            history.sectors.extend(pieces);
            history.lengths.push(stat.len());
        }
        Ok(())
    }

    pub fn created(&mut self, path: &Path) {
        self.files.remove(path);
        self.names.push((path.to_owned(), NameChange::Created));
    }

    pub fn removed_folder(&mut self, path: &Path) {
        self.names.push((path.into(), NameChange::RemovedFolder));
    }

    pub fn before_remove(&mut self, path: &Path) -> io::Result<()> {
        let removal = self.removal(path)?;
        self.names.push((path.to_owned(), removal));
        Ok(())
    }

    pub fn before_replace(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        let removal = Box::new(self.removal(to)?);
        if let Some(history) = self.files.remove(from) {
            self.files.insert(to.to_owned(), history);
        }
        self.names.push((to.to_owned(), NameChange::Replaced { from: from.to_owned(), removal }));
        Ok(())
    }

    fn removal(&mut self, path: &Path) -> io::Result<NameChange> {
        let file = File::open(path)?;
        Ok(NameChange::RemovedFile {
            pieces: read_data(&file, 0..u64::MAX)?,
            len: file.metadata()?.len(),
            history: self.files.remove(path).unwrap_or_default(),
        })
    }

    pub fn synced_file(&mut self, path: &Path, file: &File) -> io::Result<()> {
        if file.metadata()?.nlink() > 0 {
            self.files.remove(path);
        }
        Ok(())
    }

    pub fn synced_folder(&mut self, folder: &Path) {
        self.names.retain(|(path, _)| path.parent() != Some(folder));
    }

    pub fn cut_power(self, rng: &mut Rng) -> io::Result<()> {
        for (path, history) in self.files {
            if let Some(file) = RealDisk.open(&path, false).if_present()? {
                history.undo_some(file.descriptor(), rng)?;
            }
        }
        let mut is_lost = draw_losses(rng);
        for (path, change) in self.names.into_iter().rev() {
            if is_lost() {
                change.undo(&path, rng).if_present()?;
            }
        }
        Ok(())
    }
}

impl NameChange {
    fn undo(self, path: &Path, rng: &mut Rng) -> io::Result<()> {
        match self {
            Self::Created if path.is_dir() => fs::remove_dir_all(path),
            Self::Created => fs::remove_file(path),
            Self::Replaced { from, removal } => {
                fs::rename(path, from)?;
                removal.undo(path, rng)
            }
            _ if path.exists() => Ok(()),
            Self::RemovedFolder => RealDisk.make_folder(path),
            Self::RemovedFile { pieces, len, history } => {
                let file = RealDisk.open(path, true)?;
                for (offset, bytes) in pieces {
                    file.write(offset, &bytes)?;
                }
                file.set_len(len)?;
                history.undo_some(file.descriptor(), rng)
            }
        }
    }
}

/// A copy of sled's folder, whose single writes cannot be seen from here.
#[derive(Default)]
pub struct Image(Vec<(PathBuf, Vec<u8>)>);

impl Image {
    pub fn of(folder: &Path) -> Self {
        // sled's threads may remove a file meanwhile, as they might just before a real crash.
        let files = crate::index::files(folder).unwrap_or_default().into_iter();
        let read = |path: PathBuf| fs::read(&path).ok().map(|bytes| (path, bytes));
        Self(files.filter_map(read).collect())
    }

    /// Puts the folder back as it was, unless it has been deleted.
    pub fn restore(&self, folder: &Path) -> io::Result<()> {
        if !folder.is_dir() {
            return Ok(());
        }
        fs::remove_dir_all(folder)?;
        for (path, bytes) in &self.0 {
            fs::create_dir_all(path.parent().unwrap_or(folder))?;
            fs::write(path, bytes)?;
        }
        Ok(())
    }
}
