//! What a cache remembers of its origin and its shape.

use crate::units::Geometry;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::path::PathBuf;

/// Which directory a cache mirrors.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OriginId {
    #[serde(with = "path_bytes")]
    pub path: PathBuf,
    pub filesystem: String,
}

impl fmt::Display for OriginId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} on {:?}", self.path, self.filesystem)
    }
}

/// What a cache remembers from the day it was made.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Format {
    pub origin: OriginId,
    pub geometry: Geometry,
    pub default_size: u64,
    pub journal_bytes: u64,
}

/// serde's own form of a path refuses names that are not UTF-8.
pub(crate) mod path_bytes {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};
    use std::ffi::OsString;
    use std::os::unix::ffi::{OsStrExt, OsStringExt};
    use std::path::{Path, PathBuf};

    pub fn serialize<S: Serializer>(path: &Path, to: S) -> Result<S::Ok, S::Error> {
        path.as_os_str().as_bytes().serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<PathBuf, D::Error> {
        Ok(OsString::from_vec(Vec::deserialize(from)?).into())
    }
}
