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
    /// By their paths from the root, whose own is empty. True for a read-only one.
    mounted: FxHashMap<PathBuf, bool>,
    /// Those beneath the root that have been used. One that is unmounted stays while calls hang on it.
    used: FxHashMap<PathBuf, Arc<Volume>>,
    /// The missing volumes that the log has named.
    reported: FxHashSet<VolumeId>,
}

impl Volumes {
    pub fn find(root: &Path, faults: Option<Arc<dyn Faults>>) -> io::Result<Self> {
        let watch = Mutex::new(MountWatch::new()?);
        let top = Arc::new(Volume::new(Root::find(root)?, faults.clone())?);
        let volumes = Self { top, faults, watch, table: RwLock::default() };
        volumes.read_table()?;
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
        let mut watch = self.watch.lock();
        if watch.has_changed() {
            if let Err(error) = self.read_table() {
                tracing::warn!("cannot read the mount table: {error}");
            }
            self.all().iter().for_each(|volume| volume.root.note_mounts_changed());
        }
    }

    fn read_table(&self) -> io::Result<()> {
        let (root, mounts) = (self.top.root.path(), Mount::visible(Mount::all()?));
        let above = mounts.iter().filter(|mount| root.starts_with(&mount.point));
        let own = above.max_by_key(|mount| mount.point.as_os_str().len());
        let beneath = mounts.iter().filter_map(|mount| {
            Some((mount.point.strip_prefix(root).ok()?.into(), mount.read_only))
        });
        let table = &mut *self.table.write();
        table.mounted =
            beneath.chain([(PathBuf::new(), own.is_some_and(|own| own.read_only))]).collect();
        table
            .used
            .retain(|point, volume| table.mounted.contains_key(point) || volume.health.has_calls());
        table.reported.clear();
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
        let root = Root::at_mount_point(&self.top.root.path().join(point));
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
        let has_id =
            |volume: &&Arc<Volume>| id != VolumeId::UNKNOWN && volume.root.traits().volume == id;
        table.used.values().find(has_id).cloned()
    }

    /// `None` if it is not mounted.
    pub fn is_read_only(&self, volume: &Volume) -> Option<bool> {
        let point = volume.root.path().strip_prefix(self.top.root.path()).ok()?;
        self.table.read().mounted.get(point).copied()
    }

    /// Walks to the directory that holds `path`. Gives `Offline`, whatever is there, unless the way
    /// leads through the volume that the path expects.
    pub fn place<'a>(&self, path: &'a OriginPath, who: &Credentials) -> Result<Place<'a>> {
        let mut volume = self.holding(path.as_path())?;
        for _ in 0..MOST_WALKS {
            if !Arc::ptr_eq(&volume, &self.top) {
                volume.identify()?;
            }
            let place = Place::find(&self.top.root, volume.clone(), path, who);
            let is_expected = self.leads_through(path)?;
            if !is_expected {
                // Entering it brings back a volume that an automounter has let expire.
                drop(Place::find(&self.top.root, volume.clone(), &path.join("."), who));
            }
            let before = std::mem::replace(&mut volume, self.holding(path.as_path())?);
            match (Arc::ptr_eq(&before, &volume), is_expected) {
                (true, true) => return place,
                (true, false) => {
                    self.report_missing(path);
                    break;
                }
                (false, _) => {}
            }
        }
        Err(OriginError::Offline)
    }

    fn leads_through(&self, path: &OriginPath) -> Result<bool> {
        if path.volume().may_be(VolumeId::ROOT) {
            return Ok(true);
        }
        for point in path.as_path().ancestors().filter(|above| self.is_mount_point(above)) {
            let volume = self.at_mount_point(point)?;
            if volume.traits().volume == VolumeId::UNKNOWN {
                volume.identify()?;
            }
            if volume.traits().volume.may_be(path.volume()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn report_missing(&self, path: &OriginPath) {
        if self.table.write().reported.insert(path.volume()) {
            tracing::warn!(
                "the filesystem that held {} is not mounted in the origin",
                printable(path.as_path())
            );
        }
    }
}
