//! Open files on the origin: a bounded few for misses, one for each file that has lost its name
//! there while it is open here, and one for each file that is being written back.
//!
//! Closing can wait for the origin, so no descriptor is dropped under a lock.

use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::io::Errno;

use crate::names::{Node, NodeKey};
use crate::origin::{OriginFile, Target, Who};
use crate::parts::{Parts, as_either};
use crate::types::{AttrChange, Caller, LockKey, LockMode, Result};

const MOST_RECENT: NonZeroUsize = NonZeroUsize::new(128).unwrap();

/// A descriptor, and the version of its node that it was opened for.
#[derive(Clone)]
pub struct Descriptor {
    pub file: Arc<OriginFile>,
    version: u32,
    incarnation: u16,
}

pub struct Descriptors {
    recent: Mutex<LruCache<NodeKey, Descriptor>>,
    orphans: Mutex<FxHashMap<NodeKey, Descriptor>>,
    lent: Mutex<FxHashMap<NodeKey, Descriptor>>,
}

/// While it lasts, a node's misses read through the descriptor that writes it back.
pub struct Loan<'a> {
    descriptors: &'a Descriptors,
    node: NodeKey,
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        let _returned = self.descriptors.lent.lock().remove(&self.node);
    }
}

impl Default for Descriptors {
    fn default() -> Self {
        Self {
            recent: Mutex::new(LruCache::new(MOST_RECENT)),
            orphans: Mutex::default(),
            lent: Mutex::default(),
        }
    }
}

impl Descriptor {
    pub fn new(node: &Node, file: OriginFile) -> Self {
        let state = node.read();
        Self { file: Arc::new(file), version: state.version, incarnation: state.incarnation }
    }

    /// For the version that the node stood for before `open` began.
    fn opened(node: &Node, open: impl FnOnce() -> Result<OriginFile>) -> Result<Self> {
        let state = node.read();
        let (version, incarnation) = (state.version, state.incarnation);
        drop(state);
        Ok(Self { file: Arc::new(open()?), version, incarnation })
    }

    /// The same descriptor, after the node has taken on what it is open on.
    pub fn renewed(&self, node: &Node) -> Self {
        Self { version: node.read().version, ..self.clone() }
    }

    /// A nameless file cannot be opened again, so any descriptor on that file is its best.
    pub fn is_current(&self, parts: &Parts, node: &Node) -> bool {
        let state = node.read();
        let is_recent =
            self.version == state.version && self.file.connection() == parts.origin.connection();
        self.incarnation == state.incarnation && (is_recent || state.meta.origin_names().is_empty())
    }
}

impl Descriptors {
    pub fn keep(&self, node: &Node, descriptor: Descriptor) {
        let _displaced = self.recent.lock().push(node.key(), descriptor);
    }

    pub fn keep_orphan(&self, node: &Node, descriptor: Descriptor) {
        let _displaced = self.orphans.lock().insert(node.key(), descriptor);
    }

    /// The stamp proves nothing during write-back, so a file opened by name then could be anyone's.
    pub fn lend(&self, node: &Node, descriptor: Descriptor) -> Loan<'_> {
        let _displaced = self.lent.lock().insert(node.key(), descriptor);
        Loan { descriptors: self, node: node.key() }
    }

    pub fn has(&self, node: &Node) -> bool {
        self.recent.lock().contains(&node.key()) || self.orphans.lock().contains_key(&node.key())
    }

    pub fn close_recent(&self, node: &Node) {
        let _closed = self.recent.lock().pop(&node.key());
    }

    pub fn close(&self, node: &Node) {
        let _closed = self.take(node);
    }

    fn take(&self, node: &Node) -> [Option<Descriptor>; 2] {
        let recent = self.recent.lock().pop(&node.key());
        [recent, self.orphans.lock().remove(&node.key())]
    }

    /// Lets go of an origin that is away, so that it can be unmounted.
    pub fn close_all_recent(&self) {
        let _closed = std::mem::replace(&mut *self.recent.lock(), LruCache::new(MOST_RECENT));
    }

    pub fn is_empty(&self) -> bool {
        self.recent.lock().is_empty()
    }

    fn find(&self, node: &Node) -> Option<Descriptor> {
        let orphan = self.orphans.lock().get(&node.key()).cloned();
        orphan.or_else(|| self.recent.lock().get(&node.key()).cloned())
    }
}

/// The descriptor of a file that the origin has under no name.
pub fn orphan(parts: &Parts, node: &Node) -> Option<Descriptor> {
    let is_orphan = node.read().meta.origin_names().is_empty();
    parts.descriptors.find(node).filter(|found| is_orphan && found.is_current(parts, node))
}

/// Runs `act` on the node's file on the origin, by name if it has one.
pub fn at_target<T>(
    parts: &Parts,
    caller: &Caller,
    node: &Node,
    act: impl FnOnce(Target) -> Result<T>,
) -> Result<T> {
    match orphan(parts, node) {
        Some(descriptor) => act(Target::File(&descriptor.file)),
        None => parts.at_path(caller, node, |path| act(Target::Path(path))),
    }
}

/// The caller holds the node's gate, and calls [`close_if_unused`] afterwards.
pub fn for_reading(parts: &Parts, caller: &Caller, node: &Node) -> Result<Descriptor> {
    let find = || {
        let lent = parts.descriptors.lent.lock().get(&node.key()).cloned();
        let mut known = lent.into_iter().chain(parts.descriptors.find(node));
        known.find(|found| found.file.can_read() && found.is_current(parts, node))
    };
    if let Some(found) = find() {
        return Ok(found);
    }
    let _guard = parts.enter(caller, &[(LockKey::Opening(node.id), LockMode::Exclusive)])?;
    if let Some(found) = find() {
        return Ok(found);
    }
    let open = |path: &Path| open(parts, node, path, false, None, || Some(caller.credentials()));
    let descriptor = Descriptor::opened(node, || parts.at_path(caller, node, open))?;
    parts.descriptors.keep(node, descriptor.clone());
    Ok(descriptor)
}

pub fn close_if_unused(parts: &Parts, node: &Node) {
    // Under the node's lock, or this could take the orphan that a newer handle has just been given.
    let state = node.read();
    let _closed = (state.handles == 0).then(|| parts.descriptors.take(node));
    drop(state);
}

/// A descriptor that writes as `writer`, so that quotas hold. The caller holds the node's gate.
pub fn for_writing(parts: &Parts, caller: &Caller, node: &Node, writer: Who) -> Result<Descriptor> {
    if let Some(found) = orphan(parts, node) {
        return if found.file.can_write() { Ok(found) } else { Err(Errno::ACCESS.into()) };
    }
    let open = |path: &Path| open(parts, node, path, true, writer, || None);
    Descriptor::opened(node, || parts.at_path(caller, node, open))
}

/// Opens a node's file. Gives `ESTALE` if its path has come to lead to another.
pub fn open<'a>(
    parts: &Parts,
    node: &Node,
    path: &Path,
    write: bool,
    first: Who,
    second: impl Fn() -> Who<'a>,
) -> Result<OriginFile> {
    let file = open_despite_mode(parts, node, path, write, first, second)?;
    if parts.origin.traits().stable_identity {
        let (stat, meta) = (file.stamp(false)?, &mut node.write().meta);
        if meta.stamp.is_some_and(|stamp| !stamp.same_file(&stat, true)) {
            meta.expired = true;
            return Err(Errno::STALE.into());
        }
    }
    Ok(file)
}

/// After we changed a file: sshfs caches attributes by name, and would go on reporting the old
/// ones for the file's other names. Opening each makes it ask again.
pub fn refresh_other_names(parts: &Parts, node: &Node) {
    let others = node.read().meta.origin_names().iter().skip(1).cloned().collect::<Vec<_>>();
    for link in others.iter().filter(|_| !parts.origin.traits().stable_identity) {
        let Ok(dir) = parts.names.get(link.dir).and_then(|dir| parts.names.origin_path(&dir))
        else {
            continue;
        };
        // At worst the names are taken for separate files, as sshfs itself shows them.
        let _ = parts
            .origin
            .open(&dir.join(&*link.name), false, None)
            .and_then(|file| file.stamp(true));
    }
}

/// Opens a file that the caller had the right to open, whatever its mode has become since.
fn open_despite_mode<'a>(
    parts: &Parts,
    node: &Node,
    path: &Path,
    write: bool,
    first: Who,
    second: impl Fn() -> Who<'a>,
) -> Result<OriginFile> {
    let origin = &parts.origin;
    let open = || as_either(first, &second, |who| origin.open(path, write, who));
    let denial = match open() {
        Err(error) if error.is(Errno::ACCESS) && node.read().meta.attr.mode & 0o600 != 0o600 => {
            error
        }
        result => return result,
    };
    // Nobody that we can act as may open it, but its owner may lend the right for a moment.
    let mode = as_either(first, &second, |who| origin.stat(Target::Path(path), who))?.attr.mode;
    let set_mode = |mode| {
        let change = AttrChange { mode: Some(mode), ..AttrChange::default() };
        as_either(first, &second, |who| origin.change(Target::Path(path), &change, who))
    };
    if mode & 0o600 == 0o600 || set_mode(mode | 0o600).is_err() {
        return Err(denial);
    }
    let opened = open();
    set_mode(mode)?;
    if let Ok(Ok(stat)) = opened.as_ref().map(|file| file.stamp(false)) {
        crate::through::absorb(parts, &mut node.write(), &stat);
    }
    opened
}
