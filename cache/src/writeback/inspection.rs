//! Looking at what an operation is about to act on, or may have acted on.
//!
//! A deferred operation names files by path, and time has passed. It must not remove or replace
//! anything but what its user saw, and it is a success if the origin has its effect already.

use derive_new::new;
use rustix::io::Errno;

use crate::names::{NameCache, Node};
use crate::origin::{Origin, Target};
use crate::pending::NodeStats;
use crate::resolver::unless_absent;
use crate::types::{
    Action, Credentials, Error, Kind, Link, NewNode, NodeId, Op, Opening, OriginPath, RenameMode,
    Result, Stat, printable,
};

/// How origins answer even a lookup of a name that they could not hold.
const BAD_NAME: [Errno; 3] = [Errno::NAMETOOLONG, Errno::ILSEQ, Errno::INVAL];

/// What is left of a deferred operation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Left {
    All,
    Nothing,
    /// The file that it was to remove is gone, and its name is another's.
    AnotherFile,
}

/// The caller holds the operation's paths.
#[derive(new)]
pub struct Inspection<'a> {
    names: &'a NameCache,
    origin: &'a Origin,
    op: &'a Op,
}

impl Inspection<'_> {
    pub fn path(&self, link: &Link) -> Result<OriginPath> {
        Ok(self.names.origin_path(&self.names.get(link.dir)?, &self.op.who)?.join(&*link.name))
    }

    fn stat_path(&self, path: Result<OriginPath>) -> Result<Option<Stat>> {
        unless_absent(
            path.and_then(|path| Ok(self.origin.stat(Target::Path(&path), &self.op.who)?)),
        )
    }

    pub fn stat(&self, link: &Link) -> Result<Option<Stat>> {
        self.stat_path(self.path(link))
    }

    /// What the origin has under the node's own name.
    pub fn stat_node(&self, node: &Node) -> Result<Option<Stat>> {
        let link = node.read().meta.origin_names().first().cloned();
        match link {
            Some(link) => self.stat_path(self.names.origin_path_by(&link, &self.op.who)),
            None if node.id == NodeId::ROOT => self.stat_path(Ok(OriginPath::default())),
            None => Ok(None),
        }
    }

    /// What has a name that the origin may be unable to hold.
    fn stat_new(&self, link: &Link) -> Result<Option<Stat>> {
        self.stat(link).or_else(|error| {
            if BAD_NAME.iter().any(|errno| error.is(*errno)) { Ok(None) } else { Err(error) }
        })
    }

    /// What has the name, if an earlier attempt to make the node could have left it.
    pub fn stat_made(&self, at: &Link, what: &NewNode) -> Result<Option<Stat>> {
        let Some(stat) = self.stat_new(at)?.filter(|stat| stat.attr.kind == what.kind()) else {
            return Ok(None);
        };
        let is_same = match what {
            NewNode::Symlink(target) => {
                self.origin.read_link(&self.path(at)?, &self.op.who)? == *target
            }
            NewNode::Node { kind: Kind::File, .. } => stat.attr.size == 0,
            _ => true,
        };
        Ok((is_same && self.could_have_made(&stat)).then_some(stat))
    }

    /// What goes into a node must not become another user's, or more open than was asked for. A
    /// server may give everything one owner or one mode, or squash its users.
    fn could_have_made(&self, stat: &Stat) -> bool {
        const NOBODY: u32 = 65534;
        let (found, daemon) = (&stat.attr, Credentials::daemon());
        let maker = if daemon.uid == 0 { self.op.who.uid } else { daemon.uid };
        let asked = if let Action::Make { mode, .. } = self.op.action { mode } else { 0 };
        let is_narrow = found.kind == Kind::Symlink || found.mode & !asked & 0o077 == 0;
        !stat.is_stable
            || (is_narrow && (found.uid == maker || (!stat.is_local && found.uid == NOBODY)))
    }

    /// Whether `stat` may describe the node, changed or not.
    fn may_be(&self, node: &Node, stat: &Stat) -> bool {
        let meta = &node.read().meta;
        meta.attr.kind == stat.attr.kind && meta.stamp.is_some_and(|stamp| stamp.same_file(stat))
    }

    /// Whether it does. Where identities do not last, only unchanged data can say so.
    fn is(&self, node: &Node, stat: &Stat) -> bool {
        self.may_be(node, stat) && (stat.is_stable || node.read().meta.is_ours(stat))
    }

    /// Whether what is at `link` is the node, with nothing in it that its user has not seen.
    fn is_as_seen(&self, node: &Node, link: &Link, stat: &Stat) -> bool {
        let is_ours = |stat: &Stat| node.read().meta.is_ours(stat);
        // A client may answer for a name from its cache, but not for a file that it opens.
        let afresh = || {
            self.origin
                .open(&self.path(link).ok()?, Opening::Read, &self.op.who)
                .ok()?
                .stamp(true)
                .ok()
        };
        is_ours(stat)
            || (!stat.is_local
                && stat.attr.kind == Kind::File
                && afresh().is_some_and(|stat| is_ours(&stat)))
    }

    /// For a deferred operation: what is left to do, or an error if it
    /// would now act on something else than its user meant.
    pub fn what_is_left(&self, node: &Node, other: Option<&Node>) -> Result<Left> {
        match &self.op.action {
            Action::Remove { at, .. } => match self.stat(at)? {
                None => Ok(Left::Nothing),
                Some(stat) if self.is_as_seen(node, at, &stat) => Ok(Left::All),
                Some(stat) if self.may_be(node, &stat) => Err(Error::Changed),
                Some(_) => {
                    tracing::warn!(
                        "{} was to be removed, but is another file by now, and stays",
                        printable(self.names.path_of_link(at))
                    );
                    Ok(Left::AnotherFile)
                }
            },
            Action::Rename { from, to, .. } => {
                let (source, target) = (self.stat(from)?, self.stat_new(to)?);
                if self.is_renamed(node, other, source, target) {
                    return Ok(Left::Nothing);
                }
                let source = source.ok_or(Errno::NOENT)?;
                // An origin that folds case has the source under both names.
                let is_replaced = target.filter(|target| {
                    target.attr != source.attr
                        || (target.is_stable
                            && (target.identity, target.handle) != (source.identity, source.handle))
                });
                let is_meant = match is_replaced {
                    None => self.may_be(node, &source),
                    Some(target) => {
                        self.is(node, &source)
                            && other.is_some_and(|other| self.is_as_seen(other, to, &target))
                    }
                };
                if is_meant { Ok(Left::All) } else { Err(Error::Changed) }
            }
            Action::Link(_) | Action::Set(_) | Action::Xattr { .. }
                if self.origin.traits(self.names.volume_of(node)).stable_identity =>
            {
                if self.may_be(node, &self.stat_node(node)?.ok_or(Errno::NOENT)?) {
                    Ok(Left::All)
                } else {
                    Err(Error::Changed)
                }
            }
            _ => Ok(Left::All),
        }
    }

    fn is_renamed(
        &self,
        node: &Node,
        other: Option<&Node>,
        source: Option<Stat>,
        target: Option<Stat>,
    ) -> bool {
        let Some(target) = target.filter(|target| self.may_be(node, target)) else { return false };
        match target.is_stable {
            true => !source.is_some_and(|source| self.may_be(node, &source)),
            false => {
                source.is_none()
                    && (self.is(node, &target)
                        || !other.is_some_and(|other| self.is(other, &target)))
            }
        }
    }

    /// Whether the origin has done an operation whose outcome we missed.
    pub fn has_happened(&self, node: &Node, other: Option<&Node>) -> Result<bool> {
        let is_node = |stat: Stat| self.is(node, &stat);
        Ok(match &self.op.action {
            Action::Rename { from, mode: RenameMode::Exchange | RenameMode::Whiteout, .. } => {
                !self.stat(from)?.is_some_and(is_node)
            }
            Action::Rename { from, to, .. } => {
                self.is_renamed(node, other, self.stat(from)?, self.stat_new(to)?)
            }
            Action::Make { at, what, .. } => self.stat_made(at, what)?.is_some(),
            Action::Remove { at, .. } => self.stat(at)?.is_none(),
            Action::Link(at) => self.stat_new(at)?.is_some_and(is_node),
            _ => false,
        })
    }

    /// The attributes of the operation's nodes once it is done, as far as the origin tells them.
    pub fn stats_after(&self, node: &Node, other: Option<&Node>) -> NodeStats {
        let at = |node: &Node, link: &Link| Some((node.clone(), self.stat(link).ok()??));
        let elsewhere = |node: &Node, gone: &Link| {
            let link =
                node.read().meta.origin_names().iter().find(|link| *link != gone).cloned()?;
            Some((
                node.clone(),
                self.stat_path(self.names.origin_path_by(&link, &self.op.who)).ok()??,
            ))
        };
        let stats = match &self.op.action {
            Action::Make { at: link, .. } | Action::Link(link) => [at(node, link), None],
            Action::Remove { at, .. } => [elsewhere(node, at), None],
            Action::Rename { from, to, mode: RenameMode::Exchange, .. } => {
                [at(node, to), other.and_then(|other| at(other, from))]
            }
            Action::Rename { to, .. } => {
                [at(node, to), other.and_then(|other| elsewhere(other, to))]
            }
            _ => [self.stat_node(node).ok().flatten().map(|stat| (node.clone(), stat)), None],
        };
        stats.into_iter().flatten().collect()
    }
}
