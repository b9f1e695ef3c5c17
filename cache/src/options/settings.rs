//! The options in force, and what follows from them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fcache_policy::Tunables;
use parking_lot::RwLock;

use super::choices::Mode;
use super::rules::{Matched, PathRules};
use super::service::ServiceOptions;
use super::table::Options;
use crate::types::{Micros, Trust, trust};

pub struct Settings {
    options: RwLock<Arc<Options>>,
    rules: RwLock<PathRules>,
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
        rules: PathRules,
        service: ServiceOptions,
        ordered: bool,
        trusted_since: Micros,
    ) -> Self {
        Self {
            options: RwLock::new(Arc::new(options)),
            rules: RwLock::new(rules),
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

    pub fn rules(&self) -> PathRules {
        self.rules.read().clone()
    }

    pub fn set_rules(&self, rules: PathRules) {
        *self.rules.write() = rules;
    }

    /// As they were at the start.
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

    /// The mode of a path.
    pub fn mode(&self, matched: &Matched) -> Mode {
        matched.mode(self.options.read().mode)
    }

    /// Whether any path is in `writeback` mode.
    pub fn may_write_back(&self) -> bool {
        self.rules.read().may_write_back(&self.options.read())
    }

    pub fn is_exclusive(&self) -> bool {
        self.options.read().exclusive
    }

    /// Whether changes to names may complete in the journal, on some path.
    pub fn may_defer_names(&self) -> bool {
        self.is_exclusive() && self.may_write_back()
    }

    /// How long the checks of a path hold.
    pub fn trust(&self, matched: &Matched) -> Trust {
        let options = self.options.read();
        let since = if options.exclusive { self.mounted } else { self.trusted_since };
        Trust { now: trust::now(), since, ttl: matched.ttl().unwrap_or(options.usual_ttl()) }
    }

    /// Whether a check, however old, may stand in for an origin that is away.
    pub fn can_serve(&self, checked: Micros) -> bool {
        checked != 0 && checked >= self.trusted_since
    }
}

impl Options {
    /// The `ttl` of a path that no rule gives one.
    pub(crate) fn usual_ttl(&self) -> Duration {
        if self.exclusive { Duration::MAX } else { self.ttl }
    }

    pub(crate) fn tunables(&self) -> Tunables {
        Tunables {
            read_promote_adjustment: self.read_promote_adjustment,
            write_promote_adjustment: self.write_promote_adjustment,
        }
    }
}
