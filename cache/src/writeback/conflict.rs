//! When the origin's file is no longer the one that our unwritten data belongs to.
//!
//! Their file stays. Our node becomes a new file beside it, with all that the cache holds as its
//! dirty data, so open handles go on with our version and ordinary write-back fills the copy.
//!
//! The copy is made by one of the file's writers, and is open to nobody who could not read the
//! original. If that cannot be had, the data is rejected instead.

use rustix::io::Errno;
use rustix::thread::CapabilitySet;

use super::sender::Sender;
use crate::names::Node;
use crate::origin::{OriginFile, Special, Target};
use crate::types::{
    Attr, AttrChange, Caller, Credentials, Error, MAY_READ, Name, NodeId, Opening, OriginPath,
    PassBounds, Result, Stamp, Stat, Time, WritebackState, Xattrs, acl, marked_name, printable,
};

/// A UTC time such as `20240229T235959Z`.
fn time_text(time: Time) -> String {
    jiff::Timestamp::from_second(time.secs)
        .unwrap_or_default()
        .strftime("%Y%m%dT%H%M%SZ")
        .to_string()
}

/// The widest mode that a `copy` may have in the place of an `original`. Whoever may fall into
/// another class of users for the copy gets the lesser of the two classes' rights.
fn mode_for_copy(original: &Attr, copy: &Attr) -> u16 {
    let [owner, mut group, mut other] = [6, 3, 0].map(|shift| (original.mode >> shift) & 7);
    if copy.gid != original.gid {
        (group, other) = (group & other, group & other);
    }
    if copy.uid != original.uid {
        return 0o600 | (group & owner) << 3 | other & owner;
    }
    owner << 6 | group << 3 | other
}

impl Sender {
    /// Gives the node a new, empty file, since the origin has what is `found` in place of its own.
    pub(super) fn resolve_conflict(&self, node: &Node, found: Option<&Stat>) -> Result<OriginFile> {
        let state = node.read();
        let may_be_undone = matches!(
            state.meta.writeback(),
            WritebackState::MaybeUndone
                | WritebackState::InProgress(PassBounds { unsynced: true, .. })
        );
        let is_makers = state.meta.first_writer().acts_as_owner(&state.meta.attr);
        drop(state);
        match found {
            None if may_be_undone && is_makers && self.pending.gaps(node).is_empty() => {
                self.make_again(node)
            }
            None => self.save_conflict_copy(node, "removed", None),
            Some(_) => self.save_conflict_copy(node, "changed", found),
        }
    }

    /// Moves the node to a new conflict copy, because someone else has `deed` its file.
    pub(super) fn save_conflict_copy(
        &self,
        node: &Node,
        deed: &str,
        theirs: Option<&Stat>,
    ) -> Result<OriginFile> {
        let state = node.read();
        let (maker, size) = (state.meta.first_writer(), state.meta.attr.size);
        let old = state
            .meta
            .names
            .first()
            .or(state.meta.origin_names().first())
            .cloned()
            .ok_or(Errno::STALE)?;
        // The cache may hold bytes that it fetched for others.
        let may_read =
            state.meta.permits(&maker, MAY_READ) || maker.acts_as_owner(&state.meta.attr);
        drop(state);
        self.pending.claim_for_copy(node)?;
        if !may_read {
            return Err(Errno::ACCESS.into());
        }
        let (mut room, old_path) =
            (self.pending.reserve_for_copy(node)?, self.names.path(node).unwrap_or_default());
        let partial = if self.pending.gaps(node).is_empty() { "" } else { ".partial" };
        let (mut dir, time, mut attempt) = (self.names.get(old.dir)?, time_text(Time::now()), 1);
        // Where the limit is on characters, more bytes than these may be too many.
        let name_max = self.origin.traits(self.names.volume_of(node)).name_max.min(255) as usize;
        let (name, (file, stat)) = loop {
            let number = if attempt > 1 { format!("-{attempt}") } else { String::new() };
            let suffix = format!(".fcache-conflict-{time}{number}{partial}");
            let name = Name::from(marked_name(&old.name, &suffix, name_max));
            self.names.change().hold_name(&dir, &name);
            let create = |path: &OriginPath| {
                self.create_copy(
                    node,
                    (dir.id == old.dir).then_some(&dir),
                    path,
                    &name,
                    theirs,
                    &maker,
                )
            };
            let error = match self.resolver.at_path(&Caller::daemon(), &maker, &dir, create) {
                Ok(made) => break (name, made),
                Err(error) => error,
            };
            self.names.change().release_name(&dir, &name);
            match self.names.parent(&dir) {
                // Its directory is gone too, so it goes to the nearest one that is left.
                Some(parent) if error.is_absence() => dir = parent,
                _ if error.is(Errno::EXIST) && attempt < 1000 => attempt += 1,
                _ => return Err(error),
            }
        };
        let lost = self.pending.move_to_copy(node, &dir, &name, &stat, &mut room)?;

        self.counters.conflicts.add(1);
        let valid: Vec<_> =
            lost.gaps(0..size).map(|run| format!("{}-{}", run.start, run.end)).collect();
        let ranges = if lost.is_empty() {
            String::new()
        } else {
            format!(", valid bytes {}", valid.join(","))
        };
        let (old_path, copy) =
            (printable(old_path), printable(self.names.path(node).unwrap_or_default()));
        tracing::warn!(
            "conflict: someone else {deed} {old_path} on the origin; ours is saved as {copy}{ranges}"
        );
        Ok(file)
    }

    /// Creates a file that only its maker can use, then opens it up as far as the original's
    /// protection allows. That takes the original's `home` directory, and no ACL on either.
    fn create_copy(
        &self,
        node: &Node,
        home: Option<&Node>,
        dir: &OriginPath,
        name: &Name,
        theirs: Option<&Stat>,
        maker: &Credentials,
    ) -> Result<(OriginFile, Stat)> {
        let (origin, path, original) = (&self.origin, dir.join(&**name), node.read().meta.attr);
        let file = origin.create(&path, 0o600, 0, Opening::Write, maker)?;
        let target = Target::File(&file);
        let protect = || {
            let has_acl = |target| match origin.xattrs(target, maker).map_err(Error::from) {
                Ok((found, _)) => found.iter().any(|(name, _)| name == acl::ACCESS),
                Err(error) => !error.is(Errno::OPNOTSUPP),
            };
            let (cached, old_name) = {
                let meta = &node.read().meta;
                let is_known = meta.xattrs.are_current()
                    || matches!(meta.xattrs, Xattrs::Stale(_) | Xattrs::Partial(_));
                (
                    is_known.then(|| meta.xattrs.get(acl::ACCESS).is_some()),
                    meta.origin_names().first().map(|link| dir.join(&*link.name)),
                )
            };
            let theirs_has_acl =
                theirs.and(old_name.as_ref()).map(|path| has_acl(Target::Path(path)));
            let had_acl =
                cached.or(theirs_has_acl).unwrap_or_else(|| !self.names.lacks_xattrs(node))
                    || theirs_has_acl == Some(true);
            let is_home = home.is_some_and(|home| self.is_unchanged_directory(home, dir, maker));
            let uid = maker
                .has_over(
                    CapabilitySet::CHOWN | CapabilitySet::DAC_OVERRIDE | CapabilitySet::FOWNER,
                    &original,
                )
                .then_some(original.uid);
            let made = file.stamp(false)?.attr;
            if is_home && (uid.unwrap_or(made.uid), original.gid) != (made.uid, made.gid) {
                // If the maker may not, the mode makes up for it.
                let _ = origin.change(
                    target,
                    &AttrChange { uid, gid: Some(original.gid), ..AttrChange::default() },
                    maker,
                );
            }
            let copy = file.stamp(false)?.attr;
            let widest = theirs.map_or(0o777, |theirs| mode_for_copy(&theirs.attr, &copy) | 0o700)
                & mode_for_copy(&original, &copy);
            let mode =
                if is_home && !had_acl && !has_acl(target) { widest } else { widest & 0o700 };
            if mode != copy.mode {
                // An origin without modes is judged by what it shows.
                let _ = origin.change(target, &AttrChange::of_mode(mode), maker);
            }
            let stat = file.stamp(false)?;
            if stat.attr.mode & 0o044 & !(if is_home && !had_acl { widest } else { 0 }) == 0 {
                Ok(stat)
            } else {
                Err(Error::from(Errno::PERM))
            }
        };
        match protect() {
            Ok(stat) => Ok((file, stat)),
            Err(error) => {
                drop(file);
                let _ = origin.remove(&path, false, maker);
                Err(error)
            }
        }
    }

    /// Whether the origin's directory is the one that the mount shows, with the same rights.
    fn is_unchanged_directory(&self, dir: &Node, path: &OriginPath, who: &Credentials) -> bool {
        self.origin.stat(Target::Path(path), who).is_ok_and(|stat| {
            let meta = &dir.read().meta;
            meta.is_ours(&stat) && meta.attr.rights() == stat.attr.rights()
        })
    }

    /// Makes a file again whose creation a power cut has undone on the origin, with its
    /// directories.
    fn make_again(&self, node: &Node) -> Result<OriginFile> {
        self.pending.claim_for_copy(node)?;
        let (caller, maker) = (&Caller::daemon(), node.read().meta.first_writer());
        let above: Vec<Node> =
            self.names.ancestry(node).skip(1).filter(|dir| dir.id != NodeId::ROOT).collect();
        for dir in above.iter().rev() {
            let mode = self.safe_mode(dir, &maker) | 0o700;
            match self.resolver.at_path(caller, &maker, dir, |path| {
                Ok(self.origin.make(path, Special::Directory, mode, 0, &maker)?)
            }) {
                Ok(()) => {
                    self.names.change().edit(dir).stamp.iter_mut().for_each(Stamp::forget_identity)
                }
                Err(error) if error.is(Errno::EXIST) => {}
                Err(error) => return Err(error),
            }
        }
        let (mode, mut room) = (self.safe_mode(node, &maker), self.pending.reserve_for_copy(node)?);
        let file = self.resolver.at_path(caller, &maker, node, |path| {
            Ok(self.origin.create(path, mode & 0o777, 0, Opening::Write, &maker)?)
        })?;
        self.pending.move_to_remade(node, &file.stamp(false)?, &maker, &mut room)?;
        Ok(file)
    }

    /// The mode with which `maker` can make a node again, and open it to nobody new.
    fn safe_mode(&self, node: &Node, maker: &Credentials) -> u16 {
        let meta = &node.read().meta;
        let mode = mode_for_copy(&meta.attr, &Attr { uid: maker.uid, gid: maker.gid, ..meta.attr });
        meta.attr.mode & 0o1000
            | if meta.xattrs.get(acl::ACCESS).is_some() { mode & 0o700 } else { mode }
    }
}
