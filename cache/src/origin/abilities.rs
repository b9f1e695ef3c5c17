//! What each volume is known to do, and how that is learned without leaving anything on it.

use std::ffi::{OsStr, OsString};

use rustix::io::Errno;

use super::answers::OriginError;
use super::learned::Learned;
use super::state::Origin;
use super::traits::Traits;
use crate::types::{
    Abilities, Credentials, Features, Kind, NodeId, OriginPath, Stamp, Stat, VolumeId, spelling,
};

impl Origin {
    pub fn traits(&self, volume: VolumeId) -> Traits {
        self.volumes.get(volume).map(|volume| volume.traits()).unwrap_or_default()
    }

    pub fn features(&self, volume: VolumeId) -> Features {
        self.volumes.get(volume).map(|volume| volume.features()).unwrap_or_default()
    }

    /// Says what the root's volume did in earlier mounts.
    pub fn remember(&self, features: Features) {
        self.volumes.top().remembered.get_or_init(|| features);
    }

    pub fn is_read_only(&self, volume: VolumeId) -> bool {
        self.volumes.refresh();
        self.volumes
            .get(volume)
            .is_some_and(|volume| self.volumes.is_read_only(&volume) == Some(true))
    }

    pub fn abilities(&self, volume: VolumeId) -> Abilities {
        Abilities {
            features: self.features(volume),
            name_max: self.traits(volume).name_max,
            read_only: self.is_read_only(volume),
        }
    }

    /// Whether a volume is expected to give a new node its maker as its owner, and this mode.
    pub fn makes_as_asked(&self, volume: VolumeId, uid: u32, kind: Kind, mode: u16) -> bool {
        self.volumes
            .get(volume)
            .is_some_and(|volume| volume.traits().local || volume.learned.has_made(uid, kind, mode))
    }

    /// Whether a volume is expected to move or link a name from one directory to another of the
    /// same subvolume. Pools and overlays decide that by where each file really is.
    pub fn can_move(&self, volume: VolumeId, from: NodeId, to: NodeId) -> bool {
        self.volumes.get(volume).is_some_and(|volume| {
            volume.traits().is_whole
                || (!volume.learned.is_divided() && volume.learned.has_moved(from, to))
        })
    }

    /// Notes what a volume has just done.
    pub fn learn(&self, volume: VolumeId, note: impl FnOnce(&Learned)) {
        self.volumes.get(volume).inspect(|volume| note(&volume.learned));
    }

    /// Finds out whether the volume of a file that was `found` at a path has it under its other
    /// spellings too, unless that is known.
    pub(super) fn learn_folding(&self, path: &OriginPath, found: &Stat, who: &Credentials) {
        let Some((volume, name)) = self.volumes.get(found.volume).zip(path.as_path().file_name())
        else {
            return;
        };
        // An SMB client that meets one directory under two names stops trusting inode numbers.
        if found.attr.kind == Kind::Directory && volume.traits().guesses_dates() {
            return;
        }
        type Respell = fn(&OsStr) -> Option<OsString>;
        let tests: [(Respell, _, _); 2] = [
            (spelling::other_case, Features::FOLDS_CASE, Features::KEEPS_CASE),
            (spelling::other_form, Features::FOLDS_FORMS, Features::KEEPS_FORMS),
        ];
        for (respell, folds, keeps) in tests {
            let is_open = !volume.features().intersects(folds | keeps);
            // A mount point is named by the volume above it.
            let Some(other) = is_open
                .then(|| respell(name))
                .flatten()
                .filter(|_| !self.volumes.is_mount_point(path.as_path()))
            else {
                continue;
            };
            let is_alike = |stat: Stat| {
                (stat.attr.kind, stat.handle) == (found.attr.kind, found.handle)
                    && Stamp::of(found).same_data(&stat)
            };
            match self.stat_name(&path.with_name(&other), who) {
                Ok(stat) if is_alike(stat) => volume.learned.note(folds),
                // Unless the file has gone under both.
                Err(OriginError::Refused(Errno::NOENT))
                    if self.stat_name(path, who).is_ok_and(is_alike) =>
                {
                    volume.learned.note(keeps)
                }
                _ => {}
            }
        }
    }
}
