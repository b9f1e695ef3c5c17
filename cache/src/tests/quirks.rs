//! A server that folds case, forbids names or refuses renames.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use rustix::io::Errno;

use crate::origin::Call;

#[derive(Clone, Debug)]
pub struct Quirks {
    root: PathBuf,
    pub folds_case: bool,
    forbids_colons: bool,
    refuses_renames: bool,
    /// As a pool does whose directories are on different disks.
    refuses_moves: bool,
}

impl Quirks {
    pub fn draw(rng: &mut Rng, root: &Path) -> Self {
        let [folds_case, forbids_colons, refuses_moves] = [(); 3].map(|()| rng.bool());
        Self {
            root: root.into(),
            folds_case,
            forbids_colons,
            refuses_renames: rng.u8(..4) == 0,
            refuses_moves,
        }
    }

    fn refusal_of_name(&self, path: &Path) -> Option<Errno> {
        let name = path.file_name()?.as_bytes();
        (self.forbids_colons && name.contains(&b':')).then_some(Errno::INVAL)
    }

    pub fn refusal(&self, call: Call, path: &Path) -> Option<Errno> {
        match call {
            Call::Create | Call::Make => self.refusal_of_name(path),
            Call::Rename => self.refuses_renames.then_some(Errno::PERM),
            _ => None,
        }
    }

    pub fn refusal_of_move(&self, from: &Path, to: &Path) -> Option<Errno> {
        let crosses = self.refuses_moves && from.parent() != to.parent();
        crosses.then_some(Errno::XDEV).or(self.refusal_of_name(to))
    }

    pub fn stored_name(&self, path: &Path) -> Option<OsString> {
        let name = path.file_name().filter(|_| self.folds_case)?;
        let entries = std::fs::read_dir(self.root.join(path.parent()?)).ok()?;
        entries.flatten().map(|entry| entry.file_name()).find(|own| own.eq_ignore_ascii_case(name))
    }
}
