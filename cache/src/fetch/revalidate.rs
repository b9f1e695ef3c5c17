//! Asking the origin about names and attributes once they are no longer trusted.

use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::io::Errno;
use rustix::thread::CapabilitySet;

use super::walks::{SMALL_DIRECTORY, Walks, may_run_ahead};
use crate::names::{Look, NameCache, Node, State};
use crate::options::{Outage, Settings};
use crate::origin::{Origin, OriginError, OriginFile, Target};
use crate::pending::{Needs, PendingChanges};
use crate::resolver::Resolver;
use crate::stats::Counters;
use crate::threads::{Outcome, POLL, Pool, guarded};
use crate::types::{
    Caller, Credentials, Error, Features, FileFlags, LockKey, LockMode, MAY_SEARCH, Micros, Name,
    NodeId, Opener, OriginPath, Result, Stat, trust,
};

/// With the probe's own delay, this keeps a check's wait under two seconds.
const PATIENCE: Duration = Duration::from_millis(1400);

type Listing = Arc<Outcome<Result<()>>>;

const NAMES_TO_LIST: u32 = 4;

#[derive(new)]
#[allow(clippy::too_many_arguments)]
pub struct Revalidator {
    pub(super) settings: Arc<Settings>,
    counters: Arc<Counters>,
    pub(super) names: Arc<NameCache>,
    pub(super) origin: Arc<Origin>,
    pub(super) resolver: Arc<Resolver>,
    pub(super) pending: Arc<PendingChanges>,
    walks: Arc<Walks>,
    /// Runs the I/O that a caller is waiting for.
    pool: Arc<Pool>,
    /// Listings in flight, and when each began.
    #[new(default)]
    listings: Mutex<FxHashMap<NodeId, (Micros, Listing)>>,
}

impl Revalidator {
    pub(super) fn can_serve(&self, state: &State) -> bool {
        self.settings.can_serve(state.meta.checked) || state.meta.pending.is_some()
    }

    /// Runs a check. If the origin is away and the cache `has_answer`, the check is done without.
    pub fn ask(
        self: &Arc<Self>,
        caller: &Caller,
        has_answer: bool,
        check: impl FnOnce(&Arc<Self>, &Caller) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let is_away = || {
            self.origin.is_offline(caller.volume())
                || self.origin.silent_for(caller.volume()) >= PATIENCE
        };
        let serves = has_answer && self.settings.get().on_outage == Outage::Serve;
        if serves && is_away() {
            return Ok(());
        }
        self.origin.may_ask(caller)?;
        if !serves {
            return check(self, caller);
        }
        let outcome = Arc::new(Outcome::default());
        let (own, own_caller, own_outcome) = (self.clone(), caller.detached(), outcome.clone());
        self.pool.spawn(move || own_outcome.set(guarded(|| check(&own, &own_caller))));
        loop {
            match outcome.wait(POLL) {
                // A client that answers the probe from its cache shows an outage only by such
                // errors.
                Some(Err(error)) if error.suggests_outage() && !error.is(Errno::STALE) => {
                    return Ok(());
                }
                Some(result) => return result,
                None if is_away() => return Ok(()),
                None => {}
            }
        }
    }

    /// Makes sure that a node's attributes and cached data can be trusted.
    pub fn node(self: &Arc<Self>, caller: &Caller, node: &Node) -> Result<()> {
        let (trust, state) = (self.names.trust_in(node), node.read());
        if state.validity(&trust).is_some() {
            return Ok(());
        }
        let (has_answer, node) = (self.can_serve(&state), node.clone());
        drop(state);
        self.ask(caller, has_answer, move |own, caller| own.check_node(caller, &node))
    }

    pub fn is_listed(&self, dir: &Node) -> Result<bool> {
        let trust = self.names.trust_in(dir);
        self.names.in_directory(dir, |state, directory| {
            state.meta.stamp.is_none()
                || state.meta.is_orphan()
                || trust.holds(directory.complete_at())
        })
    }

    /// Makes sure that a directory's entries are complete and can be trusted.
    pub fn listing(self: &Arc<Self>, caller: &Caller, dir: &Node) -> Result<()> {
        if self.is_listed(dir)? {
            return Ok(());
        }
        let has_answer = self
            .names
            .in_directory(dir, |_, directory| self.settings.can_serve(directory.listed))?;
        let dir = dir.clone();
        self.ask(caller, has_answer, move |own, caller| own.list(caller, &dir))
    }

    /// Lists a directory on the origin, or waits for a listing that is recent enough.
    pub fn list(&self, caller: &Caller, dir: &Node) -> Result<()> {
        let trust = self.names.trust_in(dir);
        let mut in_flight = self.listings.lock();
        if let Some((_, other)) =
            in_flight.get(&dir.id).filter(|(began, _)| trust.holds(*began)).cloned()
        {
            drop(in_flight);
            loop {
                match other.wait(POLL) {
                    // That caller's rights and patience are not ours.
                    Some(Err(_)) => return self.list_now(caller, dir),
                    Some(Ok(())) => return Ok(()),
                    None if self.origin.stranded_before(caller.volume()).is_some() => {
                        return self.list_now(caller, dir);
                    }
                    None => self.origin.may_ask(caller)?,
                }
            }
        }
        let own = Listing::default();
        in_flight.insert(dir.id, (trust.now, own.clone()));
        drop(in_flight);
        let result = guarded(|| self.list_now(caller, dir));
        self.listings.lock().retain(|_, (_, other)| !Arc::ptr_eq(other, &own));
        own.set(result.clone());
        result
    }

    /// Begins a look at a node, or at names in it.
    pub(super) fn start(&self, node: &Node) -> Look<'_> {
        self.counters.origin_checks.add(1);
        self.names.look(self.names.trust_in(node).ttl)
    }

    pub(super) fn finish(&self, look: Look) {
        let contested = look.into_contested();
        if !contested.is_empty() {
            self.pending.queue().expedite(&contested);
        }
    }

    /// Whether so many names of a directory are being checked that one listing is cheaper.
    pub(super) fn is_worth_listing(&self, caller: &Caller, dir: &Node) -> bool {
        let Ok((known, was_listed, size)) = self.names.in_directory(dir, |state, directory| {
            (directory.len(), directory.listed != 0, state.meta.attr.size)
        }) else {
            return false;
        };
        let is_useful = may_run_ahead(&self.settings, &self.origin, caller.volume())
            && !self.names.trust_in(dir).ttl.is_zero()
            && (was_listed || size <= SMALL_DIRECTORY);
        is_useful
            && self.walks.visit(dir.id, |visit| {
                visit.checked_names += 1;
                let is_worth = visit.checked_names >= NAMES_TO_LIST
                    && visit.checked_names as usize * 16 >= known;
                if is_worth {
                    visit.checked_names = 0;
                }
                is_worth
            })
    }

    /// Makes a call that needs rights to a node. If the origin refuses it and the mount shows
    /// rights that the origin has yet to get, the same user tries again once it has them.
    pub fn with_shown_rights<T>(
        &self,
        caller: &Caller,
        who: &Credentials,
        node: &Node,
        call: impl Fn() -> Result<T>,
    ) -> Result<T> {
        let mut changing = self.names.above(self.names.parents(node), who).changing;
        changing.extend(node.read().meta.has_pending_rights().then_some(node.id));
        match call() {
            Err(error) if error.is_denial() && !changing.is_empty() => {
                self.pending.flush(caller, &changing, Needs::Everything)?;
                call()
            }
            answer => answer,
        }
    }

    /// Asks the origin about a node, whatever the cache knows.
    pub fn check_node(&self, caller: &Caller, node: &Node) -> Result<()> {
        if node.id == NodeId::ROOT {
            let mut look = self.start(node);
            look.saw_node(
                node,
                &self.origin.stat(Target::Path(&OriginPath::default()), Credentials::daemon())?,
            );
        }
        if node.read().is_detached() {
            let mut look = self.start(node);
            // With no descriptor, or none that works, what is cached is all that is left of it.
            match self.resolver.unlinked(node).map(|descriptor| descriptor.file.stamp(false)) {
                Some(Ok(stat)) => look.saw_node(node, &stat),
                Some(Err(OriginError::Offline)) => return Err(Error::Offline),
                _ => {
                    let meta = &mut node.write().meta;
                    (meta.checked, meta.expired) = (trust::now(), false);
                }
            }
        }
        let names = node.read().meta.names.clone();
        for link in names {
            let dir = self.names.get(link.dir)?;
            let check = || {
                self.take_in(&dir, &link.name, || {
                    self.resolver.stat_link(caller, caller.credentials(), &link)
                })
            };
            match self.with_shown_rights(caller, caller.credentials(), &dir, check) {
                // The caller holds the node open, and a directory above it may have been closed
                // since.
                Err(error) if error.is_denial() && self.check_expired_above(caller, &dir)? => {
                    check()?
                }
                checked => checked?,
            }
            if node.read().meta.names.contains(&link) {
                break;
            }
        }
        Ok(())
    }

    /// Checks the directories at and above `dir` whose attributes have expired, if any have.
    /// The kernel cannot have relied on those for the request.
    fn check_expired_above(&self, caller: &Caller, dir: &Node) -> Result<bool> {
        let is_expired = |dir: &Node| {
            let trust = self.names.trust_in(dir);
            dir.read().validity(&trust).is_none()
        };
        let above: Vec<Node> = self.names.ancestry(dir).filter(is_expired).collect();
        for dir in above.iter().rev() {
            let (parent, link) = (self.names.parent(dir), dir.read().meta.names.first().cloned());
            match parent.zip(link) {
                Some((parent, link)) => self.take_in(&parent, &link.name, || {
                    self.resolver.stat_link(caller, caller.credentials(), &link)
                })?,
                None => self.check_node(caller, dir)?,
            }
        }
        Ok(!above.is_empty())
    }

    /// Checks an open file through a descriptor. The clients of shared filesystems promise fresh
    /// attributes only to those who open a file.
    pub fn by_opening(
        self: &Arc<Self>,
        caller: &Caller,
        opener: &Arc<Opener>,
        node: &Node,
    ) -> Result<()> {
        let (node, opener) = (node.clone(), opener.clone());
        self.ask(caller, true, move |own, caller| {
            let (mut look, who) = (own.start(&node), opener.credentials());
            let _guard = own.origin.lock(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?;
            let open = |path: &OriginPath| own.resolver.open_at(&node, path, opener.reading(), who);
            look.saw_node(&node, &own.resolver.at_path(caller, who, &node, open)?.stamp(true)?);
            Ok(())
        })
    }

    /// The same through a descriptor that the origin has just granted a lock on.
    pub fn by_descriptor(&self, caller: &Caller, node: &Node, file: &OriginFile) -> Result<()> {
        // Sole use leaves no write-back under way, during which the answer would be ignored.
        let guard = self.origin.lock(caller, &[(LockKey::Node(node.id), LockMode::Exclusive)])?;
        let mut look = self.start(node);
        look.saw_node(node, &file.stamp(true)?);
        drop(guard);
        self.finish(look);
        Ok(())
    }

    /// Takes in what `stat` finds under a name.
    pub(super) fn take_in(
        &self,
        dir: &Node,
        name: &Name,
        stat: impl FnOnce() -> Result<Option<Stat>>,
    ) -> Result<()> {
        let mut look = self.start(dir);
        look.saw_name(dir, name, stat()?.as_ref());
        self.finish(look);
        Ok(())
    }

    pub(super) fn list_now(&self, caller: &Caller, dir: &Node) -> Result<()> {
        let who = caller.credentials();
        self.with_shown_rights(caller, who, dir, || {
            let mut look = self.start(dir);
            // The kernel shows one who may only read a directory nothing but its names.
            let may_search = dir.read().meta.permits(who, MAY_SEARCH);
            let searcher =
                if may_search { who.clone() } else { who.with(CapabilitySet::DAC_READ_SEARCH) };
            let entries = match self
                .resolver
                .at_path(caller, who, dir, |path| Ok(self.origin.list(path, who, &searcher)?))
            {
                // The directory is taken to be gone only if the origin says so when asked for its
                // name.
                Err(error) if error.is_absence() || error.is(Errno::LOOP) => {
                    self.check_node(caller, dir)?;
                    if dir.read().meta.pending.is_none() {
                        return Err(Errno::NOENT.into());
                    }
                    Vec::new()
                }
                listed => listed?,
            };
            let site = self.names.site_of(dir);
            let folds = site.flags.contains(FileFlags::FOLDS_CASE)
                || self
                    .origin
                    .features(site.volume)
                    .intersects(Features::FOLDS_CASE | Features::FOLDS_FORMS);
            look.saw_listing(dir, entries, folds);
            self.finish(look);
            Ok(())
        })?;
        self.prepare_for_outage(caller, who, dir);
        Ok(())
    }
}
