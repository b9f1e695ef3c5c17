//! Open files of the origin that pass from one daemon to the next.

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{OFlags, fcntl_getfl};
use serde::{Deserialize, Serialize};

use super::answers::Result;
use super::file::{Opened, OriginFile};
use super::state::Origin;
use crate::types::{Credentials, Opening};

/// What a descriptor does not tell of its [`OriginFile`].
#[derive(Serialize, Deserialize)]
pub struct Provenance {
    path: OsString,
    opening: Opening,
    opener: Credentials,
}

impl OriginFile {
    pub fn provenance(&self) -> Provenance {
        Provenance {
            path: self.path.clone().into(),
            opening: self.opening,
            opener: self.opener().clone(),
        }
    }
}

impl Origin {
    pub fn adopt(
        &self,
        file: OwnedFd,
        Provenance { path, opening, opener }: Provenance,
    ) -> Result<OriginFile> {
        let (path, access) =
            (Path::new(&path), fcntl_getfl(&file)? & (OFlags::RWMODE | OFlags::APPEND));
        let volume = self.volumes.holding(path)?;
        let connection = volume.root.connection();
        Ok(OriginFile::new(&volume, Opened { file, access, opening, connection }, path, &opener))
    }
}
