//! The identity under which the origin is used. It is stored in the journal.

use std::ops::Range;
use std::sync::LazyLock;

use rustix::process::{getegid, geteuid};
use rustix::thread::CapabilitySet;
use serde::{Deserialize, Serialize};

use super::acl;
use super::attr::{Attr, MAY_WRITE, SETGID, SETUID};

/// The capabilities that decide anything on a filesystem.
pub const FILE_CAPABILITIES: CapabilitySet = NAMESPACED_CAPABILITIES
    .union(CapabilitySet::LINUX_IMMUTABLE)
    .union(CapabilitySet::MKNOD)
    .union(CapabilitySet::SYS_ADMIN)
    .union(CapabilitySet::SYS_RESOURCE)
    .union(CapabilitySet::MAC_OVERRIDE);

/// Those that also count inside a user namespace, for the files whose ids it maps.
const NAMESPACED_CAPABILITIES: CapabilitySet = CapabilitySet::CHOWN
    .union(CapabilitySet::DAC_OVERRIDE)
    .union(CapabilitySet::DAC_READ_SEARCH)
    .union(CapabilitySet::FOWNER)
    .union(CapabilitySet::FSETID)
    .union(CapabilitySet::SETFCAP);

/// The ids that a user namespace maps, as the daemon numbers them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IdMaps {
    pub uids: Vec<Range<u64>>,
    pub gids: Vec<Range<u64>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Credentials {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
    capabilities: u64,
    /// Set if the capabilities belong to a user namespace below the daemon's.
    namespace: Option<Box<IdMaps>>,
    /// See [`Credentials::with`].
    #[serde(skip)]
    granted: u64,
}

impl Credentials {
    pub fn new(
        uid: u32,
        gid: u32,
        groups: Vec<u32>,
        capabilities: CapabilitySet,
        namespace: Option<IdMaps>,
    ) -> Self {
        let counted = if namespace.is_some() { NAMESPACED_CAPABILITIES } else { FILE_CAPABILITIES };
        let (capabilities, namespace) = ((capabilities & counted).bits(), namespace.map(Box::new));
        Self { uid, gid, groups, capabilities, namespace, granted: 0 }
    }

    /// A user of whom only the ids are known. Root has the daemon's capabilities, others none.
    pub fn of_ids(uid: u32, gid: u32, groups: Vec<u32>) -> Self {
        let capabilities =
            if uid == 0 { Self::daemon().capabilities() } else { CapabilitySet::empty() };
        Self::new(uid, gid, groups, capabilities, None)
    }

    /// For the calls that serve no user: looking at the origin's root, and syncing directories.
    pub fn daemon() -> &'static Self {
        static DAEMON: LazyLock<Credentials> = LazyLock::new(|| {
            let own = rustix::thread::capabilities(None)
                .map_or(CapabilitySet::empty(), |sets| sets.effective);
            Credentials::new(geteuid().as_raw(), getegid().as_raw(), Vec::new(), own, None)
        });
        &DAEMON
    }

    /// The same user, with a capability for one side effect that a kernel brings about by itself,
    /// such as dating a file that was written or clearing its set-uid bit. The origin must have
    /// allowed the user the change that has this effect.
    pub fn with(&self, capability: CapabilitySet) -> Self {
        Self { granted: self.granted | capability.bits(), ..self.clone() }
    }

    pub fn without(&self, capability: CapabilitySet) -> Self {
        Self { capabilities: self.capabilities & !capability.bits(), ..self.clone() }
    }

    /// The user's own capabilities, which hold for the files that they [map](Self::maps).
    pub fn capabilities(&self) -> CapabilitySet {
        CapabilitySet::from_bits_retain(self.capabilities)
    }

    pub fn granted(&self) -> CapabilitySet {
        CapabilitySet::from_bits_retain(self.granted)
    }

    /// Whether the capabilities hold for some files only.
    pub fn is_confined(&self) -> bool {
        self.namespace.is_some()
    }

    pub fn maps(&self, uid: u32, gid: u32) -> bool {
        let holds = |ids: &[Range<u64>], id: u32| ids.iter().any(|ids| ids.contains(&id.into()));
        self.namespace.as_ref().is_none_or(|maps| holds(&maps.uids, uid) && holds(&maps.gids, gid))
    }

    /// Whether the capabilities hold for every file.
    pub fn has(&self, capabilities: CapabilitySet) -> bool {
        !self.is_confined() && self.capabilities().contains(capabilities)
    }

    pub fn has_over(&self, capabilities: CapabilitySet, file: &Attr) -> bool {
        self.capabilities().contains(capabilities) && self.maps(file.uid, file.gid)
    }

    pub fn is_in_group(&self, gid: u32) -> bool {
        self.gid == gid || self.groups.contains(&gid)
    }

    /// Whether the user may set the file's mode and times.
    pub fn acts_as_owner(&self, file: &Attr) -> bool {
        self.uid == file.uid || self.has_over(CapabilitySet::FOWNER, file)
    }

    pub fn keeps_setgid(&self, file: &Attr) -> bool {
        self.is_in_group(file.gid) || self.has_over(CapabilitySet::FSETID, file)
    }

    /// Whether a write by this user costs a file its set-id bits.
    pub fn clears_setid(&self) -> bool {
        !self.has(CapabilitySet::FSETID)
    }

    /// The mode of a file after such a write.
    pub fn mode_after_write(&self, file: &Attr) -> u16 {
        let keeps_setgid = file.mode & 0o010 == 0 && self.keeps_setgid(file);
        file.mode & !SETUID & if keeps_setgid { u16::MAX } else { !SETGID }
    }

    /// Whether the two may open the same files.
    pub fn opens_like(&self, other: &Self) -> bool {
        (self.uid, self.gid, &self.groups, &self.namespace)
            == (other.uid, other.gid, &other.groups, &other.namespace)
            && (self.capabilities ^ other.capabilities) & !CapabilitySet::FSETID.bits() == 0
    }

    /// Whether a file's mode and access ACL, or a capability, give the user the `wanted` rights.
    pub fn may(&self, wanted: u16, file: &Attr, acl: Option<&[u8]>) -> bool {
        let by_mode = |shift: u16| (file.mode >> shift) & wanted == wanted;
        let by_acl = || acl::permits(acl?, wanted, self.uid, file.gid, |gid| self.is_in_group(gid));
        self.has_over(CapabilitySet::DAC_OVERRIDE, file)
            || (wanted & MAY_WRITE == 0 && self.has_over(CapabilitySet::DAC_READ_SEARCH, file))
            || if self.uid == file.uid {
                by_mode(6)
            } else {
                by_acl().unwrap_or_else(|| by_mode(if self.is_in_group(file.gid) { 3 } else { 0 }))
            }
    }
}
