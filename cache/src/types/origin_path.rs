//! The way to a file on the origin.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use super::abilities::VolumeId;

/// A path from the origin's root, which is the empty path.
#[derive(Clone, Debug)]
pub struct OriginPath {
    path: PathBuf,
    /// The length of the part that needs no right to search. The user can only have come that far
    /// through a working directory or a descriptor, which the origin would honour too.
    held: usize,
    /// A volume that the path must lead through. Without it, the path would lead under its bare
    /// mount point.
    volume: VolumeId,
    /// Nor may another volume cover it.
    is_exact: bool,
}

impl Default for OriginPath {
    fn default() -> Self {
        "".into()
    }
}

impl OriginPath {
    pub fn join(&self, name: impl AsRef<Path>) -> Self {
        Self { path: self.path.join(name), ..*self }
    }

    /// Another name in the same directory.
    pub fn with_name(&self, name: &OsStr) -> Self {
        let path = self.path.with_file_name(name);
        let is_held = self.held >= self.path.as_os_str().len();
        Self { held: if is_held { path.as_os_str().len() } else { self.held }, path, ..*self }
    }

    pub fn through(self, volume: VolumeId, is_exact: bool) -> Self {
        Self { volume, is_exact, ..self }
    }

    pub fn is_exact(&self) -> bool {
        self.is_exact
    }

    pub fn volume(&self) -> VolumeId {
        self.volume
    }

    pub fn push(&mut self, name: &OsStr, is_held: bool) {
        self.path.push(name);
        if is_held {
            self.held = self.path.as_os_str().len();
        }
    }

    pub fn as_path(&self) -> &Path {
        &self.path
    }

    pub fn held_bytes(&self) -> usize {
        self.held
    }
}

impl<P: AsRef<Path> + ?Sized> From<&P> for OriginPath {
    fn from(path: &P) -> Self {
        Self { path: path.as_ref().into(), held: 0, volume: VolumeId::UNKNOWN, is_exact: false }
    }
}
