//! A snapshot of a directory tree: names, bytes, modes, owners, links, xattrs and mtimes.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{difference, read, xattr, xattr_names};

#[derive(Debug, PartialEq)]
struct Attributes {
    mode: String,
    owner: (u32, u32),
    device: u64,
    xattrs: BTreeMap<String, String>,
    /// Size, link count and mtime of a regular file.
    file: Option<(u64, u64, i64, i64)>,
}

pub struct Tree(BTreeMap<PathBuf, (Attributes, Vec<u8>)>);

impl Tree {
    pub fn of(root: impl AsRef<Path>) -> Tree {
        let mut tree = Tree(BTreeMap::new());
        tree.add(root.as_ref(), Path::new(""));
        tree
    }

    fn add(&mut self, root: &Path, directory: &Path) {
        for entry in fs::read_dir(root.join(directory)).unwrap() {
            let name = directory.join(entry.unwrap().file_name());
            let path = root.join(&name);
            let stat = fs::symlink_metadata(&path).unwrap();
            let mut bytes = Vec::new();
            if stat.is_dir() {
                self.add(root, &name);
            } else if stat.is_symlink() {
                bytes = fs::read_link(&path).unwrap().into_os_string().into_vec();
            } else if stat.is_file() {
                bytes = read(&path);
            }
            let with_value = |name: String| (name.clone(), xattr(&path, &name).unwrap());
            let attributes = Attributes {
                mode: format!("{:o}", stat.mode()),
                owner: (stat.uid(), stat.gid()),
                device: stat.rdev(),
                xattrs: xattr_names(&path).into_iter().map(with_value).collect(),
                file: stat
                    .is_file()
                    .then(|| (stat.len(), stat.nlink(), stat.mtime(), stat.mtime_nsec())),
            };
            self.0.insert(name, (attributes, bytes));
        }
    }

    /// Compares names and bytes only, which is all that some origins store exactly.
    #[track_caller]
    pub fn assert_same_bytes(&self, expected: &Tree) {
        let only_in = |a: &Tree, b: &Tree| -> Vec<PathBuf> {
            a.0.keys().filter(|name| !b.0.contains_key(*name)).take(5).cloned().collect()
        };
        let (extra, missing) = (only_in(self, expected), only_in(expected, self));
        assert!(extra.is_empty() && missing.is_empty(), "extra: {extra:?}, missing: {missing:?}");
        for (name, (_, bytes)) in &self.0 {
            if let Some(difference) = difference(bytes, &expected.0[name].1) {
                panic!("{name:?} {difference}");
            }
        }
    }

    #[track_caller]
    pub fn assert_same(&self, expected: &Tree) {
        self.assert_same_bytes(expected);
        for (name, (attributes, _)) in &self.0 {
            assert_eq!(attributes, &expected.0[name].0, "{name:?}");
        }
    }
}
