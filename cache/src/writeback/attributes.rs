//! Sending the mode and the times that travel with write-back.

use rustix::io::Errno;

use super::sender::Sender;
use crate::names::Node;
use crate::origin::Target;
use crate::pending::Outgoing;
use crate::resolver::Losing;
use crate::types::{
    AttrChange, Caller, Credentials, Error, Features, Kind, MAY_WRITE, Opening, Result, acl,
};

/// The changes that the origin has refused their users, with its errno.
pub type RefusedAttributes = Vec<(Credentials, AttrChange, i32)>;

impl Sender {
    pub(super) fn keep_open_for(&self, node: &Node, outgoing: &Outgoing) -> Result<()> {
        if outgoing.mode_by.is_some() && node.read().is_open() {
            let _guard = self.resolver.hold_paths(&Caller::daemon(), &[node.id], &[])?;
            self.resolver.keep_open(node, Losing::Rights(&AttrChange::of_mode(outgoing.attr.mode)));
        }
        Ok(())
    }

    /// The origin stores what it can: the lack of a right or of a feature must not hold up data.
    pub(super) fn set_attributes(
        &self,
        node: &Node,
        target: Target,
        outgoing: &Outgoing,
    ) -> Result<RefusedAttributes> {
        let mode = outgoing
            .mode_by
            .as_ref()
            .map(|who| (who, AttrChange::of_mode(outgoing.attr.mode), true));
        let times = outgoing
            .times_by
            .as_ref()
            .map(|who| (who, AttrChange::of_times(&outgoing.attr), outgoing.has_chosen_times));
        // Dating a symlink must not date its target instead.
        let can_date = outgoing.attr.kind != Kind::Symlink
            || outgoing.has_chosen_times
            || self
                .origin
                .features(self.names.volume_of(node))
                .contains(Features::SYMLINK_ATTRIBUTES);
        let times = times.filter(|_| can_date);
        let mut refused = RefusedAttributes::new();
        for (who, change, is_chosen) in mode.into_iter().chain(times) {
            match self.origin.change(target, &change, who).map_err(Error::from) {
                Err(error) if error.is_denial() => {
                    refused.extend(is_chosen.then(|| (who.clone(), change, error.errno())))
                }
                Err(error)
                    if [Errno::OPNOTSUPP, Errno::NOSYS, Errno::INVAL]
                        .iter()
                        .any(|errno| error.is(*errno)) =>
                {
                    if change.mode.is_some() {
                        self.counters.writeback_errors.add(1);
                        tracing::warn!(
                            "the origin keeps its own mode: {}",
                            self.names.locate(error, node)
                        );
                    }
                }
                result => result?,
            }
        }
        Ok(refused)
    }

    pub(super) fn reject_attributes(&self, node: &Node, refused: RefusedAttributes) -> Result<()> {
        self.counters.writeback_errors.add(refused.len() as u64);
        refused.into_iter().try_for_each(|(who, change, errno)| {
            self.pending.reject_attributes(node, &who, change, errno)
        })
    }

    /// Sends times and mode alone. If none of its names leads to our node any more, they are
    /// dropped. False if they must wait for data or operations.
    pub(super) fn send_attributes(&self, node: &Node, own_ops: u32) -> Result<bool> {
        let state = node.read();
        let all = Outgoing::of(&state.meta, state.meta.unsent());
        let who = all
            .mode_by
            .clone()
            .or(all.times_by.clone())
            .unwrap_or_else(|| state.meta.first_writer());
        drop(state);
        self.keep_open_for(node, &all)?;
        let sent = self.resolver.at_target(&Caller::daemon(), &who, node, |target| {
            let found = self.origin.stat(target, &who)?;
            let Some(announced) = self.pending.begin_attributes(node, &found, own_ops)? else {
                return Ok(false);
            };
            let mut outgoing = announced.outgoing().clone();
            // The change that they date may have been cancelled, so the origin has not checked its user.
            let may_date = |who: &Credentials| {
                who.acts_as_owner(&found.attr)
                    || who.may(MAY_WRITE, &found.attr, node.read().meta.xattrs.get(acl::ACCESS))
            };
            outgoing.times_by.take_if(|who| !outgoing.has_chosen_times && !may_date(who));
            let refused = self.set_attributes(node, target, &outgoing)?;
            self.resolver.refresh_other_names(node, &who);
            let is_synced = self.sync_attributes(target, announced.outgoing().attr.kind, &who)?;
            let stat = self.origin.stat(target, &who)?;
            self.reject_attributes(node, refused)?;
            announced.finish_attributes(&stat, is_synced);
            Ok(true)
        });
        match sent {
            Err(error) if error.is_absence() || error.is(Errno::STALE) => {
                match self.prefer_surviving_name(node, &who)? {
                    true => self.send_attributes(node, own_ops),
                    false => self.pending.drop_attributes(node),
                }
            }
            sent => sent,
        }
    }

    /// Has the origin sync a node's attributes. False if the node cannot be opened for that.
    fn sync_attributes(&self, target: Target, kind: Kind, who: &Credentials) -> Result<bool> {
        match (target, kind) {
            (Target::Path(path), Kind::Directory) => self.origin.sync_directory(path)?,
            (Target::Path(path), Kind::File) => {
                match self.origin.open(path, Opening::Read, who).map_err(Error::from) {
                    Err(error) if error.is_denial() => return Ok(false),
                    opened => opened?.sync_keeping_mtime()?,
                }
            }
            _ => return Ok(false),
        }
        Ok(true)
    }
}
