//! Finding the node that has a name, also where the origin takes several spellings for one.
//!
//! A directory's entries are always spelled as the origin lists them.

use std::ffi::OsStr;
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;

use super::revalidate::Revalidator;
use crate::names::Node;
use crate::origin::Target;
use crate::pending::Needs;
use crate::resolver::unless_absent;
use crate::types::{
    Caller, Error, Features, FileFlags, Link, Name, OriginPath, Result, Stat, spelling,
};

/// A node, or how long its absence holds.
type Answer = std::result::Result<Node, Duration>;

/// What a directory has under a name.
pub enum Found {
    Exact(Node),
    SpelledAs(Name, Node),
    /// With how long that holds.
    Absent(Duration),
}

impl Found {
    /// The entry, for a lookup of `name`.
    pub fn into_entry(self, name: &OsStr) -> Option<(Name, Node)> {
        match self {
            Self::Exact(node) => Some((name.into(), node)),
            Self::SpelledAs(stored, node) => Some((stored, node)),
            Self::Absent(_) => None,
        }
    }
}

impl Revalidator {
    /// The node that has a name, with the spelling of its entry; or how long its absence holds.
    pub fn entry(self: &Arc<Self>, caller: &Caller, dir: &Node, name: &OsStr) -> Result<Found> {
        let absent_for = match self.exact(caller, dir, name)? {
            Ok(node) => return Ok(Found::Exact(node)),
            Err(absent_for) => absent_for,
        };
        if name.len() > self.origin.traits(self.names.volume_of(dir)).name_max as usize {
            // The limit may be on characters, so only the origin can say that it is too long.
            self.stat_name(caller, dir, name)?;
        }
        if self.is_literal(dir, name) {
            return Ok(Found::Absent(absent_for));
        }
        // The kernel would not forget its absence when another spelling is made.
        let Some(stored) = self.other_spelling(caller, dir, name)? else {
            return Ok(Found::Absent(Duration::ZERO));
        };
        Ok(match self.exact(caller, dir, &stored)? {
            Ok(node) if *stored == *name => Found::Exact(node),
            Ok(node) => Found::SpelledAs(stored, node),
            Err(_) => Found::Absent(Duration::ZERO),
        })
    }

    /// The node that has a name, if any.
    pub fn name(
        self: &Arc<Self>,
        caller: &Caller,
        dir: &Node,
        name: &OsStr,
    ) -> Result<Option<Node>> {
        Ok(self.entry(caller, dir, name)?.into_entry(name).map(|(_, node)| node))
    }

    /// The node that has a name, which must exist.
    pub fn existing(self: &Arc<Self>, caller: &Caller, dir: &Node, name: &OsStr) -> Result<Node> {
        self.name(caller, dir, name)?.ok_or(Errno::NOENT.into())
    }

    fn is_literal(&self, dir: &Node, name: &OsStr) -> bool {
        let site = self.names.site_of(dir);
        !site.flags.contains(FileFlags::FOLDS_CASE)
            && spelling::is_literal(name, self.origin.features(site.volume))
    }

    /// The entry that the origin finds under a name that the directory was not known to list.
    fn other_spelling(&self, caller: &Caller, dir: &Node, name: &OsStr) -> Result<Option<Name>> {
        let alike = || {
            self.names.in_directory(dir, |_, directory| {
                Vec::from_iter(
                    directory.spelled_like(name).map(|(name, node)| (name.clone(), node.clone())),
                )
            })
        };
        let Some((first, _)) = alike()?.pop() else { return Ok(None) };
        let folds = self.origin.features(self.names.volume_of(dir)).contains(Features::FOLDS_CASE);
        let stat = match self.stat_name(caller, dir, name) {
            Err(Error::Offline) if folds => return Ok(Some(first)),
            Ok(Some(stat)) => stat,
            // After a rename under one spelling, the origin's client has the old file under others.
            Ok(None) if folds && self.finds_name(caller, dir, name)? => return Ok(Some(first)),
            absent => return absent.map(|_| None),
        };
        let is_found = |(_, node): &(Name, Node)| node.read().meta.is_ours(&stat);
        if let Some((stored, _)) = alike()?.into_iter().find(is_found) {
            return Ok(Some(stored));
        }
        self.list_now(caller, dir)?;
        let rank = |entry: &(Name, Node)| (*entry.0 == *name, is_found(entry));
        Ok(alike()?.into_iter().max_by_key(rank).map(|(stored, _)| stored))
    }

    /// What the origin has under a name, once it has the directory's pending names.
    fn stat_name(&self, caller: &Caller, dir: &Node, name: &OsStr) -> Result<Option<Stat>> {
        self.origin.may_ask(caller)?;
        self.pending.flush(caller, &[dir.id], Needs::Names)?;
        self.with_shown_rights(caller, caller.credentials(), dir, || {
            self.stat_in(caller, dir, name)
        })
    }

    fn finds_name(&self, caller: &Caller, dir: &Node, name: &OsStr) -> Result<bool> {
        let who = caller.credentials();
        let find = |path: &OriginPath| Ok(self.origin.finds_name(&path.join(name), who));
        self.resolver.at_path(caller, who, dir, find)
    }

    fn stat_in(&self, caller: &Caller, dir: &Node, name: &OsStr) -> Result<Option<Stat>> {
        let who = caller.credentials();
        let stat = |path: &OriginPath| Ok(self.origin.stat(Target::Path(&path.join(name)), who)?);
        unless_absent(self.resolver.at_path(caller, who, dir, stat))
    }

    fn check_name(&self, caller: &Caller, dir: &Node, name: &Name) -> Result<()> {
        self.with_shown_rights(caller, caller.credentials(), dir, || {
            let mut look = self.start(dir);
            let stat = self.stat_in(caller, dir, name)?;
            let is_new =
                self.names.in_directory(dir, |_, directory| directory.get(name).is_none())?;
            if stat.is_some() && is_new && !self.is_literal(dir, name) {
                // Only a listing says how it is spelled. One who may not list gets it as they
                // asked.
                match self.list_now(caller, dir) {
                    Err(error) if error.is_denial() => {}
                    listed => return listed,
                }
            }
            look.saw_name(dir, name, stat.as_ref());
            self.finish(look);
            Ok(())
        })
    }

    /// The entry that is spelled just so.
    fn exact(self: &Arc<Self>, caller: &Caller, dir: &Node, name: &OsStr) -> Result<Answer> {
        let (answer, is_fresh, has_answer) = self.known(dir, name)?;
        if is_fresh {
            answer.iter().for_each(|node| self.prefer_open_way(caller, dir, name, node));
            return Ok(answer);
        }
        let (own_dir, own_name) = (dir.clone(), Name::from(name));
        self.ask(caller, has_answer, move |own, caller| {
            let is_unreadable = || {
                let child = own
                    .names
                    .in_directory(&own_dir, |_, directory| directory.get(&own_name).cloned());
                child
                    .ok()
                    .flatten()
                    .is_some_and(|child| child.read().meta.flags().contains(FileFlags::UNREADABLE))
            };
            // A listing that has begun already may be too old for a name with a shorter `ttl`.
            if own.is_worth_listing(caller, &own_dir)
                && own.names.trust_in_name(&own_dir, &own_name).ttl
                    >= own.names.trust_in(&own_dir).ttl
                && own.list(caller, &own_dir).is_ok()
                && !is_unreadable()
            {
                return Ok(());
            }
            own.check_name(caller, &own_dir, &own_name)
        })?;
        Ok(self.known(dir, name)?.0)
    }

    /// Has the origin reach a file by the name that the caller has used, if its first name lies in a
    /// directory that is closed to them.
    fn prefer_open_way(&self, caller: &Caller, dir: &Node, name: &OsStr, node: &Node) {
        let first = match &node.read().meta.names[..] {
            [first, _, ..] if first.dir != dir.id => first.dir,
            _ => return,
        };
        if self.names.above([first], caller.credentials()).is_closed {
            let (link, mut state) = (Link { dir: dir.id, name: name.into() }, node.write());
            if !state.changing && !self.names.has_work(&state.meta) {
                state.meta.prefer_name(&link);
            }
        }
    }

    /// What the cache has under a name, whether that is fresh, and whether it may stand in for an
    /// origin that is away.
    fn known(&self, dir: &Node, name: &OsStr) -> Result<(Answer, bool, bool)> {
        let (child, is_ours, absent_at, complete_at, listed) =
            self.names.in_directory(dir, |state, directory| {
                let is_ours =
                    state.meta.stamp.is_none() || state.meta.is_orphan() || directory.is_busy(name);
                let child = directory.get(name).cloned();
                (
                    child,
                    is_ours,
                    directory.absent_at(name),
                    directory.complete_at(),
                    directory.listed,
                )
            })?;
        let Some(child) = child else {
            let trust = self.names.trust_in_name(dir, name);
            let absent_for = trust.left(absent_at).or(is_ours.then(|| trust.full()));
            let has_answer = self.settings.can_serve(absent_at.max(listed));
            return Ok((Err(absent_for.unwrap_or_default()), absent_for.is_some(), has_answer));
        };
        let (trust, state) = (self.names.trust_in(&child), child.read());
        // A check under one name says nothing of the node's other names.
        let is_named = state.meta.names.len() == 1
            || is_ours
            || trust.holds(complete_at)
            || trust.ttl == Duration::MAX;
        let (is_fresh, has_answer) =
            (is_named && state.validity(&trust).is_some(), self.can_serve(&state));
        drop(state);
        Ok((Ok(child), is_fresh, has_answer))
    }
}
