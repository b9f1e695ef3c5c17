//! Waiting for a cache that another daemon is about to let go of.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use fcache_cache::{Engine, OpenError, printable};

use super::terms::Terms;
use crate::control::{Connection, Reply, Request};
use crate::holders;

/// How long a cache may stay locked by a process that does not answer. One that
/// was just killed needs a moment to die.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);
const LOCK_RETRY: Duration = Duration::from_millis(20);

/// Tries to `open` the cache, waiting for a daemon that still drains it.
pub fn open_when_free(
    terms: &Terms,
    open: impl Fn() -> Result<Result<Engine, OpenError>>,
) -> Result<Engine> {
    let mut deadline = Instant::now() + LOCK_PATIENCE;
    loop {
        let refusal = match open()? {
            Err(error) if error.is_in_use() && Instant::now() < deadline => error,
            outcome => return outcome.map_err(|error| holders::explain(error, terms.cache())),
        };
        let holder = Connection::to_cache(terms.cache()).with_context(|| refusal.to_string())?;
        if let Some(holder) = holder {
            await_vacancy(terms, holder)?;
            deadline = Instant::now() + LOCK_PATIENCE;
        }
        thread::sleep(LOCK_RETRY);
    }
}

fn await_vacancy(terms: &Terms, mut holder: Connection) -> Result<()> {
    let layout = ["block_size", "assoc", "journal_size", "meta"].into_iter().filter_map(|key| {
        let value = terms.options.get(key).filter(|value| !value.is_empty())?;
        Some((key.to_owned(), Some(value.into())))
    });
    let request = Request::Vacate { origin: terms.origin.clone().into(), layout: layout.collect() };
    // A lost connection means that the holder has exited, which is as good.
    let mut reply = holder.send(&request).and_then(|()| holder.receive::<()>());
    while let Ok(Reply::Progress(_)) = reply {
        reply = holder.receive();
    }
    if let Ok(Reply::Failed(_)) = reply {
        bail!(
            "the cache {} is in use by the mount at {}, whose daemon is process {}; {}",
            printable(terms.cache()),
            printable(holder.mountpoint()),
            holder.pid(),
            holders::of_hidden_mount(holder.device())
                .unwrap_or_else(|| "unmount that, or name another cache".into()),
        );
    }
    Ok(())
}
