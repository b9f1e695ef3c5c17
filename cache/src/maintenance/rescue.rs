//! `rescue`: copying out what only a cache that is not mounted holds. What cannot be copied is
//! reported, and stops nothing else.

use std::fs::{self, File, FileTimes, Permissions};
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt, fchown, symlink};
use std::path::{Path, PathBuf};

use fcache_store::{Extents, FileId};

use super::destination::Destination;
use super::offline::{Offline, has_only_attributes};
use crate::data::Contents;
use crate::pending::Recovered;
use crate::types::{Action, Attr, Kind, Link, Meta, OpenError, Opened, RenameMode, acl, printable};

/// A file that [`rescue`] wrote.
#[derive(Debug)]
#[non_exhaustive]
pub struct Rescued {
    pub path: PathBuf,
    /// The ranges that are right, if not all are.
    pub valid: Option<Vec<Range<u64>>>,
    /// Some of its unwritten data failed its checksum.
    pub damaged: bool,
    /// It holds the data of a change that the origin has refused.
    pub rejected: bool,
}

/// What [`rescue_all`] did, and what it did not.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct RescueReport {
    pub files: Vec<Rescued>,
    /// The new folders and symlinks that it made too.
    pub other_names: u64,
    /// The pending changes that no copy can hold, such as renames and removals, in words.
    pub left_out: Vec<String>,
    pub failures: Vec<OpenError>,
    /// Why part of the journal could not be read.
    pub damage: Option<String>,
}

/// As [`rescue_all`], but gives only the files, or the first failure.
pub fn rescue(cache: &Path, into: &Path) -> Opened<Vec<Rescued>> {
    let RescueReport { files, failures, .. } = rescue_all(cache, into)?;
    failures.into_iter().next().map_or(Ok(files), Err)
}

/// Copies out every file that has unwritten data, or that the origin does not have yet.
pub fn rescue_all(cache: &Path, into: &Path) -> Opened<RescueReport> {
    let cache = Offline::open(cache)?;
    let state = &cache.state;
    let report = RescueReport {
        left_out: left_out(state),
        damage: state.damage.clone(),
        ..RescueReport::default()
    };
    let mut rescue = Rescue { cache: &cache, destination: Destination::new(into), report };
    let mut outcomes = Vec::new();
    for meta in state.nodes.values() {
        outcomes.extend(state.paths(meta).iter().map(|path| rescue.node(meta, path)));
    }
    for rejection in state.rejections.values() {
        let Some(kept) = &rejection.data else { continue };
        let Some(content) = state.files.get_key_value(&kept.file) else { continue };
        let mark = format!(".rejected-{}", rejection.id.0);
        outcomes.push(rescue.file(content, Some(&kept.attr), &kept.path, Some(mark)));
    }
    for content in cache.unnamed() {
        let name = format!("fcache-unnamed-{}", content.0);
        outcomes.push(rescue.file(content, None, name.as_ref(), None));
    }
    outcomes.push(rescue.destination.sync());
    let mut report = rescue.report;
    report.failures = outcomes.into_iter().filter_map(Result::err).collect();
    report.files.sort_by(|one, other| one.path.cmp(&other.path));
    Ok(report)
}

fn left_out(state: &Recovered) -> Vec<String> {
    let path_of = |meta: &Meta| state.paths(meta).pop().unwrap_or_default();
    let name = |link: &Link| {
        printable(state.nodes.get(&link.dir).map(path_of).unwrap_or_default().join(&*link.name))
    };
    let changed = |what: &str, meta: &Meta| {
        let path = path_of(meta);
        format!(
            "change the {what} of {}",
            printable(if path == Path::new("") { ".".into() } else { path })
        )
    };
    let operations = state.ops.values().filter_map(|(op, _)| {
        let meta = state.nodes.get(&op.node)?;
        match &op.action {
            Action::Xattr { .. } => Some(changed("xattrs", meta)),
            Action::Make { at, what, .. }
                if !matches!(what.kind(), Kind::File | Kind::Directory | Kind::Symlink) =>
            {
                Some(format!("make the special file {}", name(at)))
            }
            Action::Rename { from, to, mode: RenameMode::Exchange, .. } => {
                Some(format!("exchange {} and {}", name(from), name(to)))
            }
            Action::Rename { to, other: Some(_), .. }
                if meta.stamp.is_none() && !meta.names.contains(to) =>
            {
                Some(format!("remove {}", name(to)))
            }
            // The copy of a new file has its last name and attributes.
            _ if meta.stamp.is_none() => None,
            Action::Link(at) => Some(format!("link {}", name(at))),
            Action::Remove { at, .. } => Some(format!("remove {}", name(at))),
            Action::Rename { from, to, .. } => {
                Some(format!("rename {} to {}", name(from), name(to)))
            }
            Action::Set(_) => Some(changed("attributes", meta)),
            _ => None,
        }
    });
    // A directory's times also follow the changes to its names, which are listed already.
    let is_set =
        |meta: &Meta| meta.pending.iter().any(|own| own.unsent.mode || own.times_by.is_some());
    let attributes =
        state.nodes.values().filter(|meta| has_only_attributes(state, meta) && is_set(meta));
    let rejected = state.rejections.values().filter(|rejection| rejection.data.is_none());
    operations
        .chain(attributes.map(|meta| changed("mode or times", meta)))
        .chain(rejected.map(|rejection| {
            format!("a rejected change with no data, at {}", printable(&rejection.path))
        }))
        .collect()
}

struct Rescue<'a> {
    cache: &'a Offline,
    destination: Destination<'a>,
    report: RescueReport,
}

impl Rescue<'_> {
    fn node(&mut self, meta: &Meta, path: &Path) -> Opened<()> {
        let state = &self.cache.state;
        let content = meta.content.and_then(|id| state.files.get_key_value(&id));
        if meta.stamp.is_some() && content.is_none_or(|(_, contents)| contents.unwritten.is_empty())
        {
            return Ok(());
        }
        match (meta.attr.kind, &meta.target) {
            (Kind::File, _) => {
                let mut refused = state.refusals.keys().filter_map(|id| state.ops.get(id));
                let mark = refused.find(|(op, _)| op.node == meta.id);
                let mark = mark.map(|(op, _)| format!(".rejected-{}", op.id.0));
                let empty = (&FileId(0), &Contents::default());
                // Without its ACL, the mode would give the group all that the ACL's mask allows.
                let kept = if meta.xattrs.get(acl::ACCESS).is_some() { 0o700 } else { 0o777 };
                let attr = Attr { mode: meta.attr.mode & kept, ..meta.attr };
                return self.file(content.unwrap_or(empty), Some(&attr), path, mark);
            }
            (Kind::Symlink, Some(target)) => {
                let path = self.destination.vacancy(path, "", None)?;
                symlink(&**target, &path).map_err(OpenError::io(&path))?;
            }
            (Kind::Directory, _) => drop(self.destination.folder(path)?),
            _ => return Ok(()),
        }
        self.report.other_names += 1;
        Ok(())
    }

    /// The data of a rejected change has a `mark`, for when its name is taken.
    fn file(
        &mut self,
        (&id, contents): (&FileId, &Contents),
        attr: Option<&Attr>,
        wanted: &Path,
        mark: Option<String>,
    ) -> Opened<()> {
        let size = attr.map_or(contents.present.end(), |attr| attr.size);
        let damaged = self.cache.read(id, &contents.present, |_, _| Ok(()))?;
        let mut valid: Extents = contents.present.within(0..size).collect();
        valid.subtract(&damaged);
        let stored = valid.clone();
        valid.add(&contents.unwritten.zeroed);
        let (is_whole, rejected) = (attr.is_some() && valid.covers(0..size), mark.is_some());
        let path =
            self.destination.vacancy(wanted, if is_whole { "" } else { ".partial" }, mark)?;

        let failed = |cause| OpenError::Io { path: path.clone(), cause };
        let file =
            File::options().write(true).create_new(true).mode(0o600).open(&path).map_err(failed)?;
        let write = |offset, bytes: &[u8]| file.write_all_at(bytes, offset).map_err(failed);
        let copied = self.cache.read(id, &stored, write);
        copied
            .and_then(|_| finish(&file, size, attr, self.destination.is_private()).map_err(failed))
            .inspect_err(|_| {
                // Half a copy must not pass for the file, nor take the room of the others.
                let _ = fs::remove_file(&path);
            })?;
        self.report.files.push(Rescued {
            path,
            valid: (!is_whole).then(|| valid.within(0..size).collect()),
            rejected,
            damaged: damaged.iter().any(|pages| contents.unwritten.dirty.overlaps(pages)),
        });
        Ok(())
    }
}

/// The copy lacks the ACL and the folders that guarded the original. So it gets that one's owner and
/// mode only in a folder that `is_private`.
fn finish(file: &File, size: u64, attr: Option<&Attr>, is_private: bool) -> std::io::Result<()> {
    file.set_len(size)?;
    // Only root can give files away, and the bytes are what matters.
    if let Some(attr) = attr.filter(|_| is_private) {
        let _ = fchown(file, Some(attr.uid), Some(attr.gid));
        let _ = file.set_permissions(Permissions::from_mode(u32::from(attr.mode & 0o777)));
    }
    attr.inspect(|attr| _ = file.set_times(FileTimes::new().set_modified(attr.mtime.into())));
    file.sync_all()
}
