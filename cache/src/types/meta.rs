//! What is stored of a node, in the index and in the journal.

use fcache_store::FileId;
use serde::{Deserialize, Serialize};

use super::acl;
use super::attr::{Attr, AttrChange, Kind, SETGID, SETUID, Time};
use super::credentials::Credentials;
use super::name::{Link, Links, Name, NodeId};
use super::pending::{Pending, Unsent, WritebackState};
use super::stamp::Stamp;
use super::stat::{FileFlags, Stat};
use super::trust::Micros;
use super::xattrs::Xattrs;

/// All that is stored of a node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Meta {
    pub id: NodeId,
    /// What the mount shows.
    pub attr: Attr,
    pub names: Links,
    /// `None` until the origin has the node.
    pub stamp: Option<Stamp>,
    pub content: Option<FileId>,
    /// When the origin last confirmed this.
    pub checked: Micros,
    /// Must be checked before its next use, however recent `checked` is.
    pub expired: bool,
    /// Data was fetched under a racy stamp, and is dropped at the next check.
    pub racy: bool,
    pub pinned: bool,
    pub target: Option<Name>,
    pub xattrs: Xattrs,
    /// Set while the journal tracks the node.
    pub pending: Option<Box<Pending>>,
}

impl Meta {
    pub fn new(id: NodeId, attr: Attr, stamp: Option<Stamp>, checked: Micros) -> Self {
        Self {
            id,
            attr,
            names: Links::new(),
            stamp,
            content: None,
            checked,
            expired: false,
            racy: false,
            pinned: false,
            target: None,
            xattrs: Xattrs::Unknown,
            pending: None,
        }
    }

    pub fn origin_names(&self) -> &Links {
        self.pending.as_ref().map_or(&self.names, |pending| &pending.origin_names)
    }

    /// Makes one of its names the one by which the origin is reached.
    pub fn prefer_name(&mut self, link: &Link) {
        let on_origin = self.pending.as_mut().map(|pending| &mut pending.origin_names);
        for names in [&mut self.names].into_iter().chain(on_origin) {
            names.iter().position(|own| own == link).inspect(|index| names.swap(0, *index));
        }
    }

    pub fn is_orphan(&self) -> bool {
        self.names.is_empty() && self.id != NodeId::ROOT
    }

    pub fn is_directory(&self) -> bool {
        self.attr.kind == Kind::Directory
    }

    pub fn is_linked(&self) -> bool {
        !self.is_directory() && self.attr.nlink > 1
    }

    pub fn flags(&self) -> FileFlags {
        self.stamp.map(|stamp| stamp.flags).unwrap_or_default()
    }

    pub fn ops(&self) -> u32 {
        self.pending.as_ref().map_or(0, |pending| pending.ops)
    }

    pub fn is_maybe_done(&self) -> bool {
        self.pending.as_ref().is_some_and(|pending| pending.maybe_done)
    }

    pub fn unsent(&self) -> Unsent {
        self.pending.as_ref().map(|pending| pending.unsent).unwrap_or_default()
    }

    pub fn writeback(&self) -> WritebackState {
        self.pending.as_ref().map(|pending| pending.writeback).unwrap_or_default()
    }

    /// Notes whether the origin reports other rights to a directory than the mount showed.
    pub fn note_new_rights(&mut self, are_new: bool) {
        if let Some(pending) = self.pending.as_mut().filter(|_| self.attr.kind == Kind::Directory) {
            pending.has_new_rights |= are_new;
        }
    }

    /// Whether it is a directory that someone may no longer search after this change.
    pub fn is_narrowed_by(&self, change: &AttrChange) -> bool {
        let (old, new) = (&self.attr, change.rights_of(self.attr));
        let has_new_owner = (new.uid, new.gid) != (old.uid, old.gid);
        self.is_directory()
            && (old.mode & !new.mode & 0o111 != 0 || (has_new_owner && new.mode & 0o111 != 0o111))
    }

    /// Whether it is a directory that someone may no longer search with this access ACL, or none.
    pub fn is_narrowed_by_acl(&self, value: Option<&[u8]>) -> bool {
        let narrows = |new: acl::Access| {
            !new.is_plain || self.is_narrowed_by(&AttrChange::of_mode(new.permissions))
        };
        self.is_directory()
            && (self.xattrs.get(acl::ACCESS).is_some()
                || value.and_then(acl::Access::parse).is_some_and(narrows))
    }

    pub fn dated_by(&self) -> Option<&Credentials> {
        self.pending.as_ref()?.dated_by.as_ref()
    }

    pub fn writers(&self) -> &[Credentials] {
        self.pending.as_ref().map_or(&[], |pending| &pending.writers)
    }

    /// Who has waited longest for its data to be written back. With no such data, who last
    /// changed it, or else its owner.
    pub fn first_writer(&self) -> Credentials {
        self.writers()
            .first()
            .or(self.dated_by())
            .cloned()
            .unwrap_or_else(|| Credentials::of_ids(self.attr.uid, self.attr.gid, Vec::new()))
    }

    /// Whether the mount shows a mode, an owner or an ACL that the origin lacks.
    pub fn has_pending_rights(&self) -> bool {
        self.pending.as_ref().is_some_and(|pending| pending.rights_changed_by().next().is_some())
    }

    /// Whether the mount shows the node as open to `who` for the `wanted` rights.
    pub fn permits(&self, who: &Credentials, wanted: u16) -> bool {
        who.may(wanted, &self.attr, self.xattrs.get(acl::ACCESS))
    }

    /// Whether the origin's file has the bytes of the stamp. Some origins date a new file again
    /// when it is closed, and an empty one can differ only in whom it would show our data to.
    pub fn has_same_bytes(&self, stat: &Stat) -> bool {
        let (own, found) = (&self.attr, &stat.attr);
        let same_rights = (own.uid, own.gid) == (found.uid, found.gid)
            && (own.mode == found.mode || self.unsent().mode);
        self.stamp.is_some_and(|stamp| {
            stamp.same_data(stat) || ((stamp.size, found.size) == (0, 0) && same_rights)
        })
    }

    /// Whether the origin's file is the one that our changes were made to, or what we left of it.
    pub fn is_ours(&self, stat: &Stat) -> bool {
        self.stamp.is_some_and(|stamp| {
            let is_unchanged = self.has_same_bytes(stat) || self.writeback().explains(&stamp, stat);
            stat.attr.kind == self.attr.kind
                && stamp.same_file(stat)
                && (stat.attr.kind != Kind::File || is_unchanged)
        })
    }

    pub fn is_being_written(&self) -> bool {
        matches!(self.writeback(), WritebackState::InProgress(_))
    }

    /// Shows a change to the data of a tracked file, whose times write-back will carry.
    pub fn note_data_change(&mut self, size: u64, time: Time) {
        (self.attr.size, self.attr.mtime, self.attr.ctime) = (size, time, time);
        self.pending.get_or_insert_default().unsent.times = true;
    }

    /// Takes from the origin's attributes those that neither data nor an unsent change decides.
    pub fn adopt_ownership(&mut self, stat: &Stat) {
        let origin = &stat.attr;
        self.note_new_rights(self.attr.rights() != origin.rights());
        if (self.attr.uid, self.attr.gid) != (origin.uid, origin.gid) {
            // An unsent set-id bit was meant for the owner that the file had.
            self.attr.mode &= !(SETUID | SETGID);
        }
        (self.attr.uid, self.attr.gid) = (origin.uid, origin.gid);
        // Our names are the worse count, since others may have removed some.
        let known = if stat.is_stable { 0 } else { self.names.len() as u32 };
        self.attr.nlink = origin.nlink.max(known);
        if !self.unsent().mode {
            self.attr.mode = origin.mode;
            // The origin has yet to see the writes that cost the file its set-id bits.
            let writers = self
                .writers()
                .iter()
                .filter(|writer| writer.clears_setid() && origin.kind == Kind::File);
            self.attr.mode =
                writers.fold(origin.mode, |mode, writer| mode & writer.mode_after_write(origin));
        }
    }

    /// Takes all of the origin's attributes, for a node with nothing unwritten.
    pub fn adopt(&mut self, stat: &Stat) {
        let own = self.attr;
        self.attr = Attr { mode: own.mode, uid: own.uid, gid: own.gid, ..stat.attr };
        self.adopt_ownership(stat);
        // The origin may hold the time that the user saw less precisely.
        if self.unsent().times || self.stamp.is_some_and(|stamp| stamp.same_data(stat)) {
            self.attr.mtime = own.mtime;
        }
        if self.unsent().times {
            self.attr.atime = own.atime;
        }
        if self.stamp.is_some_and(|stamp| stamp.ctime == stat.attr.ctime) {
            self.attr.ctime = own.ctime;
        }
        self.stamp = Some(Stamp::of(stat));
    }
}
