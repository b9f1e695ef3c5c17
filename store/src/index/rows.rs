//! The rows as callers see them, whether sled is open, copied or discarded.

use super::database::{self, Database, Row};
use crate::disk::{Disk, IndexChange};
use crate::error::{IoResult, Result, StoreError, lacks_descriptors};
use crate::filesystem::Filesystem;
use crate::superblock::Superblock;
use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::fs;
use std::io;
use std::ops::{Bound, ControlFlow};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tempfile::TempDir;

/// A scan fetches few rows at first, since many scans stop early.
const FIRST_BATCH: usize = 4;
const LARGEST_BATCH: usize = 128;

/// What the rows on the disk must be, to be believed.
#[derive(Clone, Copy)]
pub(crate) enum Expect {
    /// Exactly those of a clean stop; with `None`, none are believed.
    Digest(Option<u64>),
    /// No older than the last sync.
    LastSync,
}

pub struct Index {
    disk: Arc<dyn Disk>,
    filesystem: Filesystem,
    folder: PathBuf,
    superblock: Arc<Superblock>,
    /// Keeps rows from changing under a compaction. Taken before `state`.
    changing: Mutex<()>,
    state: RwLock<State>,
}

enum State {
    Unopened(Expect),
    /// Read from a private copy; an error says why there are no rows.
    Copied {
        expect: Expect,
        database: io::Result<Database>,
        _copy: TempDir,
    },
    Open(Database),
    /// No rows and no folder. The next write tries to make one.
    Empty,
    Closed,
}

impl State {
    fn database(&self) -> Result<Option<&Database>> {
        match self {
            Self::Open(database) => Ok(Some(database)),
            Self::Copied { database, .. } => Ok(database.as_ref().ok()),
            Self::Unopened(_) | Self::Empty => Ok(None),
            Self::Closed => Err(StoreError::Closed),
        }
    }
}

fn open_checked(folder: &Path, expect: Expect) -> io::Result<Database> {
    let database = Database::open(folder)?;
    match expect {
        Expect::Digest(digest) if digest != database.digest() => {
            Err(io::Error::other("its rows are not those of the last stop"))
        }
        _ => Ok(database),
    }
}

fn remove(path: &Path) -> io::Result<()> {
    match fs::symlink_metadata(path).if_present()? {
        Some(stat) if stat.is_dir() => fs::remove_dir_all(path),
        Some(_) => fs::remove_file(path),
        None => Ok(()),
    }
}

impl Index {
    pub(crate) fn new(
        disk: Arc<dyn Disk>,
        folder: PathBuf,
        superblock: Arc<Superblock>,
        expect: Expect,
    ) -> Result<Self> {
        let filesystem = Filesystem::of(disk.clone(), folder.clone())?;
        let state = RwLock::new(State::Unopened(expect));
        Ok(Self { disk, filesystem, folder, superblock, changing: Mutex::new(()), state })
    }

    pub(crate) fn filesystem(&self) -> &Filesystem {
        &self.filesystem
    }

    /// Opens sled's own folder, or discards it if it cannot be opened or believed.
    pub(crate) fn start(&self) -> Result<()> {
        let mut state = self.state.write();
        let (State::Unopened(expect) | State::Copied { expect, .. }) = *state else {
            return Ok(());
        };
        let opened = self.disk.allow_index(IndexChange::Write).and_then(|()| {
            remove(&self.next_folder())?;
            let database = open_checked(&self.folder, expect)?;
            database.sync(&*self.disk, &self.filesystem)?;
            Ok(database)
        });
        match opened {
            Ok(database) => *state = State::Open(database),
            Err(error) if lacks_descriptors(&error) => {
                return Err(error).during("open", &self.folder);
            }
            Err(error) => {
                tracing::warn!("the index {:?} starts empty: {error}", self.folder);
                self.discard(&mut state)?;
            }
        }
        Ok(())
    }

    fn discard(&self, state: &mut State) -> Result<()> {
        state.database()?;
        let allowed = self.disk.allow_index(IndexChange::Remove);
        allowed.during("remove", &self.folder)?;
        // If the removal fails, what is left must not be believed by the next write.
        *state = State::Unopened(Expect::Digest(None));
        let removed = remove(&self.next_folder()).and_then(|()| remove(&self.folder));
        let removed = removed.and_then(|()| self.sync_name());
        removed.during("remove", &self.folder)?;
        *state = State::Empty;
        Ok(())
    }

    fn sync_name(&self) -> io::Result<()> {
        let parent = self.folder.parent().map(Path::to_owned);
        match self.disk.sync_index(&self.folder, parent.as_slice()) {
            Err(error) if lacks_descriptors(&error) => self.filesystem.sync(),
            other => other,
        }
    }

    fn for_reading(&self) -> Result<RwLockReadGuard<'_, State>> {
        let state = self.state.read();
        if !matches!(*state, State::Unopened(_)) {
            return Ok(state);
        }
        drop(state);
        let mut state = self.state.write();
        if let State::Unopened(expect) = *state {
            let copy = self.copy().during("make a temporary copy of", &self.folder)?;
            *state =
                State::Copied { expect, database: open_checked(copy.path(), expect), _copy: copy };
        }
        Ok(RwLockWriteGuard::downgrade(state))
    }

    fn copy(&self) -> io::Result<TempDir> {
        let private = fs::Permissions::from_mode(0o700);
        let copy = tempfile::Builder::new().permissions(private).tempdir()?;
        // Whatever else has taken the folder's name counts as a folder with no rows.
        if self.folder.is_dir() {
            for path in database::files(&self.folder)? {
                let name = path.strip_prefix(&self.folder).map_err(io::Error::other)?;
                let target = copy.path().join(name);
                fs::create_dir_all(target.parent().unwrap_or(copy.path()))?;
                io::copy(&mut fs::File::open(&path)?, &mut fs::File::create(target)?)?;
            }
        }
        Ok(copy)
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.for_reading()?.database()? {
            Some(database) => database.get(key).during("read", &self.folder),
            None => Ok(None),
        }
    }

    /// Passes on, in order, the rows whose keys begin with `prefix` and are not below `from`.
    /// `each` may use the index, and the scan may or may not see what it changes.
    pub fn scan(
        &self,
        prefix: &[u8],
        from: &[u8],
        mut each: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut most = FIRST_BATCH;
        let mut batch = self.rows(prefix, Bound::Included(from.max(prefix)), most)?;
        loop {
            let stopped = batch.iter().any(|(key, value)| each(key, value).is_break());
            let Some((last, _)) = batch.get(most - 1).filter(|_| !stopped) else {
                return Ok(());
            };
            most = LARGEST_BATCH.min(most * 4);
            batch = self.rows(prefix, Bound::Excluded(last), most)?;
        }
    }

    fn rows(&self, prefix: &[u8], start: Bound<&[u8]>, most: usize) -> Result<Vec<Row>> {
        match self.for_reading()?.database()? {
            Some(database) => database.rows(prefix, start, most),
            None => Ok(Vec::new()),
        }
        .during("read", &self.folder)
    }

    /// Stores a row. Until [`Index::sync`], even a kill can lose it.
    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.set(key, Some(value))
    }

    pub fn delete(&self, key: &[u8]) -> Result<()> {
        self.set(key, None)
    }

    fn set(&self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let _changing = self.changing.lock();
        let allowed = self.disk.allow_index(IndexChange::Write);
        allowed.during("write", &self.folder)?;
        self.superblock.raise_version()?;
        if let State::Open(database) = &*self.state.read() {
            return database.set(key, value).during("write", &self.folder);
        }
        self.start()?;
        let mut state = self.state.write();
        if let State::Empty = *state {
            let created = remove(&self.folder).and_then(|()| Database::open(&self.folder));
            *state = State::Open(created.during("create", &self.folder)?);
        }
        let database = state.database()?.ok_or(StoreError::Closed)?;
        database.set(key, value).during("write", &self.folder)
    }

    /// Makes all changes so far durable. Does nothing if there are none.
    pub fn sync(&self) -> Result<()> {
        match &*self.state.read() {
            State::Open(database) => {
                database.sync(&*self.disk, &self.filesystem).during("sync", &self.folder)
            }
            State::Closed => Err(StoreError::Closed),
            _ => Ok(()),
        }
    }

    /// Durably forgets all rows. Needs no free space, and is the way back after a write error.
    pub fn clear(&self) -> Result<()> {
        let _changing = self.changing.lock();
        self.discard(&mut self.state.write())
    }

    /// The disk space that sled's files take.
    pub fn disk_bytes(&self) -> u64 {
        let files = database::files(&self.folder).unwrap_or_default();
        let stats = files.iter().filter_map(|path| fs::metadata(path).ok());
        stats.map(|stat| stat.blocks() * 512).sum()
    }

    /// Rewrites the rows into a new folder, so it needs room for them a second time.
    /// Writers wait for all of it; readers only while the folders change places.
    pub fn compact(&self) -> Result<()> {
        let _changing = self.changing.lock();
        let next = self.next_folder();
        let copied = match &*self.state.read() {
            State::Open(database) => self.copy_rows(database, &next),
            _ => return Ok(()),
        };
        let copied = copied.inspect_err(|_| drop(remove(&next)));
        copied.during("compact", &self.folder)?;

        let mut state = self.state.write();
        // sled finds its blobs by path, so it cannot stay open across the rename.
        *state = State::Unopened(Expect::LastSync);
        let swapped = remove(&self.folder).and_then(|()| fs::rename(&next, &self.folder));
        let reopened = swapped.and_then(|()| Database::open(&self.folder));
        match reopened.during("compact", &self.folder) {
            Ok(database) => *state = State::Open(database),
            Err(error) => return self.discard(&mut state).and(Err(error)),
        }
        drop(state);
        self.sync()
    }

    fn copy_rows(&self, from: &Database, folder: &Path) -> io::Result<()> {
        self.disk.allow_index(IndexChange::Write)?;
        remove(folder)?;
        let to = Database::open(folder)?;
        let mut batch = from.rows(&[], Bound::Unbounded, LARGEST_BATCH)?;
        while let Some((last, _)) = batch.last() {
            for (key, value) in &batch {
                to.set(key, Some(value))?;
            }
            batch = from.rows(&[], Bound::Excluded(last), LARGEST_BATCH)?;
        }
        to.sync(&*self.disk, &self.filesystem)
    }

    fn next_folder(&self) -> PathBuf {
        self.folder.with_extension("next")
    }

    /// Whether sled's own folder has been opened, and so may have changed.
    pub(crate) fn is_in_place(&self) -> bool {
        matches!(*self.state.read(), State::Open(_) | State::Empty)
    }

    /// Syncs and releases sled. Returns the digest of the rows if they are all durable.
    pub(crate) fn close(&self) -> Option<u64> {
        let _changing = self.changing.lock();
        match std::mem::replace(&mut *self.state.write(), State::Closed) {
            State::Open(database) => {
                database.sync(&*self.disk, &self.filesystem).ok().and(database.digest())
            }
            State::Empty => Some(0),
            _ => None,
        }
    }

    pub(crate) fn check(&self, repair: bool) -> Result<Option<String>> {
        let problem = match &*self.for_reading()? {
            State::Copied { database, .. } => database.as_ref().err().map(io::Error::to_string),
            State::Open(database) => database.read_digest().err().map(|e| e.to_string()),
            _ => None,
        };
        if problem.is_some() && repair {
            self.clear()?;
        }
        Ok(problem.map(|why| format!("the index {:?} is damaged: {why}", self.folder)))
    }
}
