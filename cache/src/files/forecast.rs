//! Whether the origin is expected to accept a change, by where its nodes lie and by what it has
//! answered. And learning from the changes that it has made.

use std::sync::Arc;

use derive_new::new;
use rustix::io::Errno;

use crate::fetch::Revalidator;
use crate::names::{NameCache, Node, Site};
use crate::options::{Mode, Settings};
use crate::origin::Origin;
use crate::pending::Request;
use crate::types::{
    Action, Caller, Credentials, Features, FileFlags, Kind, NodeId, Result, SETGID, VolumeId,
    spelling,
};

const STICKY: u16 = 0o1000;

#[derive(Clone, new)]
pub struct Forecast {
    settings: Arc<Settings>,
    names: Arc<NameCache>,
    origin: Arc<Origin>,
    revalidator: Arc<Revalidator>,
}

impl Forecast {
    /// Whether all paths that a change is about are in `writeback` mode.
    pub fn is_writeback(&self, node: &Node, request: &Request) -> bool {
        let is_writeback_at = |dir: &Node, name, is_directory| {
            let matched = self.names.matched_at(dir, name, is_directory);
            self.names.is_writeback(dir) && self.settings.mode(&matched) == Mode::Writeback
        };
        let is_directory = || node.read().meta.is_directory();
        self.names.is_writeback(node)
            && match request {
                _ if !self.names.has_rules() => true,
                Request::Make { name, what, .. } => {
                    is_writeback_at(node, name, what.kind() == Kind::Directory)
                }
                Request::Name { action, .. } => action.links().into_iter().all(|link| {
                    let dir = self.names.get(link.dir);
                    dir.is_ok_and(|dir| is_writeback_at(&dir, &link.name, is_directory()))
                }),
                _ => true,
            }
    }

    /// For a change that [is in `writeback` mode](Self::is_writeback). What the volume can do at all
    /// is for the route to check.
    pub fn expects(
        &self,
        caller: &Caller,
        who: &Credentials,
        node: &Node,
        request: &Request,
    ) -> Result<bool> {
        let is_writable = |node: &Node| self.is_writable(caller, who, node);
        match request {
            Request::Write { .. } | Request::Resize(_) | Request::Allocate { .. } => {
                Ok(self.has_fitting_name(node) && is_writable(node)?)
            }
            Request::Date(_) => Ok(true),
            _ if !self.settings.is_exclusive() => Ok(true),
            Request::Make { what, mode, .. } => {
                let volume = self.names.volume_of(node);
                // Owner and mode may then turn out otherwise, which is better than no file at all.
                Ok((self.works_offline(node)
                    || self.origin.makes_as_asked(volume, who.uid, what.kind(), *mode))
                    && is_writable(node)?)
            }
            Request::Name { action, .. } => self.expects_name(caller, who, node, action),
            Request::Attributes(_) | Request::Xattr { .. } => {
                // Its owner may change a file that nobody may write, unless all around it is
                // read-only.
                let around = self.names.parent(node).filter(|_| !node.read().meta.is_directory());
                Ok(is_known_writable(who, node)
                    || (!self.may_be_protected(who, node)
                        && is_writable(around.as_ref().unwrap_or(node))?))
            }
        }
    }

    pub fn works_offline(&self, node: &Node) -> bool {
        self.settings.service().start_offline && self.origin.is_offline(self.names.volume_of(node))
    }

    fn is_protected(&self, node: &Node) -> bool {
        node.read().meta.flags().contains(FileFlags::PROTECTED)
    }

    fn may_be_protected(&self, who: &Credentials, node: &Node) -> bool {
        self.is_protected(node)
            || (!is_known_writable(who, node)
                && self.origin.traits(self.names.volume_of(node)).hides_flags)
    }

    /// A cloud drive's client may take a name that is too long, and then fail to store the data.
    fn has_fitting_name(&self, node: &Node) -> bool {
        let len = node.read().meta.names.first().map_or(0, |link| link.name.len());
        len <= spelling::SURELY_FITTING_NAME
            || len <= self.origin.traits(self.names.volume_of(node)).name_max as usize
    }

    fn is_writable(&self, caller: &Caller, who: &Credentials, node: &Node) -> Result<bool> {
        Ok(!self.is_protected(node) && self.revalidator.is_writable(caller, who, node)?)
    }

    fn expects_name(
        &self,
        caller: &Caller,
        who: &Credentials,
        node: &Node,
        action: &Action,
    ) -> Result<bool> {
        let dirs = action
            .links()
            .iter()
            .map(|link| self.names.get(link.dir))
            .collect::<Result<Vec<_>>>()?;
        let other = if let Action::Rename { other: Some(id), .. } = action {
            self.names.get(*id).ok()
        } else {
            None
        };
        let home = self.names.site_of(&dirs[0]);
        // A mount point or a subvolume has its own rules, and nothing moves out of one.
        let is_plain = |node: &Node| {
            let site = self.names.site_of(node);
            let is_elsewhere = site.device != home.device && site.device != 0 && home.device != 0;
            site.volume == home.volume
                && !is_elsewhere
                && !site.flags.contains(FileFlags::PROTECTED)
        };
        let subjects = || [node].into_iter().chain(&other);
        let is_others = |node: &Node| node.read().meta.attr.uid != who.uid;
        let is_guarded = |dir: &Node| is_others(dir) && dir.read().meta.attr.mode & STICKY != 0;
        let lacks_privilege = dirs.iter().any(is_guarded)
            && subjects().any(is_others)
            && !self.origin.features(home.volume).contains(Features::PRIVILEGE);
        if lacks_privilege
            || subjects().any(|node| self.may_be_protected(who, node))
            || !subjects().chain(&dirs).all(is_plain)
            || !self.can_move(node, action, home.volume)
        {
            return Ok(false);
        }
        dirs.iter().try_fold(true, |all, dir| Ok(all && self.is_writable(caller, who, dir)?))
    }

    fn can_move(&self, node: &Node, action: &Action, volume: VolumeId) -> bool {
        // An overlay renames only the directories that were made in it.
        let is_old_directory = matches!(action, Action::Rename { directory: true, .. })
            && node.read().meta.stamp.is_some();
        if is_old_directory && !self.origin.traits(volume).is_whole {
            return false;
        }
        self.ends(node, action).is_none_or(|(from, to)| {
            let site = |dir| self.names.get(dir).ok().map(|dir| self.names.site_of(&dir));
            let is_open_to = |(from, to): (Site, Site)| {
                from.device == to.device
                    && to.device != 0
                    && !to.flags.contains(FileFlags::ENCLOSED)
            };
            site(from).zip(site(to)).is_some_and(is_open_to)
                && self.origin.can_move(volume, from, to)
        })
    }

    /// The directories that a link or a rename goes from and to, if they are two.
    fn ends(&self, node: &Node, action: &Action) -> Option<(NodeId, NodeId)> {
        let ends = match action {
            Action::Rename { from, to, .. } => (from.dir, to.dir),
            Action::Link(at) => (node.read().meta.names.first()?.dir, at.dir),
            _ => return None,
        };
        Some(ends).filter(|(from, to)| from != to)
    }

    /// Has the origin `make` a change now, and notes what that shows of its volume.
    pub fn learning<T>(
        &self,
        who: &Credentials,
        node: &Node,
        request: &Request,
        make: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        // Success alone does not prove these.
        let unproven = Features::MODES
            | Features::OWNERS
            | Features::GROUPS
            | Features::PRIVILEGE
            | Features::SYMLINK_ATTRIBUTES;
        let (volume, features) =
            (self.names.volume_of(node), request.features(&node.read().meta, who) - unproven);
        let ends =
            if let Request::Name { action, .. } = request { self.ends(node, action) } else { None };
        let made = make();
        self.origin.learn(volume, |learned| match &made {
            Ok(_) if matches!(request, Request::Xattr { value: None, .. }) => {}
            Ok(_) => {
                learned.note(features);
                ends.inspect(|(from, to)| learned.note_move(*from, *to));
            }
            Err(error) if error.is(Errno::XDEV) => learned.note_divided(),
            Err(_) => {}
        });
        made
    }

    /// Notes what the origin has made of a node for which `who` asked with `mode`.
    pub fn note_made(&self, who: &Credentials, dir: &Node, node: &Node, mode: u16) {
        let dir = dir.read().meta.attr;
        let made = node.read().meta.attr;
        let group = if dir.mode & SETGID == 0 { who.gid } else { dir.gid };
        let has_mode = made.kind == Kind::Symlink || (made.mode ^ mode) & 0o777 == 0;
        let is_as_asked = has_mode && (made.uid, made.gid) == (who.uid, group);
        self.origin.learn(self.names.volume_of(node), |learned| {
            learned.note_creation(who.uid, made.kind, mode, is_as_asked)
        });
    }
}

fn is_known_writable(who: &Credentials, node: &Node) -> bool {
    let state = node.read();
    state.writable_by.contains(&who.uid) || state.meta.stamp.is_none()
}
