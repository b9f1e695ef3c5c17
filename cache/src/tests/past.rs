//! What a crash may leave: every version that each file and directory has had since it was
//! confirmed.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::OFlags;

use super::step::{Item, Snapshot};

#[derive(PartialEq)]
struct Version {
    item: Item,
    entries: BTreeMap<OsString, u64>,
}

/// By the model's inode number, which the descriptor keeps from being used again.
#[derive(Default)]
pub struct Past(BTreeMap<u64, (Vec<Version>, OwnedFd)>);

fn entries(tree: &Snapshot, dir: &Path) -> BTreeMap<OsString, u64> {
    let below = tree.range(dir.to_owned()..).take_while(|(path, _)| path.starts_with(dir));
    let children = below.filter(|(path, _)| path.parent() == Some(dir));
    children.map(|(path, seen)| (path.file_name().unwrap().into(), seen.inode)).collect()
}

impl Past {
    /// Takes in the model at `root` as it is now.
    pub fn note(&mut self, root: &Path, tree: &Snapshot) {
        for (path, seen) in tree {
            let hold = || {
                rustix::fs::open(
                    root.join(path),
                    OFlags::PATH | OFlags::NOFOLLOW,
                    rustix::fs::Mode::empty(),
                )
            };
            let (versions, _) =
                self.0.entry(seen.inode).or_insert_with(|| (Vec::new(), hold().unwrap()));
            let entries = entries(tree, path);
            if versions.last().is_none_or(|last| last.item != seen.item || last.entries != entries)
            {
                versions.push(Version { item: seen.item.clone(), entries });
            }
        }
    }

    /// Takes in the data of an open file with no name, which a crash may give its name back.
    pub fn note_nameless(&mut self, inode: u64, mode: u16, bytes: Vec<u8>) {
        if let Some((versions, _)) = self.0.get_mut(&inode) {
            let item =
                Item { bytes, mode, date: None, ..versions[versions.len() - 1].item.clone() };
            versions.push(Version { item, entries: BTreeMap::new() });
        }
    }

    pub fn confirm(&mut self, inode: u64) {
        if let Some((versions, _)) = self.0.get_mut(&inode) {
            versions.drain(..versions.len() - 1);
        }
    }

    pub fn confirm_all(&mut self) {
        self.0.values_mut().for_each(|(versions, _)| drop(versions.drain(..versions.len() - 1)));
    }

    /// Why what `tree` has at and below `path` cannot be what a crash left of `inode`.
    pub fn explain(&self, tree: &Snapshot, path: &Path, inode: u64) -> Result<(), String> {
        let (got, (versions, _)) = (&tree[path].item, &self.0[&inode]);
        let items: Vec<&Item> = versions.iter().map(|version| &version.item).collect();
        let had = |test: &dyn Fn(&Item) -> bool| items.iter().any(|item| test(item));
        let mut names = items.iter().chain([&got]).flat_map(|item| item.xattrs.keys());
        let fits = had(&|item| item.kind == got.kind)
            && had(&|item| item.mode == got.mode)
            && had(&|item| item.owner == got.owner)
            && had(&|item| item.date == got.date)
            && had(&|item| item.bytes.len() <= got.bytes.len())
            && names.all(|name| had(&|item| item.xattrs.get(name) == got.xattrs.get(name)));
        if !fits {
            return Err(format!("{path:?} is {got:?}, but was only {items:#?}"));
        }
        for (sector, start) in got.bytes.chunks(512).zip((0..).step_by(512)) {
            let range = start..start + sector.len();
            let is_foreign = |at: &usize| !had(&|item| item.bytes.get(*at) == got.bytes.get(*at));
            if !had(&|item| item.bytes.get(range.clone()) == Some(sector))
                && let Some(at) = range.clone().find(is_foreign)
            {
                let past: Vec<_> =
                    items.iter().map(|item| (item.bytes.len(), item.bytes.get(at))).collect();
                return Err(format!("{path:?} ({got:?}) has {} at {at}: {past:?}", got.bytes[at]));
            }
        }
        let now = entries(tree, path);
        let names = versions.iter().flat_map(|version| version.entries.keys()).chain(now.keys());
        for name in names.collect::<BTreeSet<_>>() {
            let (path, is_there) = (path.join(name), now.contains_key(name));
            let holders: BTreeSet<_> =
                versions.iter().map(|version| version.entries.get(name)).collect();
            let verdicts = holders.into_iter().map(|holder| match holder {
                Some(inode) if is_there => self.explain(tree, &path, *inode),
                Some(_) => Err(format!("{path:?} is missing")),
                None if is_there => Err(format!("{path:?} should not exist")),
                None => Ok(()),
            });
            if let Some(reasons) = verdicts.map(Result::err).collect::<Option<Vec<_>>>() {
                return Err(reasons.join("; or "));
            }
        }
        Ok(())
    }
}
