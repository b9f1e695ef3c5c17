//! `rescue`: copying out what only a cache that is not mounted holds.

use std::fs::{self, File, FileTimes, Permissions};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use fcache_store::{Extents, FileId};

use super::offline::Offline;
use crate::data::Contents;
use crate::types::{Attr, Kind, OpenError, Opened, marked_name};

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

/// Copies out every file that has unwritten data, or that the origin does not have yet.
pub fn rescue(cache: &Path, into: &Path) -> Opened<Vec<Rescued>> {
    let cache = Offline::open(cache)?;
    let (empty, mut rescued) = (Contents::default(), Vec::new());
    for meta in cache.state.nodes.values() {
        let content = meta.content.and_then(|id| Some((id, cache.state.files.get(&id)?)));
        if meta.stamp.is_some() && content.is_none_or(|(_, contents)| contents.unwritten.is_empty())
        {
            continue;
        }
        let is_refused = cache
            .state
            .refusals
            .keys()
            .any(|id| cache.state.ops.get(id).is_some_and(|(op, _)| op.node == meta.id));
        for path in cache.state.paths(meta).into_iter().map(|path| into.join(path)) {
            make_folders(if meta.is_directory() { &path } else { path.parent().unwrap_or(into) })?;
            match (meta.attr.kind, &meta.target) {
                (Kind::File, _) => rescued.push(Rescued {
                    rejected: is_refused,
                    ..copy_out(
                        &cache,
                        content.unwrap_or((FileId(0), &empty)),
                        Some(&meta.attr),
                        &path,
                    )?
                }),
                (Kind::Symlink, Some(target)) => {
                    std::os::unix::fs::symlink(&**target, &path).map_err(OpenError::io(&path))?
                }
                _ => {}
            }
        }
    }
    for rejection in cache.state.rejections.values() {
        let Some((kept, contents)) = rejection
            .data
            .as_ref()
            .and_then(|kept| Some((kept, cache.state.files.get(&kept.file)?)))
        else {
            continue;
        };
        let mut path = into.join(&kept.path);
        // What the mount has under that path since, or under one above it, may be there already.
        let is_plain = |above: &Path| above.symlink_metadata().is_ok_and(|found| !found.is_dir());
        if path.ancestors().skip(1).take_while(|above| *above != into).any(is_plain) {
            path = into.join(path.file_name().unwrap_or_default());
        }
        let name = path.file_name().unwrap_or_default().to_owned();
        if [name.clone(), marked_name(&name, ".partial", 255)]
            .iter()
            .any(|name| path.with_file_name(name).symlink_metadata().is_ok())
        {
            path.set_file_name(marked_name(&name, &format!(".rejected-{}", rejection.id.0), 240));
        }
        make_folders(path.parent().unwrap_or(into))?;
        rescued.push(Rescued {
            rejected: true,
            ..copy_out(&cache, (kept.file, contents), Some(&kept.attr), &path)?
        });
    }
    for (id, contents) in cache.unnamed() {
        make_folders(into)?;
        rescued.push(copy_out(
            &cache,
            (*id, contents),
            None,
            &into.join(format!("fcache-unnamed-{id}")),
        )?);
    }
    rescued.sort_by(|one, other| one.path.cmp(&other.path));
    Ok(rescued)
}

/// The files may be anyone's, so new folders are closed to others.
fn make_folders(path: &Path) -> Opened<()> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(OpenError::io(path))
}

fn copy_out(
    cache: &Offline,
    (id, contents): (FileId, &Contents),
    attr: Option<&Attr>,
    path: &Path,
) -> Opened<Rescued> {
    let size = attr.map_or(contents.present.end(), |attr| attr.size);
    let damaged = cache.read(id, &contents.present, |_, _| Ok(()))?;
    let mut valid: Extents = contents.present.within(0..size).collect();
    valid.subtract(&damaged);
    let stored = valid.clone();
    valid.add(&contents.unwritten.zeroed);
    let is_whole = attr.is_some() && valid.covers(0..size);
    let partial =
        path.with_file_name(marked_name(path.file_name().unwrap_or_default(), ".partial", 255));
    let path = if is_whole { path } else { &partial };

    let failed = |cause| OpenError::Io { path: path.into(), cause };
    let file =
        File::options().write(true).create_new(true).mode(0o600).open(path).map_err(failed)?;
    cache.read(id, &stored, |offset, bytes| file.write_all_at(bytes, offset).map_err(failed))?;
    file.set_len(size).map_err(failed)?;
    if let Some(attr) = attr {
        // Only root can give files away, and the bytes are what matters.
        let _ = std::os::unix::fs::fchown(&file, Some(attr.uid), Some(attr.gid));
        let _ = file.set_permissions(Permissions::from_mode(u32::from(attr.mode & 0o777)));
        let _ = file.set_times(FileTimes::new().set_modified(attr.mtime.into()));
    }
    file.sync_all().map_err(failed)?;
    Ok(Rescued {
        path: path.into(),
        valid: (!is_whole).then(|| valid.within(0..size).collect()),
        rejected: false,
        damaged: damaged.iter().any(|pages| contents.unwritten.dirty.overlaps(pages)),
    })
}
