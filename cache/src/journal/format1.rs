//! The records of format 1 that later formats replace. Their layout is frozen.

use fcache_store::FileId;
use serde::{Deserialize, Serialize};

use crate::types::{
    Action, Attr, Credentials, FileFlags, Links, Meta, Micros, Name, NodeId, Op, OpId, PassBounds,
    Pending, SETGID, SETUID, Stamp, Time, Unsent, VolumeId, WritebackState, Xattrs,
};

/// Begins each row of the index since format 2. It spells 0 in a way that postcard never writes.
pub const ROW_MARK: [u8; 2] = [0x80, 0];

#[derive(Debug, Serialize, Deserialize)]
struct Credentials1 {
    uid: u32,
    gid: u32,
    groups: Vec<u32>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Node1 {
    id: NodeId,
    attr: Attr,
    names: Links,
    stamp: Option<Stamp1>,
    content: Option<FileId>,
    checked: Micros,
    expired: bool,
    racy: bool,
    pinned: bool,
    target: Option<Name>,
    xattrs: Xattrs,
    pending: Option<Box<Pending1>>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Stamp1 {
    size: u64,
    mtime: Time,
    ctime: Time,
    identity: u64,
}

#[derive(Debug, Serialize, Deserialize)]
struct Pending1 {
    origin_names: Links,
    unsent: Unsent,
    writer: Option<Credentials1>,
    writeback: WritebackState1,
}

#[derive(Debug, Serialize, Deserialize)]
enum WritebackState1 {
    Idle,
    Unsynced,
    MaybeUndone,
    InProgress { began: Time, least_size: u64, most_size: u64, unsynced: bool },
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Op1 {
    id: OpId,
    node: NodeId,
    action: Action,
    who: Credentials1,
    is_deferred: bool,
}

impl From<Credentials1> for Credentials {
    fn from(Credentials1 { uid, gid, groups }: Credentials1) -> Self {
        Self::of_ids(uid, gid, groups)
    }
}

impl From<Stamp1> for Stamp {
    fn from(Stamp1 { size, mtime, ctime, identity }: Stamp1) -> Self {
        Self {
            size,
            mtime,
            ctime,
            identity,
            handle: 0,
            volume: VolumeId::UNKNOWN,
            flags: FileFlags::empty(),
        }
    }
}

impl From<Op1> for Op {
    fn from(Op1 { id, node, action, who, is_deferred }: Op1) -> Self {
        Self { id, node, action, who: who.into(), is_deferred }
    }
}

impl From<Node1> for Meta {
    fn from(node: Node1) -> Self {
        let Node1 {
            id,
            attr,
            names,
            stamp,
            content,
            checked,
            expired,
            racy,
            pinned,
            target,
            xattrs,
            pending,
        } = node;
        let stamp = stamp.map(Stamp::from);
        let pending = pending.map(|pending| Box::new(pending.upgraded(&attr)));
        Self {
            id,
            attr,
            names,
            stamp,
            content,
            checked,
            expired,
            racy,
            pinned,
            target,
            xattrs,
            pending,
        }
    }
}

impl Pending1 {
    /// Format 1 names one writer, and not who set the mode. That is taken to be the writer if
    /// they could have, and otherwise the owner, whose set-id bits must not cover their bytes.
    fn upgraded(self, attr: &Attr) -> Pending {
        let writer = self.writer.map(Credentials::from);
        let mode_by = match &writer {
            Some(writer) if writer.acts_as_owner(attr) || attr.mode & (SETUID | SETGID) != 0 => {
                writer.clone()
            }
            _ => Credentials::of_ids(attr.uid, attr.gid, Vec::new()),
        };
        Pending {
            origin_names: self.origin_names,
            unsent: self.unsent,
            dated_by: writer.clone(),
            writers: writer.into_iter().collect(),
            mode_by: self.unsent.mode.then_some(mode_by),
            overrides_mode: attr.mode & 0o200 == 0,
            writeback: match self.writeback {
                WritebackState1::Idle => WritebackState::Idle,
                WritebackState1::Unsynced => WritebackState::Unsynced,
                WritebackState1::MaybeUndone => WritebackState::MaybeUndone,
                WritebackState1::InProgress { began, least_size, most_size, unsynced } => {
                    // Format 1 took any mtime up to the node's own for the work of the pass.
                    let began = began.max(attr.mtime);
                    WritebackState::InProgress(PassBounds {
                        began,
                        least_size,
                        most_size,
                        unsynced,
                        mtime: None,
                    })
                }
            },
            ..Pending::default()
        }
    }
}
