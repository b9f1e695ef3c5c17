//! Opening the store of a cache that is to be mounted, and recovering it.

use std::sync::Arc;

use fcache_store::{Disk, Format, Geometry, Layout, OriginId, Store, StoreError, disk_space};
use rustc_hash::FxHashSet;

use crate::data::{DataCache, FREE_OVERHEAD};
use crate::options::{Amount, JournalMode, Options};
use crate::pending::{Recovered, recover};
use crate::types::{NodeId, OpenError, Opened, Stamp, VolumeId, printable, size_text};

const DEFAULT_GEOMETRY: Geometry = Geometry { block_size: 256 << 10, assoc: 512 };

fn default_journal_bytes(options: &Options, size: u64) -> u64 {
    let share = if options.journal == JournalMode::Data { 8 } else { 128 };
    (size / share).clamp(16 << 20, 256 << 20).next_multiple_of(16 << 20)
}

/// The format that the options ask for, given the one that the cache has.
fn wanted_format(
    options: &Options,
    layout: &Layout,
    origin: OriginId,
    known: Option<&Format>,
) -> Opened<Format> {
    let space = disk_space(&layout.cache).map_err(OpenError::io(&layout.cache))?;
    let default_size = known.map_or(space.free_bytes / 2, |known| known.default_size);
    let size = options.size.map_or(default_size, |size| size.of(space.total_bytes));
    let geometry = known.map_or(DEFAULT_GEOMETRY, |known| known.geometry);
    let geometry = Geometry {
        block_size: options.block_size.unwrap_or(geometry.block_size),
        assoc: options.assoc.unwrap_or(geometry.assoc),
    };
    let most_journal = size / 2 + FREE_OVERHEAD / 2;
    let usual = known.map_or(default_journal_bytes(options, size), |known| known.journal_bytes);
    let journal_bytes = options.journal_size.unwrap_or(if usual > most_journal {
        default_journal_bytes(options, size)
    } else {
        usual
    });
    if journal_bytes > most_journal.max(32 << 20) {
        return Err(OpenError::Refused(format!(
            "journal_size={journal_bytes} leaves too little of size={size}; lower it, or raise size"
        )));
    }
    Ok(Format { origin, geometry, default_size, journal_bytes })
}

fn layout_of(options: &Options) -> Opened<Layout> {
    let unnamed = || OpenError::Refused("no cache folder is named; give cache=DIR".into());
    Ok(Layout { cache: options.cache.clone().ok_or_else(unnamed)?, meta: options.meta.clone() })
}

/// The origin that a cache was last mounted with, unless the cache is new.
pub fn remembered_origin(options: &Options, disk: &dyn Disk) -> Opened<Option<OriginId>> {
    Ok(Store::peek(disk, &layout_of(options)?)?.map(|format| format.origin))
}

/// Opens the store and recovers it, refusing before any change what can be refused.
pub fn open_store(
    options: &Options,
    disk: Arc<dyn Disk>,
    origin: OriginId,
    still_open: &FxHashSet<NodeId>,
) -> Opened<(Store, Recovered)> {
    let layout = layout_of(options)?;
    let known = Store::peek(&*disk, &layout)?;
    match known
        .as_ref()
        .map(|known| &known.origin)
        .filter(|remembered| **remembered != origin && !options.origin_moved)
    {
        Some(remembered) if remembered.path == origin.path => {
            return Err(OpenError::Refused(format!(
                "the origin {} is on {}, but this cache knows it on {}; mount that first, or pass origin_moved if it really moved",
                printable(&origin.path),
                printable(&origin.filesystem),
                printable(&remembered.filesystem),
            )));
        }
        Some(remembered) => {
            let (path, remembered) = (layout.cache, remembered.clone());
            let cause = StoreError::OtherOrigin { path, remembered };
            return Err(OpenError::Refused(format!(
                "cannot mount {}: {cause}",
                printable(&origin.path)
            )));
        }
        None => {}
    }
    let wanted = wanted_format(options, &layout, origin, known.as_ref())?;
    let store = Store::open(disk, &layout, &wanted)?;
    match take_up(&store, &layout, options, wanted, still_open) {
        Ok(state) => Ok((store, state)),
        Err(refusal) => {
            // The refusal says more than a failure to close could.
            let _ = store.close();
            Err(refusal)
        }
    }
}

fn take_up(
    store: &Store,
    layout: &Layout,
    options: &Options,
    wanted: Format,
    still_open: &FxHashSet<NodeId>,
) -> Opened<Recovered> {
    let (mut state, known, cache) =
        (recover(store, false, still_open)?, store.format(), printable(&layout.cache));
    if let Some(damage) = &state.damage {
        return Err(OpenError::Refused(format!(
            "{damage}; save what is left with `fcache rescue {cache} DIR`, then run `fcache check --repair {cache}`"
        )));
    }
    let must_reformat = known.geometry != wanted.geometry
        || (known.journal_bytes != wanted.journal_bytes
            && (options.journal_size.is_some() || !state.has_work()));
    if must_reformat && state.has_work() {
        return Err(OpenError::Refused(format!(
            "the cache {cache} holds unwritten data, so block_size={}, assoc={} and journal_size={} must stay; mount with those and drain it first",
            known.geometry.block_size, known.geometry.assoc, known.journal_bytes,
        )));
    }
    let has_moved = known.origin != wanted.origin;
    if has_moved || options.origin_moved {
        // A copy has other inode numbers, which is no conflict.
        let stamps = state.nodes.values_mut().flat_map(|meta| &mut meta.stamp);
        stamps
            .filter(|stamp| has_moved || !stamp.volume.may_be(VolumeId::ROOT))
            .for_each(Stamp::forget_identity);
        state.judged = state.nodes.keys().copied().collect();
    }
    state.commit(store)?;
    if has_moved {
        store.set_origin(wanted.origin)?;
    }
    if must_reformat {
        if !state.nodes.is_empty() {
            // Only the journal says which of its rows are out of date.
            store.index.clear()?;
        }
        store.reformat(wanted.geometry, wanted.journal_bytes)?;
        state = Recovered::default();
    }
    Ok(state)
}

/// Fills in what the cache remembers.
pub fn complete_options(mut options: Options, format: &Format) -> Options {
    options.size.get_or_insert(Amount::Bytes(format.default_size));
    (options.block_size, options.assoc) =
        (Some(format.geometry.block_size), Some(format.geometry.assoc));
    options.journal_size = Some(format.journal_bytes);
    options
}

/// Ends recovery, and brings a cache that is loaded within its size.
pub fn fit_to_size(store: &Store, data: &DataCache) -> Opened<()> {
    store.recovered()?;
    data.capacity().set_index_bytes(store.index.disk_bytes());
    data.refresh_capacity();
    let (size, pinned) = (data.capacity().size(), data.pinned_bytes());
    if pinned > size {
        store.close()?;
        let (size, pinned) = (size_text(size), size_text(pinned));
        return Err(OpenError::Refused(format!(
            "{pinned} are pinned, which is more than the size of {size}; mount with a larger size and unpin"
        )));
    }
    data.shed();
    Ok(())
}
