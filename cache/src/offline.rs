//! Looking into a cache that is not mounted: `check` and `rescue`.

use std::fs::{self, File, FileTimes, Permissions};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fcache_store::{Extents, FileId, PAGE, RealDisk, Stop, Store, page_sum};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::data::{Contents, indexed, suspects, unindex};
use crate::recovery::{Recovered, Repair};
use crate::types::{
    Kind, Meta, OpenError, WritebackState, marked_name, page_range, pieces, printable, span, units,
    widen,
};

type Result<T> = std::result::Result<T, OpenError>;

/// What [`check`] found. The cache is damaged if there are `problems`.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct CheckReport {
    pub problems: Vec<String>,
    pub repaired: Vec<String>,
    pub dirty_files: u64,
    pub dirty_bytes: u64,
}

/// A file that [`rescue`] wrote.
#[derive(Debug)]
#[non_exhaustive]
pub struct Rescued {
    pub path: PathBuf,
    /// The ranges that are right, if not all are.
    pub valid: Option<Vec<Range<u64>>>,
    /// Some of its unwritten data failed its checksum.
    pub damaged: bool,
}

struct Offline {
    store: Store,
    state: Recovered,
    indexed: FxHashMap<FileId, Contents>,
}

impl Offline {
    fn open(cache: &Path) -> Result<Self> {
        let store = Store::open_offline(Arc::new(RealDisk), cache)?;
        let mut state = Recovered::read(&store, false)?;
        let indexed = indexed(&store.index, store.format().geometry.block_size);
        if state.damage.is_some() {
            let damage = state.damage;
            state = Recovered { damage, ..Recovered::read(&store, true)? };
            // The index may know of dirty pages whose records are lost.
            for meta in state.nodes.values() {
                let Some((id, witness)) = meta.content.and_then(|id| indexed.get_key_value(&id))
                else {
                    continue;
                };
                let Contents { present, unwritten } = state.files.entry(*id).or_default();
                let unknown: Extents = witness
                    .unwritten
                    .dirty
                    .within(0..meta.attr.size)
                    .flat_map(|run| present.gaps(run).collect::<Vec<_>>())
                    .collect();
                unknown.iter().for_each(|run| unwritten.write(present, run));
            }
        }
        Ok(Self { store, state, indexed })
    }

    /// Passes on each sound run of `ranges` as recovery would leave it, and returns the bad pages.
    fn read(
        &self,
        id: FileId,
        ranges: &Extents,
        mut each: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<Extents> {
        let pages: Extents = ranges.iter().map(|run| widen(&run, PAGE)).collect();
        let (mut damaged, mut buf) = (Extents::default(), Vec::new());
        for piece in pages.iter().flat_map(|run| pieces(run, 1 << 20)) {
            buf.resize((piece.end - piece.start) as usize, 0);
            damaged.add(
                &self
                    .store
                    .data
                    .read_checked(id, piece.start / PAGE, &mut buf)?
                    .into_iter()
                    .map(page_range)
                    .collect(),
            );
            for (page, repair) in self
                .state
                .repairs
                .get(&id)
                .into_iter()
                .flat_map(|repairs| repairs.range(units(&piece, PAGE)))
            {
                let bytes = &mut buf[span(&page_range(*page), piece.start)];
                match repair {
                    Repair::Page(copy) => bytes.copy_from_slice(copy),
                    Repair::Sum(sum) if *sum == page_sum(id, *page, bytes) => {}
                    Repair::Sum(_) => continue,
                }
                damaged.remove(page_range(*page));
            }
            for run in ranges.within(piece.clone()).flat_map(|run| damaged.gaps(run)) {
                each(run.start, &buf[span(&run, piece.start)])?;
            }
        }
        Ok(damaged)
    }

    /// Files whose dirty pages only the index knows of, and so have no name.
    fn nameless(&self) -> impl Iterator<Item = (&FileId, &Contents)> {
        let is_lost = |id: &FileId, contents: &Contents| {
            self.state.damage.is_some()
                && !contents.unwritten.dirty.is_empty()
                && !self.state.files.contains_key(id)
        };
        self.indexed.iter().filter(move |(id, contents)| is_lost(id, contents))
    }
}

/// Verifies a cache, and with `repair` mends what can be mended.
pub fn check(cache: &Path, repair: bool) -> Result<CheckReport> {
    let mut cache = Offline::open(cache)?;
    let (mut report, mut mendable) = (CheckReport::default(), cache.store.check(repair)?);
    mendable.extend(
        cache
            .state
            .damage
            .iter()
            .map(|damage| format!("{damage}; the writes logged there may be lost")),
    );
    mendable.extend(cache.nameless().map(|(id, _)| {
        format!(
            "the name of dirty data file {id} is lost; only rescue, before any repair, can save it"
        )
    }));

    let mut spoiled = Vec::new();
    for meta in cache.state.nodes.values() {
        let Some((id, contents)) = meta.content.and_then(|id| cache.state.files.get_key_value(&id))
        else {
            continue;
        };
        report.dirty_files += u64::from(!contents.unwritten.is_empty());
        report.dirty_bytes += contents.unwritten.dirty.bytes();
        let damaged = cache.read(*id, &contents.unwritten.dirty, |_, _| Ok(()))?;
        if damaged.is_empty() {
            continue;
        }
        let name = printable(cache.state.paths(meta).pop().unwrap_or_default());
        let problem =
            format!("{name}: {} bytes of unwritten data fail their checksum", damaged.bytes());
        if meta.stamp.is_some() && !cache.state.ops.values().any(|(op, _)| op.node == meta.id) {
            mendable.push(format!(
                "{problem}; a repair has the rest written to a partial conflict copy"
            ));
            spoiled.push((meta.id, *id, damaged));
        } else {
            report
                .problems
                .push(format!("{problem}; rescue the rest, then mount and remove the file"));
        }
    }

    // After a crash the index is expected to lag, and every page is verified before use.
    let (mut stale, suspects) = (FxHashSet::default(), suspects(&cache.store.index));
    for (id, contents) in cache.indexed.iter().filter(|_| cache.store.last_stop() == Stop::Clean) {
        if !cache.state.files.contains_key(id)
            && !suspects.contains(id)
            && !cache.read(*id, &contents.present, |_, _| Ok(()))?.is_empty()
        {
            mendable.push(format!("clean data file {id} is damaged; the origin has its bytes"));
            stale.insert(*id);
        }
    }

    if repair && !mendable.is_empty() {
        for (node, id, damaged) in spoiled {
            let Some((meta, contents)) =
                cache.state.nodes.get_mut(&node).zip(cache.state.files.get_mut(&id))
            else {
                continue;
            };
            contents.present.subtract(&damaged);
            contents.unwritten.dirty.subtract(&damaged);
            // No file on the origin has this stamp, so write-back leaves that one as it is.
            meta.stamp.iter_mut().for_each(|stamp| stamp.size = u64::MAX);
            meta.pending.get_or_insert_default().writeback = WritebackState::Idle;
            cache.state.judged.push(node);
        }
        cache.state.settle(&cache.store)?;
        for id in &stale {
            cache.store.data.remove(*id)?;
        }
        if !stale.is_empty() {
            unindex(&cache.store.index, &stale)?;
        }
    }
    if repair { &mut report.repaired } else { &mut report.problems }.append(&mut mendable);
    cache.store.close()?;
    Ok(report)
}

/// Copies out every file that has unwritten data, or that the origin does not have yet.
pub fn rescue(cache: &Path, into: &Path) -> Result<Vec<Rescued>> {
    let cache = Offline::open(cache)?;
    let (empty, mut rescued) = (Contents::default(), Vec::new());
    for meta in cache.state.nodes.values() {
        let content = meta.content.and_then(|id| Some((id, cache.state.files.get(&id)?)));
        if meta.stamp.is_some() && content.is_none_or(|(_, contents)| contents.unwritten.is_empty())
        {
            continue;
        }
        for path in cache.state.paths(meta).into_iter().map(|path| into.join(path)) {
            make_folders(if meta.is_directory() { &path } else { path.parent().unwrap_or(into) })?;
            match (meta.attr.kind, &meta.target) {
                (Kind::File, _) => rescued.push(copy_out(
                    &cache,
                    content.unwrap_or((FileId(0), &empty)),
                    Some(meta),
                    &path,
                )?),
                (Kind::Symlink, Some(target)) => {
                    std::os::unix::fs::symlink(&**target, &path).map_err(OpenError::io(&path))?
                }
                _ => {}
            }
        }
    }
    for (id, contents) in cache.nameless() {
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
fn make_folders(path: &Path) -> Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(OpenError::io(path))
}

fn copy_out(
    cache: &Offline,
    (id, contents): (FileId, &Contents),
    meta: Option<&Meta>,
    path: &Path,
) -> Result<Rescued> {
    let size = meta.map_or(contents.present.end(), |meta| meta.attr.size);
    let damaged = cache.read(id, &contents.present, |_, _| Ok(()))?;
    let mut valid: Extents = contents.present.within(0..size).collect();
    valid.subtract(&damaged);
    let stored = valid.clone();
    valid.add(&contents.unwritten.zeroed);
    let is_whole = meta.is_some() && valid.covers(0..size);
    let partial =
        path.with_file_name(marked_name(path.file_name().unwrap_or_default(), ".partial", 255));
    let path = if is_whole { path } else { &partial };

    let failed = |cause| OpenError::Io { path: path.into(), cause };
    let file =
        File::options().write(true).create_new(true).mode(0o600).open(path).map_err(failed)?;
    cache.read(id, &stored, |offset, bytes| file.write_all_at(bytes, offset).map_err(failed))?;
    file.set_len(size).map_err(failed)?;
    if let Some(attr) = meta.map(|meta| meta.attr) {
        // Only root can give files away, and the bytes are what matters.
        let _ = std::os::unix::fs::fchown(&file, Some(attr.uid), Some(attr.gid));
        let _ = file.set_permissions(Permissions::from_mode(u32::from(attr.mode & 0o777)));
        let _ = file.set_times(FileTimes::new().set_modified(attr.mtime.into()));
    }
    file.sync_all().map_err(failed)?;
    Ok(Rescued {
        path: path.into(),
        valid: (!is_whole).then(|| valid.within(0..size).collect()),
        damaged: damaged.iter().any(|pages| contents.unwritten.dirty.overlaps(pages)),
    })
}
