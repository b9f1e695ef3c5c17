//! Starting and stopping an engine: each component is made, and given those that it may call.

use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use fcache_policy::HeatTracker;
use fcache_store::{FileId, OriginId, Store};
use parking_lot::Mutex;

use super::startup::{Seams, Startup};
use crate::data::{DataCache, Sets, configured_size};
use crate::fetch::{Fetcher, Lookahead, Revalidator, Walks};
use crate::files::{
    Attributes, Directories, Forecast, Handle, Handles, HeatRecorder, Locks, Namespace, Reads,
    Retries, Submitter, Takeover, Writes,
};
use crate::journal::Journal;
use crate::maintenance::{
    Checkpointer, Evictor, IndexUpkeep, PinRefresher, Pins, SavedHeat, Trees, Warmer,
    complete_options, fit_to_size, open_store, restored_heat, stored_features,
};
use crate::names::{Headroom, NameCache};
use crate::options::{JournalMode, Options, Settings};
use crate::origin::{Origin, Target};
use crate::pending::{PendingChanges, Queue, Recovered};
use crate::resolver::Resolver;
use crate::stats::Counters;
use crate::threads::{Activity, Bell, Pool};
use crate::types::{
    Caller, Credentials, Error, MemoryLimits, Meta, NodeId, OpenError, Opened, OriginPath, Result,
    Stamp, trust,
};
use crate::writeback::{Bursts, Direct, DirectNames, Executor, Replayer, Scheduler, Sender};

const MOST_FOREGROUND_THREADS: usize = 1024;
/// How long a stop waits for changes that are under way.
const STOP_PATIENCE: Duration = Duration::from_millis(1500);

/// The components that the engine's interface calls. Dropping this with no [`Running::close`] is
/// a crash.
pub struct Running {
    pub(super) settings: Arc<Settings>,
    pub(super) counters: Arc<Counters>,
    pub(super) activity: Arc<Activity>,
    pub(super) heat: Arc<HeatTracker>,
    pub(super) saved_heat: SavedHeat,
    pub(super) journal: Arc<Journal>,
    pub(super) origin: Arc<Origin>,
    pub(super) data: Arc<DataCache>,
    pub(super) names: Arc<NameCache>,
    pub(super) pending: Arc<PendingChanges>,
    pub(super) resolver: Arc<Resolver>,
    pub(super) revalidator: Arc<Revalidator>,
    pub(super) files: FileOperations,
    pub(super) trees: Arc<Trees>,
    pub(super) warmer: Arc<Warmer>,
    pub(super) pins: Arc<Pins>,
    pub(super) evictor: Evictor,
    pub(super) resumed: Mutex<Vec<(u64, Handle)>>,
    threads: Mutex<Option<(JoinHandle<Checkpointer>, JoinHandle<()>)>>,
}

pub(super) struct FileOperations {
    pub directories: Directories,
    pub handles: Handles,
    pub reads: Reads,
    pub writes: Arc<Writes>,
    pub attributes: Arc<Attributes>,
    pub namespace: Arc<Namespace>,
    pub retries: Retries,
    pub locks: Locks,
}

/// Calls a component's constructor with a clone of each argument.
macro_rules! wire {
    ($component:ident: $($called:expr),*) => {
        $component::new($($called.clone()),*)
    };
}

impl Running {
    pub fn start(
        root: &Path,
        options: Options,
        mut startup: Startup,
        seams: Seams,
    ) -> Opened<Self> {
        startup
            .service
            .validate(&options)
            .map_err(|error| OpenError::Refused(error.to_string()))?;
        startup.rules.validate(&options).map_err(|error| OpenError::Refused(error.to_string()))?;
        let origin = Arc::new(startup.connect(root, &options, &seams)?);
        origin.set_timeout(options.origin_timeout);
        let id = OriginId { path: root.into(), filesystem: origin.filesystem() };
        let still_open =
            startup.inheritance.as_ref().map(|own| own.open_nodes()).unwrap_or_default();
        let (store, state) = open_store(&options, seams.disk, id, &still_open)?;
        let wants_order = options.journal == JournalMode::Data;
        let running = Self::assemble(origin, store, options, startup, seams.limits, state)?;
        if running.settings.is_ordered() != wants_order {
            if let Err(cause) = running.pending.drain(NodeId::ROOT, &mut |_, _| true) {
                running.close()?;
                let left_by = if wants_order { "meta" } else { "data" };
                return Err(OpenError::Refused(format!(
                    "cannot drain what journal={left_by} left ({cause}); mount with that option until it has drained"
                )));
            }
            running.settings.set_ordered(wants_order);
        }
        Ok(running)
    }

    /// Builds the layers from the bottom up, fills them with what was recovered, and starts the
    /// threads.
    fn assemble(
        origin: Arc<Origin>,
        store: Store,
        options: Options,
        Startup { service, rules, kernel, inheritance, .. }: Startup,
        limits: MemoryLimits,
        mut state: Recovered,
    ) -> Opened<Self> {
        let format = store.format();
        let options = complete_options(options, &format);
        let sets = Sets::new(
            configured_size(&options, &store.space()?),
            format.geometry,
            options.policy,
            options.tunables(),
        );
        let is_ordered = state.is_ordered().unwrap_or(options.journal == JournalMode::Data);
        let settings = Arc::new(Settings::new(
            options,
            rules,
            service,
            is_ordered,
            store.trusted_since_ms().saturating_mul(1000),
        ));
        let checkpointer_bell = Arc::new(Bell::default());
        let counters = Arc::new(Counters::default());
        let activity = Arc::new(Activity::new(checkpointer_bell.clone()));
        let pool = Arc::new(Pool::new("foreground", MOST_FOREGROUND_THREADS));

        let journal = Arc::new(Journal::new(store, checkpointer_bell));
        let heat = Arc::new(restored_heat(&journal));
        if !settings.get().hot_track {
            heat.clear();
        }
        let data = Arc::new(DataCache::new(
            sets,
            limits,
            format.geometry.block_size,
            settings.clone(),
            journal.clone(),
            counters.clone(),
        ));
        let names = Arc::new(NameCache::new(
            settings.clone(),
            journal.clone(),
            data.clone(),
            kernel,
            Headroom::new(limits.nodes),
        ));
        let watched = origin.clone();
        let (queue, is_offline) =
            (Queue::new(state.next_op), Box::new(move |volume| watched.is_offline(volume)));
        let pending = Arc::new(PendingChanges::new(
            settings.clone(),
            activity.clone(),
            journal.clone(),
            data.clone(),
            names.clone(),
            queue,
            is_offline,
        ));
        let resolver = Arc::new(wire!(Resolver: names, origin));

        let walks = Arc::new(Walks::default());
        let revalidator = Arc::new(
            wire!(Revalidator: settings, counters, names, origin, resolver, pending, walks, pool),
        );
        let fetcher = Arc::new(
            wire!(Fetcher: settings, counters, activity, data, names, origin, resolver, pending, revalidator, pool),
        );
        let lookahead = Arc::new(
            wire!(Lookahead: settings, activity, data, names, origin, walks, revalidator, fetcher),
        );
        let sender = Arc::new(
            wire!(Sender: settings, counters, activity, data, names, origin, resolver, pending),
        );
        let executor = Arc::new(wire!(Executor: names, origin, resolver, pending));
        let replayer =
            Arc::new(wire!(Replayer: settings, names, origin, resolver, pending, executor, sender));
        let scheduler = Arc::new(
            wire!(Scheduler: settings, activity, names, origin, pending, sender, replayer),
        );
        let bursts = Arc::new(wire!(Bursts: activity, names, origin, resolver, pool));
        let direct = Arc::new(
            wire!(Direct: settings, counters, data, names, origin, resolver, pending, bursts),
        );
        let direct_names =
            Arc::new(wire!(DirectNames: settings, names, origin, resolver, pending, executor));

        let forecast = wire!(Forecast: settings, names, origin, revalidator);
        let submitter = Arc::new(wire!(Submitter: names, origin, pending, revalidator, forecast));
        let recorder = Arc::new(wire!(HeatRecorder: settings, activity, data, names, heat));
        let writes = Arc::new(
            wire!(Writes: settings, counters, data, names, origin, pending, revalidator, direct, submitter, recorder),
        );
        let attributes = Arc::new(
            wire!(Attributes: settings, names, origin, revalidator, direct, submitter, writes),
        );
        let namespace = Arc::new(
            wire!(Namespace: settings, names, origin, pending, revalidator, direct_names, submitter, recorder),
        );
        let files = FileOperations {
            directories: wire!(Directories: names, revalidator, lookahead),
            handles: wire!(Handles: settings, data, names, origin, resolver, pending, revalidator, direct),
            reads: wire!(Reads: settings, counters, data, names, origin, revalidator, fetcher, lookahead, recorder),
            retries: wire!(Retries: settings, data, names, pending, revalidator, fetcher, direct, attributes, namespace),
            locks: wire!(Locks: names, origin, resolver, pending, revalidator, direct),
            writes,
            attributes,
            namespace,
        };
        let trees = Arc::new(wire!(Trees: activity, names, revalidator));
        let warmer = Arc::new(
            wire!(Warmer: settings, activity, journal, data, names, origin, revalidator, fetcher, trees),
        );
        let pins = Arc::new(wire!(Pins: settings, activity, journal, data, names, trees, warmer));
        let refresher = wire!(PinRefresher: activity, names, origin, pending, trees, warmer, pins);
        let evictor = wire!(Evictor: data, names, trees);
        let saved_heat = wire!(SavedHeat: activity, journal, names, heat);
        let index = wire!(IndexUpkeep: journal, data, names, saved_heat);
        let checkpointer = wire!(Checkpointer: settings, activity, journal, data, names, origin, resolver, pending, heat, pool, index);

        data.load(std::mem::take(&mut state.files), journal.store().last_stop())?;
        origin.remember(stored_features(&journal));
        let openers = inheritance.as_ref().map(|own| own.openers()).unwrap_or_default();
        names.inherit(inheritance.iter().flat_map(|own| own.nodes(&openers)));
        let inheritance = inheritance.unwrap_or_default();
        inheritance.lent.iter().for_each(|id| data.note_lent(FileId(*id)));
        let (root, device) = match names.stored_root() {
            Some(root) => (root, 0),
            None => {
                let stat = origin
                    .stat(Target::Path(&OriginPath::default()), Credentials::daemon())
                    .map_err(Error::from)?;
                (
                    Meta::new(NodeId::ROOT, stat.attr, Some(Stamp::of(&stat)), trust::now()),
                    stat.device,
                )
            }
        };
        let interrupted = pending.restore(root, state);
        names.get(NodeId::ROOT)?.write().device = device;
        names.load_pins();
        pending.expedite_written_through();
        let FileOperations { handles, locks, .. } = &files;
        let takeover =
            Takeover { names: &names, origin: &origin, resolver: &resolver, handles, locks };
        let resumed = Mutex::new(takeover.handles(openers));
        for (label, file) in inheritance.descriptors {
            takeover.adopt(&label, file);
        }
        fit_to_size(journal.store(), &data)?;
        let start = |name: &str| std::thread::Builder::new().name(name.into());
        let failed = || OpenError::io(&format.origin.path);
        let checkpointer =
            start("checkpointer").spawn(move || checkpointer.run()).map_err(failed())?;
        replayer.resume_all(interrupted);
        // Whether the origin has xattrs at all decides many later answers; until known, each asks.
        let _ = revalidator.load_xattrs(&Caller::daemon(), &names.get(NodeId::ROOT)?);
        let scheduler = start("scheduler")
            .spawn(move || scheduler.run())
            .map_err(failed())
            .inspect_err(|_| activity.stop())?;
        // No stop waits for this one, since it may hang on the origin.
        (start("pins").spawn(move || refresher.run()))
            .map_err(failed())
            .inspect_err(|_| activity.stop())?;
        let threads = Mutex::new(Some((checkpointer, scheduler)));
        Ok(Self {
            settings,
            counters,
            activity,
            heat,
            saved_heat,
            journal,
            origin,
            data,
            names,
            pending,
            resolver,
            revalidator,
            files,
            trees,
            warmer,
            pins,
            evictor,
            resumed,
            threads,
        })
    }

    fn stop_threads(&self) -> Option<Checkpointer> {
        self.activity.stop();
        let (checkpointer, scheduler) = self.threads.lock().take()?;
        self.journal.request_checkpoint();
        self.data.wake_flusher();
        self.names.placement().add(|_| {});
        self.pending.queue().interrupt();
        let _ = scheduler.join();
        checkpointer.join().ok()
    }

    pub fn close(&self) -> Result<()> {
        let began = Instant::now();
        let Some(mut checkpointer) = self.stop_threads() else { return Ok(()) };
        while !self.activity.is_idle() && began.elapsed() < STOP_PATIENCE {
            std::thread::sleep(Duration::from_millis(2));
        }
        let is_quiet = self.activity.is_idle();
        // Hits change the policy's hints without changing any row.
        if self.counters.read_hits.get() + self.counters.write_hits.get() > 0 {
            self.data.mark_all_unsaved();
        }
        checkpointer.expedite_heat();
        let is_saved = checkpointer.checkpoint(true)?;
        checkpointer.reclaim(true)?;
        let is_logged = self.names.log_lagging();
        self.journal.sync()?;
        // A change that hangs on the origin may yet happen, so the next mount must check again.
        if is_quiet && is_logged && is_saved {
            self.journal.store().close().map_err(|cause| self.journal.bypass(cause))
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
