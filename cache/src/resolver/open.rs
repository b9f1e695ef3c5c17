//! Reaching a node by a descriptor. None serves a user whom the origin has not let open the file.

use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::thread::CapabilitySet;

use super::descriptors::Descriptor;
use super::paths::Resolver;
use crate::names::Node;
use crate::origin::{OriginFile, Target};
use crate::types::{
    AttrChange, Caller, Credentials, Kind, LockKey, LockMode, MAY_READ, MAY_WRITE, Opener, Opening,
    OriginPath, Result,
};

/// How long the release of a handle may trail its program's close.
const RELEASE_DELAY: Duration = Duration::from_millis(50);
/// The same on a busy machine. That is worth waiting for if the close is known of.
const LONGEST_RELEASE_DELAY: Duration = Duration::from_secs(1);

impl Resolver {
    /// An unlinked file cannot be opened again, so any descriptor on that file is its best.
    pub fn is_current(&self, descriptor: &Descriptor, node: &Node) -> bool {
        let state = node.read();
        let is_recent =
            descriptor.version == Some(state.version) && self.origin.is_current(&descriptor.file);
        descriptor.incarnation == state.incarnation
            && (is_recent || state.meta.origin_names().is_empty())
    }

    /// Whether it is still open on the node's file, though that may have changed.
    pub fn is_usable(&self, descriptor: &Descriptor, node: &Node) -> bool {
        descriptor.incarnation == node.read().incarnation
            && self.origin.is_current(&descriptor.file)
    }

    fn held(&self, node: &Node) -> impl Iterator<Item = Descriptor> {
        self.descriptors.kept(node).into_iter().chain(self.descriptors.recent(node))
    }

    /// A descriptor of a file that the origin has under no name.
    pub fn unlinked(&self, node: &Node) -> Option<Descriptor> {
        let is_unlinked = node.read().meta.origin_names().is_empty();
        is_unlinked.then(|| self.held(node).find(|held| self.is_current(held, node)))?
    }

    /// Runs `act` on the node's file on the origin, by name if it has one.
    pub fn at_target<T>(
        &self,
        caller: &Caller,
        who: &Credentials,
        node: &Node,
        act: impl FnOnce(Target) -> Result<T>,
    ) -> Result<T> {
        match self.unlinked(node) {
            Some(descriptor) => act(Target::File(&descriptor.file)),
            None => self.at_path(caller, who, node, |path| act(Target::Path(path))),
        }
    }

    /// The caller holds the node's lock, and calls [`Self::close_if_unused`] afterwards.
    pub fn for_reading(&self, caller: &Caller, opener: &Opener, node: &Node) -> Result<Descriptor> {
        let (opening, who) = (opener.reading(), opener.credentials());
        let find = || {
            let mut known = self.descriptors.lent(node).into_iter().chain(self.held(node));
            known.find(|held| held.file.serves(opening, who) && self.is_current(held, node))
        };
        if let Some(found) = find() {
            return Ok(found);
        }
        let _guard =
            self.origin.lock(caller, &[(LockKey::Opening(node.id), LockMode::Exclusive)])?;
        if let Some(found) = find() {
            return Ok(found);
        }
        let descriptor = self.open_anew(caller, node, opening, who)?;
        self.descriptors.remember(node, descriptor.clone());
        Ok(descriptor)
    }

    /// A descriptor that writes as `writer`, so that quotas hold. The caller holds the node's lock.
    pub fn for_writing(
        &self,
        caller: &Caller,
        node: &Node,
        opening: Opening,
        writer: &Credentials,
    ) -> Result<Descriptor> {
        let mut kept = self.descriptors.kept(node).into_iter();
        match kept.find(|kept| kept.file.serves(opening, writer) && self.is_current(kept, node)) {
            Some(kept) => Ok(kept),
            None => self.open_anew(caller, node, opening, writer),
        }
    }

    /// Has the origin say now whether `who` may open the file.
    pub fn open_checked(
        &self,
        caller: &Caller,
        node: &Node,
        opening: Opening,
        who: &Credentials,
    ) -> Result<Descriptor> {
        let lent = self
            .descriptors
            .lent(node)
            .filter(|lent| !opening.writes() && self.is_current(lent, node));
        Descriptor::opened(node, || match lent.or_else(|| self.unlinked(node)) {
            Some(other) => Ok(other.file.reopen(opening, who)?),
            None => self.at_path(caller, who, node, |path| self.open_at(node, path, opening, who)),
        })
    }

    /// A descriptor that shares its locks with no other, for one who has the file open in the mount.
    pub fn open_apart(
        &self,
        caller: &Caller,
        node: &Node,
        opening: Opening,
        who: &Credentials,
    ) -> Result<Descriptor> {
        self.open_checked(caller, node, opening, who).map_err(|error| {
            // Its rights have changed since it was opened.
            if error.is_denial() { Errno::NOLCK.into() } else { error }
        })
    }

    /// Like [`Self::open_checked`], for one who has the file open in the mount. If the origin no longer lets them
    /// open it, a descriptor that it gave them earlier still works, as it would there.
    fn open_anew(
        &self,
        caller: &Caller,
        node: &Node,
        opening: Opening,
        who: &Credentials,
    ) -> Result<Descriptor> {
        self.open_checked(caller, node, opening, who).or_else(|error| {
            let is_own = |held: &Descriptor| {
                held.file.serves(opening, who)
                    && (self.is_usable(held, node) || self.is_current(held, node))
            };
            let earlier = self.held(node).find(is_own).filter(|_| error.is_denial());
            earlier.map(|held| held.renewed(node)).ok_or(error)
        })
    }

    /// Opens a node's file. Gives `ESTALE` if its path has come to lead to another.
    pub fn open_at(
        &self,
        node: &Node,
        path: &OriginPath,
        opening: Opening,
        who: &Credentials,
    ) -> Result<OriginFile> {
        let file = self.origin.open(path, opening, who)?;
        if file.traits().stable_identity {
            let (stat, meta) = (file.stamp(false)?, &mut node.write().meta);
            if meta.stamp.is_some_and(|stamp| !stamp.same_file(&stat)) {
                meta.expired = true;
                return Err(Errno::STALE.into());
            }
        }
        Ok(file)
    }

    /// Before a file loses its last name, or changes its rights: keeps a descriptor
    /// for each user who has it open and could not open it afterwards. The caller holds its path.
    pub fn keep_open(&self, node: &Node, losing: Losing) {
        let state = node.read();
        let (openers, attr) = (state.openers.clone(), state.meta.attr);
        drop(state);
        for opener in openers.iter().filter(|_| attr.kind == Kind::File) {
            let (who, writes) = (opener.credentials(), opener.can_write());
            let is_safe = match losing {
                Losing::Name => false,
                Losing::Acl => who.has(CapabilitySet::DAC_OVERRIDE),
                Losing::Rights(change) => who.may(
                    MAY_READ | if writes { MAY_WRITE } else { 0 },
                    &change.rights_of(attr),
                    None,
                ),
            };
            let openings = [
                writes.then(|| opener.writing()),
                (!opener.is_write_only()).then(|| opener.reading()),
            ];
            for opening in openings.into_iter().flatten().filter(|_| !is_safe) {
                let known = self
                    .held(node)
                    .find(|held| held.file.serves(opening, who) && self.is_current(held, node));
                let open = || {
                    Descriptor::opened(node, || {
                        self.open_at(node, &self.names.origin_path(node, who)?, opening, who)
                    })
                };
                // The change goes ahead for a file that cannot be opened; its misses then fail.
                if let Ok(descriptor) = known.map_or_else(open, Ok) {
                    self.descriptors.keep(node, descriptor);
                }
            }
        }
        self.close_if_unused(node);
    }

    /// Keeps a descriptor for an owner who has opened a file against its mode. If the origin does not
    /// allow that, their misses and writes fail.
    pub fn keep_for_owner(&self, caller: &Caller, node: &Node, opener: &Opener) {
        let opening = if opener.can_write() { opener.writing() } else { opener.reading() };
        let who = opener.credentials();
        let open = |path: &OriginPath| Ok(self.origin.open_own(path, opening, who)?);
        if let Ok(descriptor) = Descriptor::opened(node, || self.at_path(caller, who, node, open)) {
            self.descriptors.keep(node, descriptor);
        }
    }

    /// Precedes a change to the names of `nodes`. An SMB server keeps the name of an open file taken
    /// after its removal, so there a file that seems open gets a moment to be released.
    pub fn wait_for_closes(&self, nodes: impl Iterator<Item = Node>) {
        let began = Instant::now();
        for node in
            nodes.filter(|node| self.origin.traits(self.names.volume_of(node)).guesses_dates())
        {
            let patience = || match node.read().openers.iter().all(|opener| opener.is_closing()) {
                true => LONGEST_RELEASE_DELAY,
                false => RELEASE_DELAY,
            };
            while began.elapsed() < patience() && node.read().is_open() {
                std::thread::sleep(RELEASE_DELAY / 50);
            }
        }
        self.closes().wait();
    }

    /// Closes the descriptors of a file that is no longer open. Those stay that write-back needs:
    /// only a file's owner could make it writable again.
    pub fn close_if_unused(&self, node: &Node) {
        // Under the node's lock, or this could take the one that a newer handle has just been
        // given.
        let state = node.read();
        let is_needed = |kept: &Descriptor| {
            kept.file.can_write()
                && kept.file.opener().uid != state.meta.attr.uid
                && !state.meta.is_orphan()
                && self.names.has_unwritten(&state.meta)
        };
        let _closed = (!state.is_open()).then(|| self.descriptors.take(node, is_needed));
        drop(state);
    }
}

/// What is about to happen to a file that may be open.
#[derive(Clone, Copy)]
pub enum Losing<'a> {
    Name,
    Rights(&'a AttrChange),
    Acl,
}
