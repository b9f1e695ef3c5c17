//! Making rejected changes again, each with the rights of its user.
//!
//! No kernel checks those rights here, so each change goes to the origin at once. One that is
//! refused again stays listed, and so do the later ones at or below its paths.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use derive_new::new;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use rustix::io::Errno;

use super::attributes::Attributes;
use super::namespace::Namespace;
use crate::data::DataCache;
use crate::fetch::{Fetcher, Revalidator};
use crate::names::{NameCache, Node};
use crate::options::Settings;
use crate::pending::{Needs, PendingChanges};
use crate::resolver::unless_absent;
use crate::types::{
    Caller, Error, KeptData, Kind, MAY_SEARCH, Meta, NewNode, NodeId, Opening, RejectedChange,
    Rejection, RenameMode, Result, Stamp, printable,
};
use crate::writeback::Direct;

#[derive(new)]
#[allow(clippy::too_many_arguments)]
pub struct Retries {
    pub(super) settings: Arc<Settings>,
    pub(super) data: Arc<DataCache>,
    names: Arc<NameCache>,
    pub(super) pending: Arc<PendingChanges>,
    revalidator: Arc<Revalidator>,
    pub(super) fetcher: Arc<Fetcher>,
    direct: Arc<Direct>,
    attributes: Arc<Attributes>,
    namespace: Arc<Namespace>,
    /// Keeps two callers from acting on one rejection.
    #[new(default)]
    one_at_a_time: Mutex<()>,
}

/// What one retry has done so far.
#[derive(Default)]
struct Progress {
    /// The paths of data that was refused again.
    relisted: Vec<PathBuf>,
    /// The nodes whose file was gone, and has been made again.
    remade: FxHashSet<NodeId>,
}

impl Retries {
    /// Fails only if the origin is away or the cache fails.
    pub fn retry(&self, under: &Path) -> Result<()> {
        let _alone = self.one_at_a_time.lock();
        // An ordered log that has stopped is its own retry.
        self.pending
            .flush_log(&Caller::daemon())
            .or_else(|error| if error.is_lasting() { Ok(()) } else { Err(error) })?;
        let listed = self.pending.rejected(Path::new("")).into_iter();
        let mut left: Vec<_> =
            listed.filter(|listed| !listed.stops_log).map(|listed| listed.rejection).collect();
        // A file's data and attributes are listed after the changes of names that followed them,
        // and each refusal lists data anew.
        left.sort_by_cached_key(|rejection| match rejection.change {
            RejectedChange::Write if self.is_in_place(rejection) => 0,
            RejectedChange::Set(_) | RejectedChange::Xattr { .. }
                if self.is_in_place(rejection) =>
            {
                1
            }
            _ => 2,
        });
        // What is refused in one round may depend on something later, such as a mode.
        let (mut before, mut progress) = (usize::MAX, Progress::default());
        while left.len() < before {
            before = left.len();
            left = self.retry_round(left, under, &mut progress)?;
        }
        self.pending.commit()
    }

    pub fn discard(&self, under: &Path) -> Result<usize> {
        let _alone = self.one_at_a_time.lock();
        let count = self.pending.rejected(under).len();
        self.pending.reject_stops(under)?;
        let listed = self.pending.rejected(under);
        listed
            .iter()
            .filter(|listed| !listed.stops_log)
            .try_for_each(|listed| self.pending.dismiss(&listed.rejection))?;
        self.data.empty_trash().map(|()| count)
    }

    /// Whether it is for the file that has its path now, and so waits for no change of names.
    fn is_in_place(&self, rejection: &Rejection) -> bool {
        let caller = Caller::with_credentials(rejection.who.clone());
        rejection.stamp.is_some_and(|stamp| {
            self.find(&caller, &rejection.path).is_ok_and(|node| {
                let meta = &node.read().meta;
                !meta.is_directory() && is_file_of(meta, stamp)
            })
        })
    }

    /// Returns what is left.
    fn retry_round(
        &self,
        rejections: Vec<Arc<Rejection>>,
        under: &Path,
        progress: &mut Progress,
    ) -> Result<Vec<Arc<Rejection>>> {
        let (mut left, mut blocked) = (Vec::new(), FxHashSet::from_iter(progress.relisted.clone()));
        // These lead to the files of attributes that are left, and must go on doing so.
        let mut needed = FxHashSet::<PathBuf>::default();
        for rejection in rejections {
            let takes_path = matches!(
                rejection.change,
                RejectedChange::Remove { .. } | RejectedChange::Rename { .. }
            );
            let is_blocked = !matches!(rejection.change, RejectedChange::Write)
                && rejection.paths().flat_map(Path::ancestors).any(|path| blocked.contains(path))
                || (takes_path && rejection.paths().any(|path| needed.contains(path)));
            let caller = Caller::with_credentials(rejection.who.clone()).synchronous();
            let is_due = rejection.is_under(under) && !is_blocked;
            match is_due.then(|| self.redo(&caller, &rejection, &mut progress.remade)) {
                Some(Ok(())) => continue,
                Some(Err(error))
                    if matches!(
                        error.cause(),
                        Error::Offline | Error::Bypassed | Error::Abandoned
                    ) =>
                {
                    return Err(error);
                }
                Some(Err(error)) => tracing::info!(
                    "{} is still refused: {error}",
                    printable(rejection.shown_path())
                ),
                None => {}
            }
            if self.blocks_others(&caller, &rejection) {
                blocked.extend(rejection.paths().map(Path::to_path_buf));
            } else if self.find_subject(&caller, &rejection, &progress.remade).is_ok() {
                needed.extend(rejection.path.ancestors().map(Path::to_path_buf));
            }
            // Data that was queued again has left this entry, whatever became of it.
            if self.pending.is_listed(rejection.id) {
                left.push(rejection);
            } else {
                progress.relisted.push(rejection.path.clone());
            }
        }
        Ok(left)
    }

    /// Nothing depends on an attribute but a set-id bit on its owner.
    fn blocks_others(&self, caller: &Caller, rejection: &Rejection) -> bool {
        match rejection.change {
            RejectedChange::Xattr { .. } => false,
            RejectedChange::Set(change) => {
                change.names_owner() && !self.is_directory(caller, &rejection.path)
            }
            _ => true,
        }
    }

    /// Whether the caller has made that directory since, and no more open.
    fn has_directory(&self, caller: &Caller, path: &Path, mode: u16) -> bool {
        let attr = self.find(caller, path).map(|node| node.read().meta.attr);
        attr.is_ok_and(|attr| {
            attr.kind == Kind::Directory
                && attr.uid == caller.uid()
                && attr.mode & !mode & 0o077 == 0
        })
    }

    fn is_directory(&self, caller: &Caller, path: &Path) -> bool {
        self.find(caller, path).is_ok_and(|node| node.read().meta.is_directory())
    }

    /// Walks a path as the kernel would for the caller.
    pub(super) fn find(&self, caller: &Caller, path: &Path) -> Result<Node> {
        path.iter().try_fold(self.names.get(NodeId::ROOT)?, |dir, name| {
            let may_search = || dir.read().meta.permits(caller.credentials(), MAY_SEARCH);
            if !may_search() {
                self.revalidator.check_node(caller, &dir)?;
                self.revalidator.load_xattrs(caller, &dir)?;
            }
            if may_search() {
                self.revalidator.existing(caller, &dir, name)
            } else {
                Err(Errno::ACCESS.into())
            }
        })
    }

    /// The node at a path, as the origin has it now.
    pub(super) fn find_afresh(&self, caller: &Caller, path: &Path) -> Result<Option<Node>> {
        let Some(node) = unless_absent(self.find(caller, path))? else { return Ok(None) };
        self.pending.flush(caller, &[node.id], Needs::Everything)?;
        self.revalidator.check_node(caller, &node)?;
        unless_absent(self.find(caller, path))
    }

    /// Fails if a path has come to lead to something else than the file of `stamp`.
    fn check_victim(
        &self,
        caller: &Caller,
        path: &Path,
        stamp: Option<Stamp>,
    ) -> Result<Option<Node>> {
        let node = self.find_afresh(caller, path)?;
        let is_other = |(node, stamp): (&Node, Stamp)| {
            let meta = &node.read().meta;
            // Our own writes by its other names may have changed it, and those names keep it.
            let lives_on = meta.is_linked() && is_file_of(meta, stamp);
            !meta.is_directory()
                && !lives_on
                && meta.stamp.is_none_or(|own| (own.size, own.mtime) != (stamp.size, stamp.mtime))
        };
        if node.as_ref().zip(stamp).is_some_and(is_other) { Err(Error::Changed) } else { Ok(node) }
    }

    /// What is at a path, if a retry that a crash cut short could have made it.
    fn find_made(
        &self,
        caller: &Caller,
        path: &Path,
        what: &NewNode,
        mode: u16,
    ) -> Result<Option<Node>> {
        let Some(node) = self.find_afresh(caller, path)? else { return Ok(None) };
        let attr = node.read().meta.attr;
        let is_same = attr.kind == what.kind()
            && attr.uid == caller.uid()
            && match what.target() {
                Some(target) => self.revalidator.read_link(caller, &node)? == target,
                None => (attr.size, attr.nlink, attr.mode) == (0, 1, mode),
            };
        Ok(is_same.then_some(node))
    }

    /// Whether such a retry has made a rename, over the file of `victim` if there was one.
    fn is_renamed(
        &self,
        caller: &Caller,
        from: &Path,
        to: &Path,
        victim: Option<Stamp>,
    ) -> Result<bool> {
        let is_new = |node: Node| !victim.is_some_and(|stamp| is_file_of(&node.read().meta, stamp));
        Ok(self.find_afresh(caller, from)?.is_none()
            && self.find_afresh(caller, to)?.is_some_and(is_new))
    }

    /// Changes the name at a path, tells the kernel, and makes the change durable.
    fn at_name<T>(
        &self,
        caller: &Caller,
        path: &Path,
        change: impl FnOnce(&Node, &OsStr) -> Result<T>,
    ) -> Result<T> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
        let dir = self.find(caller, parent)?;
        let result = change(&dir, name);
        let mut state = dir.write();
        state.version = state.version.wrapping_add(1);
        self.names.tell_kernel(&state, |kernel| {
            kernel.forget_name(dir.id, name);
            kernel.forget_data(dir.id);
        });
        drop(state);
        result.and_then(|value| self.namespace.sync(caller, &dir).map(|()| value))
    }

    /// The node whose attributes a rejection is for, unless its path has gone to another file.
    fn find_subject(
        &self,
        caller: &Caller,
        rejection: &Rejection,
        remade: &FxHashSet<NodeId>,
    ) -> Result<Node> {
        let node = self.find(caller, &rejection.path)?;
        // Only a handle is sure to last for as long as its file.
        let is_other = rejection.stamp.zip(node.read().meta.stamp).is_some_and(|(old, now)| {
            old.handle != 0 && now.handle != 0 && old.file_key() != now.file_key()
        });
        if is_other && !remade.contains(&rejection.node) { Err(Error::Changed) } else { Ok(node) }
    }

    fn redo(
        &self,
        caller: &Caller,
        rejection: &Rejection,
        remade: &mut FxHashSet<NodeId>,
    ) -> Result<()> {
        let (path, namespace) = (&rejection.path, &self.namespace);
        let make = |what: &NewNode, mode| {
            if let Some(made) = self.find_made(caller, path, what, mode)? {
                return Ok(made);
            }
            self.at_name(caller, path, |dir, name| {
                Ok(namespace.make(caller, dir, name, what, (mode, 0), Opening::Write)?.0)
            })
        };
        let changed = match (&rejection.change, &rejection.data) {
            (RejectedChange::Make { what, mode }, Some(kept)) => {
                return self.deliver(caller, rejection, kept, &make(what, *mode)?, true);
            }
            (RejectedChange::Make { what: NewNode::Directory, mode }, _)
                if self.has_directory(caller, path, *mode) =>
            {
                None
            }
            (RejectedChange::Make { what, mode }, None) => Some(make(what, *mode)?),
            (RejectedChange::Write, None) => None,
            (RejectedChange::Write, Some(kept)) => {
                if let Some(node) = self.find_afresh(caller, path)? {
                    self.check_writers(kept, &node)?;
                    return self.deliver(caller, rejection, kept, &node, false);
                }
                let is_whole = self
                    .data
                    .get(Some(kept.file))
                    .is_some_and(|file| file.absent(kept.attr.size).is_empty());
                // The file is gone. It is made again only as its owner's, and for nobody else.
                if !is_whole || !rejection.who.acts_as_owner(&kept.attr) {
                    return Err(Errno::NOENT.into());
                }
                let made = make(&NewNode::FILE, kept.attr.mode & 0o700)?;
                remade.insert(rejection.node);
                return self.deliver(caller, rejection, kept, &made, true);
            }
            (RejectedChange::Link { from }, _) => {
                let node = self.find(caller, from)?;
                if self.find_afresh(caller, path)?.is_none_or(|linked| linked.id != node.id) {
                    self.at_name(caller, path, |dir, name| {
                        namespace.link(caller, &node, dir, name)
                    })?;
                }
                Some(node)
            }
            (RejectedChange::Remove { directory }, _) => {
                let victim = self.check_victim(caller, path, rejection.stamp)?;
                if victim.is_some() {
                    self.at_name(caller, path, |dir, name| {
                        namespace.remove(caller, dir, name, *directory)
                    })?;
                }
                victim
            }
            (RejectedChange::Rename { to, stamp, .. }, _)
                if self.is_renamed(caller, path, to, *stamp)? =>
            {
                None
            }
            (RejectedChange::Rename { to, replaces, stamp }, _) => {
                let victim = self.check_victim(caller, to, *stamp)?;
                if victim.is_some() && !replaces {
                    return Err(Errno::EXIST.into());
                }
                self.at_name(caller, path, |dir, name| {
                    self.at_name(caller, to, |to_dir, to_name| {
                        namespace.rename(
                            caller,
                            (dir, name),
                            (to_dir, to_name),
                            RenameMode::Replace,
                        )
                    })
                })?;
                victim
            }
            (RejectedChange::Set(change), _) => {
                let node = self.find_subject(caller, rejection, remade)?;
                self.attributes.set(caller, &node, None, *change, false)?;
                Some(node)
            }
            (RejectedChange::Xattr { name, value }, _) => {
                let node = self.find_subject(caller, rejection, remade)?;
                match self.attributes.set_xattr(caller, &node, name, value.as_deref(), 0) {
                    Err(error) if !error.is(Errno::NODATA) => return Err(error),
                    _ => Some(node),
                }
            }
        };
        changed.inspect(|node| self.names.forget_attr(&node.read()));
        self.pending.dismiss(rejection)
    }

    /// The mount must not show bytes in a file that their writers may not write.
    fn check_writers(&self, kept: &KeptData, node: &Node) -> Result<()> {
        let attr = node.read().meta.attr;
        let mut writers = kept.writers.iter().filter(|writer| {
            !(kept.overrides_mode && writer.uid == attr.uid && attr.kind == Kind::File)
        });
        writers.try_for_each(|writer| {
            self.direct.check_writable(&Caller::with_credentials(writer.clone()), node)
        })
    }

    /// Makes rejected data pending again, and waits for it. If it is refused, it is listed anew.
    fn deliver(
        &self,
        caller: &Caller,
        rejection: &Rejection,
        kept: &KeptData,
        node: &Node,
        is_new: bool,
    ) -> Result<()> {
        self.pending.readmit(rejection, kept, node, is_new)?;
        self.pending.flush(caller, &[node.id], Needs::Everything)?;
        if node.read().is_refused { Err(Errno::ACCESS.into()) } else { Ok(()) }
    }
}

fn is_file_of(meta: &Meta, stamp: Stamp) -> bool {
    meta.stamp.is_some_and(|own| own.file_key() == stamp.file_key())
}
