//! A cache that is not mounted, as recovery would leave it.

use std::path::Path;
use std::sync::Arc;

use fcache_store::{Extents, FileId, PAGE, RealDisk, Store, page_sum};

use crate::data::{Contents, Indexed};
use crate::pending::{Recovered, Repair, recover};
use crate::types::{Meta, Opened, page_range, pieces, span, units, widen};

pub struct Offline {
    pub store: Store,
    pub state: Recovered,
    pub indexed: Indexed,
}

impl Offline {
    pub fn open(cache: &Path) -> Opened<Self> {
        let store = Store::open_offline(Arc::new(RealDisk), cache)?;
        let mut state = recover(&store, false, &Default::default())?;
        let indexed = Indexed::read(&store.index, store.format().geometry.block_size);
        if state.damage.is_some() {
            let damage = state.damage;
            state = Recovered { damage, ..recover(&store, true, &Default::default())? };
            // The index may know of dirty pages whose records are lost.
            let kept = state
                .rejections
                .values()
                .flat_map(|rejection| &rejection.data)
                .map(|kept| (Some(kept.file), kept.attr.size));
            for (content, size) in
                state.nodes.values().map(|meta| (meta.content, meta.attr.size)).chain(kept)
            {
                let Some((id, witness)) = content.and_then(|id| indexed.files.get_key_value(&id))
                else {
                    continue;
                };
                let Contents { present, unwritten } = state.files.entry(*id).or_default();
                let unknown: Extents = witness
                    .unwritten
                    .dirty
                    .within(0..size)
                    .flat_map(|run| present.gaps(run).collect::<Vec<_>>())
                    .collect();
                unknown.iter().for_each(|run| unwritten.write(present, run));
            }
        }
        Ok(Self { store, state, indexed })
    }

    /// Passes on each sound run of `ranges` as recovery would leave it, and returns the bad pages.
    pub fn read(
        &self,
        id: FileId,
        ranges: &Extents,
        mut each: impl FnMut(u64, &[u8]) -> Opened<()>,
    ) -> Opened<Extents> {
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
    pub fn unnamed(&self) -> impl Iterator<Item = (&FileId, &Contents)> {
        let is_lost = |id: &FileId, contents: &Contents| {
            self.state.damage.is_some()
                && !contents.unwritten.dirty.is_empty()
                && !self.state.files.contains_key(id)
        };
        self.indexed.files.iter().filter(move |(id, contents)| is_lost(id, contents))
    }
}

/// Whether the origin has all of a node but its new mode or times.
pub fn has_only_attributes(state: &Recovered, meta: &Meta) -> bool {
    let contents = meta.content.and_then(|id| state.files.get(&id));
    meta.unsent().any()
        && meta.stamp.is_some()
        && contents.is_none_or(|contents| contents.unwritten.is_empty())
}
