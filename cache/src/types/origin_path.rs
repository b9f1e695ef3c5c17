//! The way to a file on the origin.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

/// A path from the origin's root, which is the empty path.
#[derive(Clone, Debug, Default)]
pub struct OriginPath {
    path: PathBuf,
    /// The length of the part that needs no right to search. The user can only have come that far
    /// through a working directory or a descriptor, which the origin would honour too.
    held: usize,
}

impl OriginPath {
    pub fn join(&self, name: impl AsRef<Path>) -> Self {
        Self { path: self.path.join(name), held: self.held }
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
        Self { path: path.as_ref().into(), held: 0 }
    }
}
