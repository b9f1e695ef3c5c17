//! An engine over a simulated disk, driven the way that the kernel and the FUSE adapter drive it.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fcache_store::{Layout, SimDisk};
use parking_lot::Mutex;
use rustix::io::Errno;
use tempfile::TempDir;

use super::patience;
use super::plain::{DIRECTORY_MODE, FILE_MODE};
use super::quirks::Quirks;
use super::scratch::scratch_folder;
use super::step::{Answer, Item, SLOTS, Seen, Slot, Snapshot, Step, date, pattern};
use crate::engine::{Engine, Lookup, Seams, Startup};
use crate::files::{Entry, Handle, WriteMode};
use crate::options::{Amount, Options, PathRules};
use crate::origin::{Call, Faults, Traits, Verdict};
use crate::stats::Value;
use crate::types::{
    AttrChange, Caller, Error, Features, Kind, MemoryLimits, NewNode, NewTime, NodeId, OpenError,
    Result, Time,
};

pub const NEVER: Duration = Duration::from_secs(3600);

const PAUSES: (Duration, Duration) = (Duration::from_micros(100), Duration::from_millis(1));

pub type Script = Arc<dyn Fn(Call, &Path) -> Verdict + Send + Sync>;

/// A process that has died with its disk reaches the origin no more.
struct Wire {
    disk: Arc<SimDisk>,
    script: Script,
    quirks: Option<Quirks>,
    is_remote: bool,
}

impl Faults for Wire {
    fn before(&self, call: Call, path: &Path) -> Verdict {
        let verdict = (self.script)(call, path);
        let verdict = self
            .quirks
            .as_ref()
            .and_then(|quirks| quirks.refusal(call, path))
            .map_or(verdict, Verdict::Fail);
        if self.disk.is_killed() { Verdict::Fail(Errno::NOTCONN) } else { verdict }
    }

    fn traits(&self, found: Traits) -> Traits {
        let remote = Traits { local: false, is_whole: false, features: Features::empty(), ..found };
        if self.quirks.is_some() {
            remote
        } else {
            Traits { local: found.local && !self.is_remote, ..found }
        }
    }

    fn stored_name(&self, path: &Path) -> Option<OsString> {
        self.quirks.as_ref()?.stored_name(path)
    }

    fn before_move(&self, from: &Path, to: &Path) -> std::result::Result<(), Errno> {
        self.quirks.as_ref().and_then(|quirks| quirks.refusal_of_move(from, to)).map_or(Ok(()), Err)
    }
}

pub struct Rig {
    pub handles: [Option<Handle>; SLOTS],
    engine: Option<Engine>,
    /// The references that the kernel would hold, until the next step ends.
    references: Mutex<Vec<NodeId>>,
    /// Who makes the calls.
    pub caller: Caller,
    pub options: Options,
    pub rules: PathRules,
    pub limits: MemoryLimits,
    pub script: Script,
    pub has_crashed: bool,
    /// Makes the origin a server with limits of its own.
    pub quirks: Option<Quirks>,
    /// Makes it one with none.
    pub is_remote: bool,
    pub disk: Arc<SimDisk>,
    pub origin: PathBuf,
    pub folder: TempDir,
}

pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < patience(30), "gave up waiting until {what}");
        std::thread::sleep((began.elapsed() / 4).clamp(PAUSES.0, PAUSES.1));
    }
}

impl Rig {
    /// Not started yet.
    pub fn new(mut options: Options) -> Self {
        let _ = tracing_subscriber::fmt().with_test_writer().try_init();
        let folder = scratch_folder();
        let base = folder.path().canonicalize().unwrap();
        let (origin, cache) = (base.join("origin"), base.join("cache"));
        [&origin, &cache].into_iter().for_each(|path| std::fs::create_dir(path).unwrap());
        (options.cache, options.min_free) = (Some(cache), Some(Amount::Bytes(0)));
        options.size.get_or_insert(Amount::Bytes(8 << 20));
        options.journal_size.get_or_insert(1 << 20);
        let (script, disk) = (Arc::new(|_, _: &Path| Verdict::Pass), SimDisk::new());
        let (handles, caller) = (Default::default(), Caller::daemon());
        Self {
            handles,
            engine: None,
            references: Mutex::default(),
            caller,
            options,
            rules: PathRules::default(),
            // So that files leave memory and rows are parked all the time.
            limits: MemoryLimits { files: 2, blocks: 4, ..MemoryLimits::default() },
            script,
            quirks: None,
            is_remote: false,
            has_crashed: false,
            disk,
            origin,
            folder,
        }
    }

    pub fn layout(&self) -> Layout {
        Layout { cache: self.options.cache.clone().unwrap(), meta: None }
    }

    pub fn engine(&self) -> &Engine {
        self.engine.as_ref().unwrap()
    }

    pub fn start(&mut self) -> std::result::Result<(), OpenError> {
        let mut opened = None;
        wait_until("the last engine has let go of the cache", || {
            let wire = Wire {
                disk: self.disk.clone(),
                script: self.script.clone(),
                quirks: self.quirks.clone(),
                is_remote: self.is_remote,
            };
            let seams = Seams {
                disk: self.disk.clone(),
                faults: Some(Arc::new(wire)),
                limits: self.limits,
            };
            let startup = Startup { rules: self.rules.clone(), ..Startup::default() };
            let attempt = Engine::open_with(&self.origin, self.options.clone(), startup, seams);
            !opened.insert(attempt).as_ref().is_err_and(OpenError::is_in_use)
        });
        opened.unwrap().map(|engine| self.engine = Some(engine))
    }

    /// Drops the engine, and waits until none of its threads can touch the disk or the origin.
    fn end(&mut self) {
        (self.handles, self.engine, self.references) = Default::default();
        wait_until("the engine's threads have ended", || Arc::strong_count(&self.disk) == 1);
    }

    pub fn stop(&mut self) -> Result<()> {
        let closed = self.engine().close();
        self.end();
        closed
    }

    /// Kills the engine; with a seed, the power is cut too.
    pub fn crash(&mut self, power_cut: Option<u64>) {
        self.has_crashed = true;
        self.disk.kill();
        self.end();
        self.disk.revive(power_cut);
    }

    pub fn drain(&self) -> Result<()> {
        let began = Instant::now();
        let mut goes_on = |_| !self.disk.is_killed() && began.elapsed() < patience(30);
        self.engine().drain(NodeId::ROOT, &mut goes_on)
    }

    pub fn count(&self, key: &str) -> u64 {
        self.counts([key])[0]
    }

    pub fn counts<const N: usize>(&self, keys: [&str; N]) -> [u64; N] {
        let stats = self.engine().stats();
        keys.map(|key| match stats.iter().find(|figure| figure.key == key).unwrap().value {
            Value::Counter(count) | Value::Gauge(count) => count,
            Value::Text(text) => panic!("{key} is {text}"),
        })
    }

    /// Makes a call in a hurry first, and again with patience if it needs that.
    pub fn call<T>(&self, mut call: impl FnMut(&Engine, &Caller) -> Result<T>) -> Result<T> {
        match call(self.engine(), &self.caller.nonblocking()) {
            Err(Error::WouldWait) => call(self.engine(), &self.caller),
            result => result,
        }
    }

    pub fn lookup(&self, dir: NodeId, name: &OsStr) -> Result<Option<Entry>> {
        Ok(match self.call(|engine, caller| engine.lookup(caller, dir, name))? {
            Lookup::Found(entry) => Some(self.used(entry)),
            Lookup::Absent { .. } => None,
        })
    }

    fn used(&self, entry: Entry) -> Entry {
        self.references.lock().push(entry.id);
        entry
    }

    fn return_references(&self) {
        self.references.lock().drain(..).for_each(|id| self.engine().forget(id, 1));
    }

    pub fn find(&self, path: &Path) -> Result<NodeId> {
        let step = |dir, name| Ok(self.lookup(dir, name)?.ok_or(Errno::NOENT)?.id);
        path.iter().try_fold(NodeId::ROOT, step)
    }

    fn place<'a>(&self, path: &'a Path) -> Result<(NodeId, &'a OsStr)> {
        Ok((self.find(path.parent().unwrap())?, path.file_name().unwrap()))
    }

    fn free_place<'a>(&self, path: &'a Path) -> Result<(NodeId, &'a OsStr)> {
        let (dir, name) = self.place(path)?;
        self.lookup(dir, name)?.map_or(Ok((dir, name)), |_| Err(Errno::EXIST.into()))
    }

    fn make(&self, path: &Path, what: NewNode, mode: u16) -> Result<()> {
        let (dir, name) = self.free_place(path)?;
        self.used(self.call(|engine, by| engine.make(by, dir, name, what.clone(), mode, 0))?);
        Ok(())
    }

    fn change(&self, id: NodeId, change: AttrChange) -> Result<()> {
        self.call(|engine, by| engine.set_attr(by, id, change, false)).map(drop)
    }

    fn read(&self, handle: &Handle, offset: u64, len: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0xAA; len as usize];
        let count = self.call(|engine, by| engine.read(by, handle, offset, &mut bytes))?;
        bytes.truncate(count);
        Ok(bytes)
    }

    fn close(&self, handle: Handle) -> Result<()> {
        let flushed = self.call(|engine, by| engine.flush(by, &handle));
        self.call(|engine, by| engine.release(by, &handle)).and(flushed)
    }

    pub fn take(&mut self, step: &Step) -> Answer {
        let answer = self.try_take(step).map_err(|error| error.errno());
        self.return_references();
        answer
    }

    pub fn take_all(&mut self, steps: &[Step]) {
        steps.iter().for_each(|step| drop(self.take(step).unwrap()));
    }

    fn try_take(&mut self, step: &Step) -> Result<Vec<u8>> {
        let file = |slot: Slot| self.handles[slot].as_ref().unwrap();
        let same = AttrChange::default();
        let clear_setid = self.caller.uid() != 0;
        match step {
            Step::Create(slot, path) => {
                return self.try_take(&Step::CreateWith(*slot, path.clone(), FILE_MODE));
            }
            Step::CreateWith(slot, path, mode) => {
                let ((dir, name), flags) = (self.free_place(path)?, libc::O_RDWR | libc::O_EXCL);
                let (entry, handle) =
                    self.call(|engine, by| engine.create(by, dir, name, *mode, 0, flags))?;
                self.used(entry);
                self.handles[*slot] = Some(handle);
            }
            Step::Open(slot, path) => {
                let id = self.find(path)?;
                let handle = self.call(|engine, by| engine.open_file(by, id, libc::O_RDWR))?;
                self.handles[*slot] = Some(handle);
            }
            Step::Close(slot) => {
                let handle = self.handles[*slot].take().unwrap();
                self.close(handle)?;
            }
            &Step::Write { slot, offset, len, seed } => {
                let how =
                    WriteMode { append: offset.is_none(), clear_setid, ..WriteMode::default() };
                let (offset, data) = (offset.unwrap_or(0), pattern(seed, len));
                self.call(|engine, by| engine.write(by, file(slot), offset, &data, how))?;
            }
            &Step::Read { slot, offset, len } => return self.read(file(slot), offset, len),
            &Step::Truncate(slot, size) => {
                let change = AttrChange { size: Some(size), ..same };
                self.call(|engine, by| {
                    engine.set_attr_through(by, file(slot), change, clear_setid)
                })?;
            }
            &Step::Punch { slot, offset, len } => {
                let hole = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
                self.call(|engine, by| engine.allocate(by, file(slot), offset, len, hole))?;
            }
            &Step::Sync(slot) => self.call(|engine, by| engine.sync(by, file(slot)))?,
            Step::SyncDirectory(path) => {
                let id = self.find(path)?;
                self.call(|engine, by| engine.sync_dir(by, id))?;
            }
            Step::MakeDirectory(path) => self.make(path, NewNode::Directory, DIRECTORY_MODE)?,
            Step::MakeDirectoryWith(path, mode) => self.make(path, NewNode::Directory, *mode)?,
            Step::Symlink(path, to) => self.make(path, NewNode::Symlink(to.clone()), 0o777)?,
            Step::Link(from, to) => {
                let (id, (dir, name)) = (self.find(from)?, self.free_place(to)?);
                self.used(self.call(|engine, by| engine.link(by, id, dir, name))?);
            }
            Step::Unlink(path) => {
                let (dir, name) = self.place(path)?;
                self.call(|engine, by| engine.unlink(by, dir, name))?;
            }
            Step::RemoveDirectory(path) => {
                let (dir, name) = self.place(path)?;
                self.call(|engine, by| engine.remove_dir(by, dir, name))?;
            }
            Step::Rename(from, to, mode) => {
                let (from, to) = (self.place(from)?, self.place(to)?);
                self.call(|engine, by| engine.rename(by, from.0, from.1, to.0, to.1, *mode))?;
            }
            Step::Chmod(path, mode) => {
                self.change(self.find(path)?, AttrChange { mode: Some(*mode), ..same })?;
            }
            Step::Chown(path, uid, gid) => {
                let (id, change) = (self.find(path)?, AttrChange { uid: *uid, gid: *gid, ..same });
                let is_file = self.call(|engine, by| engine.attr(by, id))?.attr.kind == Kind::File;
                self.call(|engine, by| engine.set_attr(by, id, change, is_file))?;
            }
            Step::Date(path, secs) => {
                let mtime = Some(NewTime::At(Time { secs: *secs, nanos: 0 }));
                self.change(self.find(path)?, AttrChange { mtime, ..same })?;
            }
            Step::Xattr(path, name, value) => {
                let id = self.find(path)?;
                self.call(|engine, by| engine.set_xattr(by, id, name, value.as_deref(), 0))?;
            }
        }
        Ok(Vec::new())
    }

    /// Walks the whole mount; without `reads_files`, their bytes are left out.
    pub fn snapshot(&self, reads_files: bool) -> Result<Snapshot> {
        let (mut tree, mut open) = (Snapshot::new(), vec![PathBuf::new()]);
        while let Some(path) = open.pop() {
            let seen = self.see(&path, reads_files, &mut open);
            self.return_references();
            tree.insert(path.clone(), seen.map_err(|error| error.at(path))?);
        }
        Ok(tree)
    }

    fn see(&self, path: &Path, reads_files: bool, open: &mut Vec<PathBuf>) -> Result<Seen> {
        let id = self.find(path)?;
        let attr = self.call(|engine, by| engine.attr(by, id))?.attr;
        let mut bytes = Vec::new();
        match attr.kind {
            Kind::Directory => {
                let mut each = |name: &OsStr, _: &Entry, _| {
                    open.extend((name != "." && name != "..").then(|| path.join(name)));
                    true
                };
                self.call(|engine, by| engine.open_dir(by, id))?;
                self.call(|engine, by| engine.read_dir(by, id, 0, false, &mut each))?;
            }
            Kind::Symlink => bytes = self.call(|engine, by| engine.read_link(by, id))?.into_vec(),
            _ if reads_files => {
                let handle = self.call(|engine, by| engine.open_file(by, id, libc::O_RDONLY))?;
                bytes = self.read(&handle, 0, attr.size + 1)?;
                self.close(handle)?;
            }
            _ => bytes.resize(attr.size as usize, 0),
        }
        let names = self.call(|engine, by| engine.xattr_names(by, id))?.into_iter();
        let xattrs = names
            .filter(|name| name.as_bytes().starts_with(b"user."))
            .map(|name| Ok((name.clone(), self.call(|engine, by| engine.xattr(by, id, &name))?)))
            .collect::<Result<_>>()?;
        let (kind, mode, nlink, Time { secs, nanos }) =
            (attr.kind, attr.mode, attr.nlink, attr.mtime);
        let item = Item {
            kind,
            mode,
            owner: (attr.uid, attr.gid),
            nlink,
            date: date(secs),
            xattrs,
            bytes,
        };
        Ok(Seen { item, inode: id.0, mtime: (secs, nanos) })
    }
}
