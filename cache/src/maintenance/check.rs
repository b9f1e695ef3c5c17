//! `check`: verifying and repairing a cache that is not mounted.

use std::path::Path;
use std::sync::Arc;

use fcache_store::{FileId, RealDisk, Stop, Store};
use rustc_hash::FxHashSet;

use super::offline::{Offline, has_only_attributes};
use crate::data::unindex;
use crate::pending::{Recovered, recover};
use crate::types::{Action, Opened, WritebackState, printable};

/// What [`check`] found. The cache is damaged if there are `problems`.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct CheckReport {
    pub problems: Vec<String>,
    pub repaired: Vec<String>,
    pub dirty_files: u64,
    pub dirty_bytes: u64,
    /// The operations and changes of attributes that the origin lacks.
    pub pending_ops: u64,
    /// The accepted changes that the origin has refused.
    pub rejected: u64,
}

impl CheckReport {
    fn of_unwritten(state: &Recovered) -> Self {
        let files = state.nodes.values().filter_map(|meta| state.files.get(&meta.content?));
        let dirty = files.map(|contents| &contents.unwritten).filter(|own| !own.is_empty());
        let ops = state.ops.values().filter(|(op, _)| !matches!(op.action, Action::Barrier));
        let attributes = state.nodes.values().filter(|meta| has_only_attributes(state, meta));
        Self {
            dirty_files: dirty.clone().count() as u64,
            dirty_bytes: dirty.map(|own| own.dirty.bytes()).sum(),
            pending_ops: (ops.count() + attributes.count()) as u64,
            rejected: (state.rejections.len() + state.refusals.len()) as u64,
            ..Self::default()
        }
    }
}

/// Says what a cache holds that the origin lacks. Unlike [`check`], this reads only the journal.
pub fn check_journal(cache: &Path) -> Opened<CheckReport> {
    let store = Store::open_offline(Arc::new(RealDisk), cache)?;
    let state = recover(&store, false, &Default::default())?;
    Ok(CheckReport {
        problems: state.damage.iter().cloned().collect(),
        ..CheckReport::of_unwritten(&state)
    })
}

/// Verifies a cache, and with `repair` mends what can be mended.
pub fn check(cache: &Path, repair: bool) -> Opened<CheckReport> {
    let mut cache = Offline::open(cache)?;
    let (mut report, mut mendable) =
        (CheckReport::of_unwritten(&cache.state), cache.store.check(repair)?);
    mendable.extend(
        cache
            .state
            .damage
            .iter()
            .map(|damage| format!("{damage}; the writes logged there may be lost")),
    );
    mendable.extend(cache.unnamed().map(|(id, _)| {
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

    for kept in cache.state.rejections.values().flat_map(|rejection| &rejection.data) {
        let Some(contents) = cache.state.files.get(&kept.file) else { continue };
        let damaged = cache.read(kept.file, &contents.unwritten.dirty, |_, _| Ok(()))?;
        if !damaged.is_empty() {
            let (name, bytes) = (printable(&kept.path), damaged.bytes());
            report.problems.push(format!("{name}: {bytes} bytes of rejected data fail their checksum; rescue the rest, then mount and discard it"));
        }
    }

    // After a crash the index is expected to lag, and every page is verified before use.
    let is_vouched_for = |id: &FileId| {
        cache.store.last_stop() == Stop::Clean
            && !cache.state.files.contains_key(id)
            && !cache.indexed.is_suspect(*id)
    };
    let mut stale = FxHashSet::default();
    for (id, contents) in cache.indexed.files.iter().filter(|(id, _)| is_vouched_for(id)) {
        if !cache.read(*id, &contents.present, |_, _| Ok(()))?.is_empty() {
            mendable.push(format!("clean data file {id} is damaged; the origin has its bytes"));
            stale.insert(*id);
        }
    }
    for id in cache.indexed.packed.iter().copied().filter(is_vouched_for) {
        if cache.store.data.segments().read(id)?.is_none() {
            mendable.push(format!("clean packed file {id} is damaged; the origin has its bytes"));
            stale.insert(id);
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
        cache.state.commit(&cache.store)?;
        for id in &stale {
            cache.store.data.remove(*id)?;
            cache.store.data.segments().remove(*id)?;
        }
        if !stale.is_empty() {
            unindex(&cache.store.index, &stale)?;
        }
    }
    if repair { &mut report.repaired } else { &mut report.problems }.append(&mut mendable);
    cache.store.close()?;
    Ok(report)
}
