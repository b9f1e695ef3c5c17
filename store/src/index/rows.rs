//! The rows as callers see them, whether their folder is open, copied or discarded.

use super::database::Database;
use super::guarded::files;
use super::log::{Record, Value};
use super::swap::{self, remove};
use super::table::{Expect, Row, Table, bulky_record, is_damage};
use crate::disk::{Disk, IndexChange};
use crate::error::{IoResult, Result, StoreError, lacks_descriptors};
use crate::filesystem::Filesystem;
use crate::superblock::Superblock;
use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::fs;
use std::io;
use std::ops::{Bound, ControlFlow};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tempfile::TempDir;

/// A scan fetches few rows at first, since many scans stop early.
const FIRST_BATCH: usize = 4;
const LARGEST_BATCH: usize = 128;

pub struct Index {
    disk: Arc<dyn Disk>,
    filesystem: Filesystem,
    folder: PathBuf,
    superblock: Arc<Superblock>,
    /// Held to change the rows, to sync them or to replace their folder. Taken before `state`.
    changing: Mutex<()>,
    state: RwLock<State>,
}

enum State {
    Unopened(Expect),
    /// Read from a private copy.
    Copied {
        expect: Expect,
        table: Option<Table>,
        /// What opening it found.
        damage: Option<io::Error>,
        copy: TempDir,
    },
    Open(Table),
    /// It was open, and could not be opened again. Only [`Index::clear`] ends this.
    Broken,
    /// No rows and no folder. The next write tries to make one.
    Empty,
    Closed,
}

impl State {
    fn table(&self) -> io::Result<Option<&Table>> {
        match self {
            Self::Open(table) => Ok(Some(table)),
            Self::Copied { table, .. } => Ok(table.as_ref()),
            Self::Broken => Err(rustix::io::Errno::BADF.into()),
            Self::Unopened(_) | Self::Empty | Self::Closed => Ok(None),
        }
    }

    fn database(&self) -> Option<&Database> {
        if let Self::Open(table) = self { table.current() } else { None }
    }

    fn require_unclosed(&self) -> Result<()> {
        if let Self::Closed = self { Err(StoreError::Closed) } else { Ok(()) }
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

    /// Opens the index's own folder, or discards it if it cannot be opened or believed.
    pub(crate) fn start(&self) -> Result<()> {
        let mut state = self.state.write();
        let (State::Unopened(expect) | State::Copied { expect, .. }) = *state else {
            return Ok(());
        };
        let opened = self.disk.allow_index(IndexChange::Write).and_then(|()| {
            swap::tidy(&self.folder)?;
            // A new folder is of the current format, which older builds must not meet.
            (self.folder.exists() || self.superblock.is_raised())
                .then(|| self.open_in_place(expect))
                .transpose()
        });
        match opened {
            Ok(table) => *state = table.map_or(State::Empty, State::Open),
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

    fn open_in_place(&self, expect: Expect) -> io::Result<Table> {
        let (table, mended) = Table::open(&self.folder, expect)?;
        mended.inspect(|damage| self.report_rebuild(damage));
        table.current().map_or(Ok(()), |database| self.sync_database(database))?;
        Ok(table)
    }

    fn report_rebuild(&self, damage: &io::Error) {
        tracing::warn!("the index {:?} is rebuilt from its log: {damage}", self.folder);
    }

    fn sync_database(&self, database: &Database) -> io::Result<()> {
        database.sync(&*self.disk, &self.filesystem)
    }

    fn discard(&self, state: &mut State) -> Result<()> {
        state.require_unclosed()?;
        let allowed = self.disk.allow_index(IndexChange::Remove);
        allowed.during("remove", &self.folder)?;
        // If the removal fails, what is left must not be believed by the next write.
        *state = State::Unopened(Expect::Version(None));
        let folders = [swap::next(&self.folder), swap::old(&self.folder), self.folder.clone()];
        let removed = folders.iter().try_for_each(|folder| remove(folder));
        removed.and_then(|()| self.sync_name()).during("remove", &self.folder)?;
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
        state.require_unclosed()?;
        if !matches!(*state, State::Unopened(_)) {
            return Ok(state);
        }
        drop(state);
        let mut state = self.state.write();
        if let State::Unopened(expect) = *state {
            let copy = swap::copy(&self.folder).during("make a temporary copy of", &self.folder)?;
            let (table, damage) = match Table::open(copy.path(), expect) {
                Ok((table, mended)) => (Some(table), mended),
                Err(damage) => (None, Some(damage)),
            };
            *state = State::Copied { expect, table, damage, copy };
        }
        Ok(RwLockWriteGuard::downgrade(state))
    }

    /// Runs `call`, and once more if it met damage that the log could mend.
    fn mending<T>(&self, call: impl Fn(&State) -> io::Result<T>) -> Result<io::Result<T>> {
        let first = call(&*self.for_reading()?);
        let Some(damage) = first.as_ref().err().filter(|error| is_damage(error)) else {
            return Ok(first);
        };
        let mut state = self.state.write();
        state.require_unclosed()?;
        // Another thread may have mended it.
        if let Ok(answer) = call(&state) {
            return Ok(Ok(answer));
        }
        match &mut *state {
            State::Open(Table::Current(_)) => {
                self.report_rebuild(damage);
                *state = State::Broken;
                let rebuilt = self.disk.allow_index(IndexChange::Write);
                if let Ok(database) = rebuilt.and_then(|()| Database::rebuild(&self.folder)) {
                    *state = State::Open(Table::Current(database));
                }
            }
            State::Copied {
                table: table @ Some(Table::Current(_)), damage: found, copy, ..
            } => {
                *table = None;
                *table = Database::rebuild(copy.path()).ok().map(Table::Current);
                *found = Some(io::Error::other(damage.to_string()));
            }
            _ => {}
        }
        Ok(call(&state))
    }

    fn read<T: Default>(&self, read: impl Fn(&Table) -> io::Result<T>) -> Result<T> {
        let read = self.mending(|state| state.table()?.map_or(Ok(T::default()), &read))?;
        read.during("read", &self.folder)
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.read(|table| table.get(key))
    }

    /// Passes on, in order, the rows whose keys begin with `prefix` and are not below `from`.
    /// `each` may use the index, and the scan may or may not see what it changes.
    pub fn scan(
        &self,
        prefix: &[u8],
        from: &[u8],
        mut each: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<()> {
        let rows = |start: Bound<&[u8]>, most| self.read(|table| table.rows(prefix, start, most));
        let mut most = FIRST_BATCH;
        let mut batch: Vec<Row> = rows(Bound::Included(from.max(prefix)), most)?;
        loop {
            let mut sound = batch.iter().filter_map(|(key, value)| Some((key, value.as_ref()?)));
            let stopped = sound.any(|(key, value)| each(key, value).is_break());
            let Some((last, _)) = batch.get(most - 1).filter(|_| !stopped) else {
                return Ok(());
            };
            most = LARGEST_BATCH.min(most * 4);
            batch = rows(Bound::Excluded(last), most)?;
        }
    }

    /// Stores a row. Until [`Index::sync`], even a kill can lose it.
    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.set(Record::new(key, Value::Small(value)))
    }

    /// The same for a row of a kind that makes up much of the index. It is compressed, and kept out
    /// of sled's pages, each of which is read and written whole.
    pub fn put_bulky(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.set(bulky_record(key, value))
    }

    pub fn delete(&self, key: &[u8]) -> Result<()> {
        self.set(Record::new(key, Value::Deleted))
    }

    fn set(&self, record: io::Result<Record>) -> Result<()> {
        let record = record.during("write", &self.folder)?;
        let _changing = self.changing.lock();
        let allowed = self.disk.allow_index(IndexChange::Write);
        allowed.during("write", &self.folder)?;
        self.superblock.raise_version()?;
        if self.state.read().database().is_none() {
            self.make_writable()?;
        }
        let set = |state: &State| {
            state.table()?;
            state.database().ok_or(io::ErrorKind::NotConnected)?.set(&record)
        };
        self.mending(set)?.during("write", &self.folder)
    }

    fn make_writable(&self) -> Result<()> {
        self.start()?;
        let mut state = self.state.write();
        match *state {
            State::Empty => {
                let created = remove(&self.folder).and_then(|()| Database::open(&self.folder));
                *state = State::Open(Table::Current(created.during("create", &self.folder)?));
                Ok(())
            }
            State::Open(Table::Format1(..)) => {
                drop(state);
                self.rewrite()
            }
            _ => Ok(()),
        }
    }

    /// Makes all changes so far durable. Does nothing if there are none.
    pub fn sync(&self) -> Result<()> {
        let _changing = self.changing.lock();
        self.sync_unchanging()
    }

    fn sync_unchanging(&self) -> Result<()> {
        let state = self.state.read();
        state.require_unclosed()?;
        let synced = state.table().map(drop).and_then(|()| {
            state.database().map_or(Ok(()), |database| self.sync_database(database))
        });
        synced.during("sync", &self.folder)
    }

    /// Syncs, and bounds sled's memory and the work of the next open. Call it every second or so.
    /// Readers wait for the few milliseconds that it sometimes takes.
    pub fn tend(&self) -> Result<()> {
        let _changing = self.changing.lock();
        self.sync_unchanging()?;
        self.reopen_if(Database::is_due_for_reopening)
    }

    fn reopen_if(&self, is_due: impl Fn(&Database) -> bool) -> Result<()> {
        let has_descriptors =
            || (0..8).map(|_| fs::File::open(&self.folder)).collect::<io::Result<Vec<_>>>().is_ok();
        if !self.state.read().database().is_some_and(is_due) || !has_descriptors() {
            return Ok(());
        }
        let allowed = self.disk.allow_index(IndexChange::Write);
        allowed.during("open", &self.folder)?;
        let mut state = self.state.write();
        *state = State::Broken;
        *state = State::Open(self.open_in_place(Expect::LastSync).during("open", &self.folder)?);
        Ok(())
    }

    /// Durably forgets all rows. Needs no free space, and is the way back after a write error.
    pub fn clear(&self) -> Result<()> {
        let _changing = self.changing.lock();
        self.discard(&mut self.state.write())
    }

    /// The disk space that its files take.
    pub fn disk_bytes(&self) -> u64 {
        let files = files(&self.folder).unwrap_or_default();
        let stats = files.iter().filter_map(|path| fs::metadata(path).ok());
        stats.map(|stat| stat.blocks() * 512).sum()
    }

    /// About how much of that [`Index::compact`] would free, at least.
    pub fn garbage_bytes(&self) -> u64 {
        self.state.read().database().map_or(0, Database::garbage_bytes)
    }

    /// Rewrites the rows into a new folder, so it needs room for them a second time.
    /// Writers wait for all of it; readers only while the folders change places.
    pub fn compact(&self) -> Result<()> {
        let _changing = self.changing.lock();
        self.rewrite()
    }

    fn rewrite(&self) -> Result<()> {
        if !matches!(*self.state.read(), State::Open(_)) {
            return Ok(());
        }
        self.superblock.raise_version()?;
        let next = swap::next(&self.folder);
        let copy =
            |state: &State| state.table()?.map_or(Ok(()), |from| self.copy_rows(from, &next));
        let copied = self.mending(copy)?.inspect_err(|_| drop(remove(&next)));
        copied.during("compact", &self.folder)?;

        let mut state = self.state.write();
        // sled finds its blobs by path, so it cannot stay open across the rename.
        *state = State::Broken;
        let swapped = swap::swap(&self.folder).and_then(|()| self.open_in_place(Expect::LastSync));
        *state = State::Open(swapped.during("compact", &self.folder)?);
        drop(state);
        remove(&swap::old(&self.folder)).during("compact", &self.folder)
    }

    fn copy_rows(&self, from: &Table, folder: &Path) -> io::Result<()> {
        self.disk.allow_index(IndexChange::Write)?;
        remove(&swap::old(&self.folder))?;
        remove(folder)?;
        let to = Database::open(folder)?;
        from.each(|record| record.map_or(Ok(()), |record| to.set(&record)))?;
        self.sync_database(&to)?;
        drop(to);
        // The first open replays all of that, which readers need not wait for.
        self.sync_database(&Database::open(folder)?)
    }

    /// Whether its own folder has been opened, and so may have changed.
    pub(crate) fn is_in_place(&self) -> bool {
        matches!(*self.state.read(), State::Open(_) | State::Broken | State::Empty)
    }

    /// Syncs and releases it. Returns the version of the rows if they are all durable.
    pub(crate) fn close(&self) -> Option<u64> {
        let _changing = self.changing.lock();
        let version = self.sync_unchanging().ok().and_then(|()| match &*self.state.read() {
            State::Open(table) => Some(table.version()),
            State::Empty => Some(0),
            _ => None,
        });
        // sled may answer damage to what it replays by silently losing some of it. Once it has
        // been opened again, the same damage gives an error. The rows are safe if that fails.
        let _ = version.map(|_| self.reopen_if(Database::is_written));
        *self.state.write() = State::Closed;
        version
    }

    /// Reads every row. A repair keeps all that can be read.
    pub(crate) fn check(&self, repair: bool) -> Result<Option<String>> {
        let count_damaged = |table: &Table| {
            let mut count = 0;
            table.each(|record| {
                count += u64::from(record.is_none());
                Ok(())
            })?;
            Ok(count)
        };
        let problem = match (self.read(count_damaged), &*self.for_reading()?) {
            (_, State::Copied { damage: Some(damage), .. }) => Some(damage.to_string()),
            (Ok(0), _) => None,
            (Ok(count), _) => Some(format!("{count} rows fail their checksum")),
            (Err(error), _) => Some(error.to_string()),
        };
        if problem.is_some() && repair {
            self.start()?;
            self.compact().or_else(|_| self.clear())?;
        }
        Ok(problem.map(|why| format!("the index {:?} is damaged: {why}", self.folder)))
    }
}
