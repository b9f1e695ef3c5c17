//! Keeps the registry's record of this daemon's cache in step with it.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use fcache_cache::Engine;

use super::terms::Terms;
use crate::output;
use crate::registry::{self, Record};
use crate::unwritten::Unwritten;

/// A user's home may be on the same server as an origin that has gone silent.
const STOP_PATIENCE: Duration = Duration::from_secs(3);

/// Comes before the mount, and so before any write.
pub fn note_start(terms: &Terms, engine: &Engine) {
    note(terms, engine, None);
    // One that stays only gives a needless warning.
    let _ = registry::remove_earlier(terms.cache());
}

/// Follows a live change of options.
pub fn note_change(terms: &Terms, engine: &Engine) {
    if writes_back(engine) {
        note(terms, engine, None);
    }
}

/// Comes while the cache is still locked, so that the next daemon's record is the later one.
pub fn note_stop(terms: &Terms, engine: &Engine) {
    let (terms, engine, (done, is_done)) = (terms.clone(), engine.clone(), mpsc::channel::<()>());
    let _ = thread::Builder::new().spawn(move || {
        note(&terms, &engine, Some(Unwritten::from(&engine)));
        drop(done);
    });
    let _ = is_done.recv_timeout(STOP_PATIENCE);
}

fn writes_back(engine: &Engine) -> bool {
    engine.rules().may_write_back(&engine.options())
}

fn note(terms: &Terms, engine: &Engine, unwritten: Option<Unwritten>) {
    let update = || -> Result<()> {
        if writes_back(engine) || !Unwritten::from(engine).is_empty() {
            let mut record = Record::new(terms.cache(), &terms.origin, &terms.mountpoint)?;
            record.unwritten = unwritten;
            return record.save();
        }
        registry::find(terms.cache()).map_or(Ok(()), |_| registry::remove(terms.cache()))
    };
    if let Err(error) = update() {
        tracing::warn!(
            "the record of this cache is not up to date, so a later mount may not notice that its \
             disk is missing: {}",
            output::describe(&error)
        );
    }
}
