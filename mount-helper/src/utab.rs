//! libmount's table of what the kernel does not record about a mount. An entry
//! with `helper=TYPE` is what makes umount(8) run `umount.TYPE` for a FUSE
//! mount. Changes follow libmount's protocol: under its lock, by rename.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::mountinfo::{MountTable, unescape};

/// The table, as it concerns the mounts of one helper.
pub struct Utab {
    path: PathBuf,
    helper_option: String,
}

impl Utab {
    /// The system's table, for the helper `umount.{helper}`.
    pub fn of_helper(helper: &str) -> Self {
        let path = std::env::var_os("LIBMOUNT_UTAB").unwrap_or_else(|| "/run/mount/utab".into());
        Utab { path: path.into(), helper_option: format!("helper={helper}") }
    }

    /// Records a mount, in place of any entry that an earlier one left.
    pub fn record(&self, source: &Path, target: &Path, annotations: &[String]) -> io::Result<()> {
        let options = [annotations, std::slice::from_ref(&self.helper_option)].concat().join(",");
        let entry = [
            &b"SRC="[..],
            &escape(source.as_os_str()),
            b" TARGET=",
            &escape(target.as_os_str()),
            b" ROOT=/ OPTS=",
            &escape(options.as_ref()),
            b"\n",
        ];
        let _lock = self.lock()?;
        self.replace(target, &entry.concat())
    }

    /// Drops the entry for `target`, unless a FUSE mount is there (again).
    pub fn forget(&self, target: &Path) -> io::Result<()> {
        let _lock = self.lock()?;
        match MountTable::read()?.at(target) {
            Some(mount) if mount.fuse_owner().is_some() => Ok(()),
            _ => self.replace(target, b""),
        }
    }

    fn lock(&self) -> io::Result<File> {
        if let Some(folder) = self.path.parent() {
            fs::create_dir_all(folder)?;
        }
        let lock =
            File::options().create(true).append(true).mode(0o600).open(self.sibling(".lock"))?;
        lock.lock()?;
        Ok(lock)
    }

    fn replace(&self, target: &Path, entry: &[u8]) -> io::Result<()> {
        let old = match fs::read(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            outcome => outcome?,
        };
        let lines = old.split_inclusive(|byte| *byte == b'\n');
        let mut kept: Vec<&[u8]> = lines.filter(|line| !self.is_entry_for(line, target)).collect();
        kept.push(entry);
        let new = kept.concat();
        if new == old {
            return Ok(());
        }
        let draft = self.sibling(".new");
        fs::write(&draft, new)?;
        fs::set_permissions(&draft, Permissions::from_mode(0o644))?;
        fs::rename(&draft, &self.path)
    }

    fn is_entry_for(&self, line: &[u8], target: &Path) -> bool {
        let field = |name: &[u8]| {
            let mut fields = line.trim_ascii_end().split(|byte| *byte == b' ');
            fields.find_map(|field| field.strip_prefix(name)).unwrap_or_default()
        };
        let mut options = field(b"OPTS=").split(|byte| *byte == b',');
        unescape(field(b"TARGET=")) == target.as_os_str()
            && options.any(|option| option == self.helper_option.as_bytes())
    }

    fn sibling(&self, suffix: &str) -> PathBuf {
        let mut name = self.path.clone().into_os_string();
        name.push(suffix);
        name.into()
    }
}

fn escape(text: &OsStr) -> Vec<u8> {
    let escaped = |byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![*byte],
    };
    text.as_bytes().iter().flat_map(escaped).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_come_and_go_without_disturbing_others() {
        let folder = tempfile::tempdir().unwrap();
        let utab = Utab { path: folder.path().join("utab"), helper_option: "helper=x".into() };
        let foreign = "SRC=host:/ TARGET=/no\\040where ROOT=/ OPTS=_netdev\n";
        fs::write(&utab.path, foreign).unwrap();
        let target = Path::new("/no where");

        utab.record(Path::new("/old"), target, &[]).unwrap();
        utab.record(Path::new("/slow"), target, &["_netdev".into()]).unwrap();
        let ours = "SRC=/slow TARGET=/no\\040where ROOT=/ OPTS=_netdev,helper=x\n";
        assert_eq!(fs::read_to_string(&utab.path).unwrap(), [foreign, ours].concat());

        utab.forget(target).unwrap();
        assert_eq!(fs::read_to_string(&utab.path).unwrap(), foreign);
    }
}
