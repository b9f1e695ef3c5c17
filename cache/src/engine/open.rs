//! Starting and stopping an engine.

use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use fcache_store::{Disk, Format, Geometry, Layout, OriginId, Store, StoreError, disk_space};
use parking_lot::Mutex;

use crate::data::{DataCache, Sets};
use crate::journal::Journal;
use crate::keeper::Keeper;
use crate::names::{Kernel, NameCache};
use crate::options::{Amount, JournalMode, Options, Settings};
use crate::origin::{Faults, Features, Origin, Target};
use crate::parts::Parts;
use crate::recovery::Recovered;
use crate::stats::Counters;
use crate::threads::Pool;
use crate::types::{
    Action, Caller, Error, Meta, NodeId, Op, OpenError, Result, Stamp, printable, size_text, trust,
};
use crate::writeback::Backlog;
use crate::writeback::{self, effects};
use crate::{capacity, xattrs};

const DEFAULT_GEOMETRY: Geometry = Geometry { block_size: 256 << 10, assoc: 512 };
const MOST_ERRANDS: usize = 1024;
const MOST_PREFETCHERS: usize = 24;
/// How long a stop waits for changes that are under way.
const STOP_PATIENCE: Duration = Duration::from_millis(1500);

type Opened<T> = std::result::Result<T, OpenError>;

/// What tests replace.
pub struct Seams {
    pub disk: Arc<dyn Disk>,
    pub faults: Option<Arc<dyn Faults>>,
}

/// An engine's threads. Dropping it with no [`Running::close`] is a crash.
pub struct Running {
    parts: Arc<Parts>,
    threads: Mutex<Option<(JoinHandle<Keeper>, JoinHandle<()>)>>,
}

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
    let most_journal = size / 2 + capacity::FREE_OVERHEAD / 2;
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

/// Opens the store and recovers it, refusing before any change what can be refused.
fn open_store(
    options: &Options,
    disk: Arc<dyn Disk>,
    origin: OriginId,
) -> Opened<(Store, Recovered)> {
    let cache = options
        .cache
        .clone()
        .ok_or_else(|| OpenError::Refused("no cache folder is named; give cache=DIR".into()))?;
    let layout = Layout { cache, meta: options.meta.clone() };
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
    match recover(&store, &layout, options, wanted) {
        Ok(state) => Ok((store, state)),
        Err(refusal) => {
            // The refusal says more than a failure to close could.
            let _ = store.close();
            Err(refusal)
        }
    }
}

fn recover(store: &Store, layout: &Layout, options: &Options, wanted: Format) -> Opened<Recovered> {
    let (mut state, known, cache) =
        (Recovered::read(store, false)?, store.format(), printable(&layout.cache));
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
    if has_moved {
        // A copy has other inode numbers, which is no conflict.
        state
            .nodes
            .values_mut()
            .flat_map(|meta| &mut meta.stamp)
            .for_each(|stamp| stamp.identity = 0);
        state.judged = state.nodes.keys().copied().collect();
    }
    state.settle(store)?;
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
pub fn complete(mut options: Options, format: &Format) -> Options {
    options.size.get_or_insert(Amount::Bytes(format.default_size));
    (options.block_size, options.assoc) =
        (Some(format.geometry.block_size), Some(format.geometry.assoc));
    options.journal_size = Some(format.journal_bytes);
    options
}

fn assemble(
    origin: Origin,
    store: Store,
    options: Options,
    kernel: Option<Arc<dyn Kernel>>,
    state: &Recovered,
) -> Opened<Arc<Parts>> {
    let (format, traits) = (store.format(), origin.traits());
    let options = complete(options, &format);
    let sets = Sets::new(
        capacity::size(&options, &store.space()?),
        format.geometry,
        options.policy,
        options.tunables(),
    );
    let is_ordered = state.is_ordered().unwrap_or(options.journal == JournalMode::Data);
    let trusted_since = store.trusted_since_ms().saturating_mul(1000);
    let (journal, counters) = (Arc::new(Journal::new(store)), Arc::new(Counters::default()));
    let blocks = Arc::new(DataCache::new(sets, journal.clone(), counters.clone()));
    Ok(Arc::new(Parts {
        settings: Settings::new(options, is_ordered, trusted_since),
        names: NameCache::new(journal.clone(), blocks.clone(), kernel, traits.stable_identity),
        features: Features::new(traits.local),
        backlog: Backlog::new(state.next_op),
        errands: Pool::new("errand", MOST_ERRANDS),
        prefetchers: Pool::new("prefetch", MOST_PREFETCHERS),
        started: Instant::now(),
        counters,
        journal,
        data: blocks,
        origin,
        capacity: Default::default(),
        gates: Default::default(),
        descriptors: Default::default(),
        listings: Default::default(),
        walks: Default::default(),
        throttle: Default::default(),
        heat: fcache_policy::HeatTracker::new(),
        usage: Default::default(),
        keeper: Default::default(),
        committer: Default::default(),
        activity: Default::default(),
    }))
}

/// Puts what recovery found into the blocks, the tree and the backlog.
fn restore(parts: &Parts, state: Recovered) -> Opened<()> {
    let Recovered { nodes, files, ops, .. } = state;
    let store = &parts.journal.store;
    parts.data.load(files, store.last_stop())?;
    let root = match parts.names.stored_root() {
        Some(root) => root,
        None => {
            let stat = parts.origin.stat(Target::Path("".as_ref()), None).map_err(Error::from)?;
            Meta::new(NodeId::ROOT, stat.attr, Some(Stamp::of(&stat)), trust::now())
        }
    };
    let changing: Vec<_> = ops
        .values()
        .filter(|(op, _)| op.is_deferred)
        .flat_map(|(op, _)| op.links())
        .cloned()
        .collect();
    parts.names.graft(root, nodes.into_values().collect(), &changing);

    let (is_ordered, mut in_doubt): (_, Vec<Op>) = (parts.settings.is_ordered(), Vec::new());
    let mut ops: Vec<_> = ops.into_values().collect();
    if is_ordered {
        // Concurrent callers may have logged in another order than they took their ids.
        ops.sort_by_key(|(_, at)| *at);
    }
    for (op, at) in ops {
        let (mut change, involved) = (parts.names.change(), effects::involved(parts, &op));
        effects::hold(&mut change, &op, &involved);
        if parts.backlog.push(op.clone(), at, is_ordered && op.is_deferred) {
            effects::set_maybe_done(&mut change, &op, &involved, true);
            // These stand in the way of callers. The others can wait for their turn.
            if matches!(op.action, Action::Rename { .. }) || !op.is_deferred {
                in_doubt.push(op);
            }
        }
    }
    for node in parts.names.tracked() {
        let state = node.read();
        let has_data = parts.names.has_unwritten(&state.meta);
        if has_data || state.meta.unsent().any() || state.meta.is_being_written() {
            parts.backlog.add(node.id, has_data);
        }
        parts
            .data
            .get(state.meta.content)
            .inspect(|file| parts.data.set_pinned(file, state.meta.pinned));
    }
    store.recovered()?;
    parts.capacity.set_index_bytes(store.index.disk_bytes());
    capacity::refresh(parts);
    let (size, pinned) = (parts.capacity.size(), parts.data.pinned_bytes());
    if pinned > size {
        store.close()?;
        let (size, pinned) = (size_text(size), size_text(pinned));
        return Err(OpenError::Refused(format!(
            "{pinned} are pinned, which is more than the size of {size}; mount with a larger size and unpin"
        )));
    }
    parts.data.shed();
    writeback::resume_all(parts, in_doubt);
    // Whether the origin has xattrs at all decides many later answers; until known, each asks.
    let _ = xattrs::load(parts, &Caller::daemon(), &parts.names.get(NodeId::ROOT)?);
    Ok(())
}

impl Running {
    pub fn start(
        root: &Path,
        options: Options,
        kernel: Option<Arc<dyn Kernel>>,
        seams: Seams,
    ) -> Opened<Self> {
        options.validate().map_err(|error| OpenError::Refused(error.to_string()))?;
        let origin = Origin::connect(root, seams.faults).map_err(OpenError::io(root))?;
        origin.set_timeout(options.origin_timeout);
        let (store, state) = open_store(
            &options,
            seams.disk,
            OriginId { path: root.into(), filesystem: origin.filesystem() },
        )?;
        let wants_order = options.journal == JournalMode::Data;
        let parts = assemble(origin, store, options, kernel, &state)?;
        restore(&parts, state)?;

        let (keeper, own) = (Keeper::new(parts.clone()), parts.clone());
        let thread = |name: &str| std::thread::Builder::new().name(name.into());
        let keeper = thread("keeper").spawn(move || keeper.run()).map_err(OpenError::io(root))?;
        let scheduler = thread("scheduler")
            .spawn(move || writeback::schedule(&own))
            .map_err(OpenError::io(root))?;
        let running = Self { parts: parts.clone(), threads: Mutex::new(Some((keeper, scheduler))) };
        if parts.settings.is_ordered() != wants_order {
            if let Err(cause) = writeback::drain(&parts, NodeId::ROOT, &mut |_, _| true) {
                running.close()?;
                let left_by = if wants_order { "meta" } else { "data" };
                return Err(OpenError::Refused(format!(
                    "cannot drain what journal={left_by} left ({cause}); mount with that option until it has drained"
                )));
            }
            parts.settings.set_ordered(wants_order);
        }
        Ok(running)
    }

    pub fn parts(&self) -> &Arc<Parts> {
        &self.parts
    }

    fn stop_threads(&self) -> Option<Keeper> {
        self.parts.activity.stop();
        let (keeper, scheduler) = self.threads.lock().take()?;
        self.parts.keeper.ring();
        self.parts.committer.ring();
        self.parts.backlog.interrupt();
        let _ = scheduler.join();
        keeper.join().ok()
    }

    pub fn close(&self) -> Result<()> {
        let (parts, began) = (&self.parts, Instant::now());
        let Some(mut keeper) = self.stop_threads() else { return Ok(()) };
        while !parts.activity.is_idle() && began.elapsed() < STOP_PATIENCE {
            std::thread::sleep(Duration::from_millis(2));
        }
        let is_quiet = parts.activity.is_idle();
        // Hits change the policy's hints without changing any row.
        if parts.counters.read_hits.get() + parts.counters.write_hits.get() > 0 {
            parts.data.mark_all_unsaved();
        }
        keeper.checkpoint(true)?;
        keeper.reclaim(true)?;
        parts.journal.sync()?;
        // A change that hangs on the origin may yet happen, so the next mount must check again.
        if is_quiet {
            parts.journal.store.close().map_err(|cause| parts.journal.bypass(cause))
        } else {
            Ok(())
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.stop_threads();
    }
}
