//! What a command on a tree could not do, and why.

use std::collections::BTreeMap;
use std::path::PathBuf;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// The files that were left as they were for one reason.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Shortfall {
    pub reason: String,
    /// False if it is as the user has asked elsewhere, by a rule or a pin, or as is promised.
    pub is_failure: bool,
    /// A directory that cannot be listed counts as one.
    pub files: u64,
    pub bytes: u64,
    /// One of them, from the mount's root. Empty if it has no path that the caller may see.
    #[serde(with = "as_bytes")]
    pub example: PathBuf,
}

/// A path need not be text.
mod as_bytes {
    use std::ffi::OsString;
    use std::path::{Path, PathBuf};

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(path: &Path, to: S) -> Result<S::Ok, S::Error> {
        path.as_os_str().serialize(to)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<PathBuf, D::Error> {
        OsString::deserialize(from).map(Into::into)
    }
}

#[derive(Default)]
pub struct Shortfalls(Mutex<BTreeMap<String, Shortfall>>);

impl Shortfalls {
    pub fn add(&self, reason: String, is_failure: bool, bytes: u64, path: Option<PathBuf>) {
        let (mut all, example) = (self.0.lock(), path.unwrap_or_default());
        let new = Shortfall { reason: reason.clone(), is_failure, files: 0, bytes: 0, example };
        let own = all.entry(reason).or_insert(new);
        (own.files, own.bytes) = (own.files + 1, own.bytes + bytes);
    }

    pub fn into_list(self) -> Vec<Shortfall> {
        self.0.into_inner().into_values().collect()
    }
}
