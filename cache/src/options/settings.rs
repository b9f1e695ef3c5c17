//! The options in force, and what follows from them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fcache_policy::Tunables;
use parking_lot::RwLock;

use super::choices::Mode;
use super::service::ServiceOptions;
use super::table::Options;
use crate::types::{Micros, Trust, trust};

pub struct Settings {
    options: RwLock<Arc<Options>>,
    service: ServiceOptions,
    is_handing_over: AtomicBool,
    /// Differs from `journal=` only while a mount drains what the other kind left.
    ordered: AtomicBool,
    mounted: Micros,
    /// Checks before this predate an unclean stop.
    trusted_since: Micros,
}

impl Settings {
    pub fn new(
        options: Options,
        service: ServiceOptions,
        ordered: bool,
        trusted_since: Micros,
    ) -> Self {
        Self {
            options: RwLock::new(Arc::new(options)),
            service,
            is_handing_over: false.into(),
            ordered: ordered.into(),
            mounted: trust::now(),
            trusted_since,
        }
    }

    pub fn get(&self) -> Arc<Options> {
        self.options.read().clone()
    }

    pub fn set(&self, options: Options) {
        *self.options.write() = Arc::new(options);
    }

    pub fn service(&self) -> &ServiceOptions {
        &self.service
    }

    /// Whether another engine may take over from this one at any moment, with the kernel's
    /// references to nodes.
    pub fn expects_successor(&self) -> bool {
        self.service.respawn || self.is_handing_over.load(Ordering::Relaxed)
    }

    pub fn begin_handover(&self) {
        self.is_handing_over.store(true, Ordering::SeqCst);
    }

    /// Whether changes reach the origin strictly in the journal's order.
    pub fn is_ordered(&self) -> bool {
        self.ordered.load(Ordering::Relaxed)
    }

    pub fn set_ordered(&self, ordered: bool) {
        self.ordered.store(ordered, Ordering::SeqCst);
    }

    pub fn is_writeback(&self) -> bool {
        self.options.read().mode == Mode::Writeback
    }

    /// Whether the mode is `writeback`, and whether the mount is `exclusive`.
    pub fn deferral(&self) -> (bool, bool) {
        let options = self.options.read();
        (options.mode == Mode::Writeback, options.exclusive)
    }

    /// Whether changes to names may complete in the journal.
    pub fn defers_names(&self) -> bool {
        let options = self.options.read();
        options.exclusive && options.mode == Mode::Writeback
    }

    pub fn trust(&self) -> Trust {
        let (options, now) = (self.options.read(), trust::now());
        match options.exclusive {
            true => Trust { now, since: self.mounted, ttl: Duration::MAX },
            false => Trust { now, since: self.trusted_since, ttl: options.ttl },
        }
    }

    /// Whether a check, however old, may stand in for an origin that is away.
    pub fn can_serve(&self, checked: Micros) -> bool {
        checked != 0 && checked >= self.trusted_since
    }
}

impl Options {
    pub(crate) fn tunables(&self) -> Tunables {
        Tunables {
            read_promote_adjustment: self.read_promote_adjustment,
            write_promote_adjustment: self.write_promote_adjustment,
        }
    }
}
