//! The daemon's side of `fcache rejected`. Paths need not exist, so none is looked up.

use std::path::Path;

use anyhow::Result;
use fcache_cache::{Engine, Error, Rejected};
use rustix::io::Errno;

use crate::control::{Client, Export, Rejection, Retried};

pub fn list(engine: &Engine, under: &Path) -> Vec<Rejection> {
    engine.rejected(under).into_iter().map(describe).collect()
}

pub fn retry(engine: &Engine, under: &Path) -> Result<Retried> {
    let tried = engine.rejected(under).len() as u64;
    let refused = engine.retry_rejected(under)?.into_iter().map(describe).collect();
    Ok(Retried { tried, refused })
}

pub fn discard(engine: &Engine, under: &Path) -> Result<usize> {
    let count = engine.discard_rejected(under)?;
    if count > 0 {
        let under = fcache_cache::printable(Path::new("/").join(under));
        tracing::info!("discarded {} under {under}", crate::output::rejections(count as u64));
    }
    Ok(count)
}

/// Sends each change with its data. Fails only if the command has left.
pub fn export(engine: &Engine, under: &Path, client: &mut Client) -> std::io::Result<()> {
    for change in engine.rejected(under) {
        let (id, has_data) = (change.id, change.has_data);
        client.send_item(Export::Change(describe(change)), &[])?;
        if !has_data {
            continue;
        }
        let kept = engine.read_rejected(id, &mut |offset, bytes| {
            let header = Export::Bytes { offset, length: bytes.len() as u64 };
            client.send_item(header, bytes).map_err(|_| Errno::PIPE.into())
        });
        let end = match kept {
            Ok(kept) => Export::End {
                size: kept.size,
                mtime: (kept.mtime.secs, kept.mtime.nanos),
                valid: kept.valid,
            },
            Err(error) => Export::Unreadable(error.to_string()),
        };
        client.send_item(end, &[])?;
    }
    client.send_item(Export::Finished, &[])
}

/// The error that a drain gives, if a rejected change lies under a path.
pub fn error_under(engine: &Engine, under: &Path) -> Option<Error> {
    let all = engine.rejected(under);
    let first = all.first()?;
    Some(Error::Rejected { count: all.len(), first: first.path.clone(), errno: first.errno })
}

fn describe(change: Rejected) -> Rejection {
    Rejection {
        path: change.path.into(),
        uid: change.uid,
        operation: change.operation.into(),
        to: change.to.map(Into::into),
        errno: change.errno,
        bytes: change.bytes,
        has_data: change.has_data,
        stops_log: change.stops_log,
    }
}
