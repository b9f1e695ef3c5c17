//! The volumes beneath the origin's root, as the mount table has them.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use rustc_hash::{FxHashMap, FxHashSet};
use rustix::io::Errno;

use super::answers::{OriginError, Result};
use super::faults::Faults;
use super::mounts::{Mount, MountWatch};
use super::place::Place;
use super::root::Root;
use super::volume::Volume;
use crate::types::{Credentials, OriginPath, VolumeId, printable};

/// A walk is repeated if a mount on its way comes or goes meanwhile.
const MOST_WALKS: usize = 8;

pub struct Volumes {
    top: Arc<Volume>,
    faults: Option<Arc<dyn Faults>>,
    /// Held while the table is read, and never across a call to a volume.
    watch: Mutex<MountWatch>,
    table: RwLock<Table>,
}

#[derive(Default)]
struct Table {
    /// By their paths from the root, whose own is empty.
    mounted: FxHashMap<PathBuf, Mount>,
    /// The mount points that have come or gone, until they are asked for.
    changed: FxHashSet<PathBuf>,
    /// Those beneath the root that have been used. One that is unmounted stays while calls hang on
    /// it.
    used: FxHashMap<PathBuf, Arc<Volume>>,
    /// The missing volumes that the log has named.
    reported: FxHashSet<VolumeId>,
}

impl Volumes {
    pub fn find(root: Root, faults: Option<Arc<dyn Faults>>) -> io::Result<Self> {
        let watch = Mutex::new(MountWatch::new()?);
        let top = Arc::new(Volume::new(root, faults.clone())?);
        let volumes = Self { top, faults, watch, table: RwLock::default() };
        volumes.read_table()?;
        volumes.table.write().changed.clear();
        Ok(volumes)
    }

    /// The one that holds the root.
    pub fn top(&self) -> &Arc<Volume> {
        &self.top
    }

    pub fn faults(&self) -> Option<&dyn Faults> {
        self.faults.as_deref()
    }

    /// Takes in any change of the mount table.
    pub fn refresh(&self) {
        self.read_again(false);
    }

    /// The same, for when a directory above a mount point may have been renamed. The kernel does
    /// not report that.
    pub fn follow_renames(&self) {
        self.read_again(!self.is_single());
    }

    pub fn take_changed(&self) -> Vec<PathBuf> {
        self.refresh();
        self.table.write().changed.drain().collect()
    }

    fn read_again(&self, regardless: bool) {
        let mut watch = self.watch.lock();
        if watch.has_changed() || regardless {
            if let Err(error) = self.read_table() {
                tracing::warn!("cannot read the mount table: {error}");
            }
            self.all().iter().for_each(|volume| volume.root.note_mounts_changed());
        }
    }

    fn read_table(&self) -> io::Result<()> {
        let (root, mut mounts) = (self.top.root.path(), Mount::all()?);
        if let Some(covered) = self.top.root.covered() {
            Mount::uncover(&mut mounts, &Mount::holding(covered)?, root);
        }
        let mut mounts = Mount::visible(mounts);
        mounts.sort_by_key(|mount| mount.point.as_os_str().len());
        let own = mounts.iter().rposition(|mount| root.starts_with(&mount.point));
        let own = own.map(|index| mounts.remove(index)).unwrap_or_default();
        let beneath = mounts
            .into_iter()
            .filter_map(|mount| Some((mount.point.strip_prefix(root).ok()?.into(), mount)));
        let table = &mut *self.table.write();
        let old =
            std::mem::replace(&mut table.mounted, beneath.chain([(PathBuf::new(), own)]).collect());
        let differs = |point: &&PathBuf| {
            old.get(*point).map(Mount::id) != table.mounted.get(*point).map(Mount::id)
        };
        table.changed.extend(old.keys().chain(table.mounted.keys()).filter(differs).cloned());
        table
            .used
            .retain(|point, volume| table.mounted.contains_key(point) || volume.health.has_calls());
        table.reported.retain(|_| table.changed.is_empty());
        Ok(())
    }

    pub fn all(&self) -> Vec<Arc<Volume>> {
        self.table.read().used.values().chain([&self.top]).cloned().collect()
    }

    pub fn is_single(&self) -> bool {
        self.table.read().mounted.len() == 1
    }

    pub fn is_mount_point(&self, path: &Path) -> bool {
        !path.as_os_str().is_empty() && self.table.read().mounted.contains_key(path)
    }

    pub fn has_mounts_under(&self, path: &Path) -> bool {
        self.table.read().mounted.keys().any(|point| point.starts_with(path))
    }

    /// The volume that a path leads to.
    pub fn holding(&self, path: &Path) -> Result<Arc<Volume>> {
        self.refresh();
        let point = path
            .ancestors()
            .take_while(|_| !self.is_single())
            .find(|above| self.is_mount_point(above));
        point.map_or(Ok(self.top.clone()), |point| self.at_mount_point(point))
    }

    fn at_mount_point(&self, point: &Path) -> Result<Arc<Volume>> {
        let mut table = self.table.write();
        if let Some(volume) = table.used.get(point) {
            return Ok(volume.clone());
        }
        let root = self.top.root.beneath(point);
        let volume = Arc::new(Volume::new(root, self.faults.clone()).map_err(|_| Errno::AGAIN)?);
        volume.health.set_timeout(self.top.health.timeout());
        table.used.insert(point.into(), volume.clone());
        Ok(volume)
    }

    /// `None` for one that no call has reached yet, or that has gone.
    pub fn get(&self, id: VolumeId) -> Option<Arc<Volume>> {
        if id == VolumeId::ROOT || (id == VolumeId::UNKNOWN && self.is_single()) {
            return Some(self.top.clone());
        }
        let table = self.table.read();
        let id_of = |volume: &Volume| volume.root.traits().volume;
        let alike = table.used.values().filter(|volume| {
            id != VolumeId::UNKNOWN
                && id_of(volume) != VolumeId::UNKNOWN
                && id_of(volume).may_be(id)
        });
        alike.max_by_key(|volume| id_of(volume) == id).cloned()
    }

    /// `None` if it is not mounted.
    pub fn is_read_only(&self, volume: &Volume) -> Option<bool> {
        let point = volume.root.path().strip_prefix(self.top.root.path()).ok()?;
        self.table.read().mounted.get(point).map(|mount| mount.read_only)
    }

    /// Walks to the directory that holds `path`. Gives `Offline`, whatever is there, unless the way
    /// leads through the volume that the path expects.
    pub fn place<'a>(&self, path: &'a OriginPath, who: &Credentials) -> Result<Place<'a>> {
        let mut volume = self.holding(path.as_path())?;
        for _ in 0..MOST_WALKS {
            let found = if Arc::ptr_eq(&volume, &self.top) { Ok(()) } else { volume.identify() };
            let place = found.and_then(|()| Place::find(&self.top.root, volume.clone(), path, who));
            let is_expected = self.leads_through(path)?;
            if found.is_err() || !is_expected {
                self.follow_renames();
            }
            if !is_expected {
                // Entering it brings back a volume that an automounter has let expire.
                drop(Place::find(&self.top.root, volume.clone(), &path.join("."), who));
            }
            let before = std::mem::replace(&mut volume, self.holding(path.as_path())?);
            match (Arc::ptr_eq(&before, &volume), is_expected) {
                (true, true) => return place,
                (true, false) => return Err(self.missing(path)),
                (false, _) => {}
            }
        }
        Err(OriginError::Offline)
    }

    fn leads_through(&self, path: &OriginPath) -> Result<bool> {
        let expected = path.volume();
        if expected == VolumeId::UNKNOWN
            || (expected == VolumeId::ROOT && (!path.is_exact() || self.is_single()))
        {
            return Ok(true);
        }
        for (depth, point) in
            path.as_path().ancestors().enumerate().filter(|(_, above)| self.is_mount_point(above))
        {
            let volume = self.at_mount_point(point)?;
            if volume.traits().volume == VolumeId::UNKNOWN {
                volume.identify()?;
            }
            if expected != VolumeId::ROOT && volume.traits().volume.may_be(expected) {
                return Ok(true);
            }
            if path.is_exact() && depth > 0 {
                return Ok(false);
            }
        }
        Ok(expected == VolumeId::ROOT)
    }

    /// The answer for a path that does not lead through its volume.
    fn missing(&self, path: &OriginPath) -> OriginError {
        if self.table.write().reported.insert(path.volume()) {
            tracing::warn!(
                "the filesystem that held {} is unmounted or covered; its changes wait for it",
                printable(path.as_path())
            );
        }
        OriginError::Offline
    }
}
