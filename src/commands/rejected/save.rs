//! `--save`: the daemon streams the bytes and this process writes them, so that the files are
//! made with the rights, and in the namespace, of whoever asked.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use fcache_cache::printable;

use super::destination::{Destination, Draft};
use super::list;
use crate::control::{Connection, Export, Place, Rejection, Request};
use crate::output::{self, DIM, counted};

/// Saves all that can be saved, and gives the number of changes under `place`.
pub fn run(mut daemon: Connection, place: &Place, into: &Path) -> Result<u64> {
    let mut destination =
        Destination::open(into).with_context(|| format!("cannot open {}", printable(into)))?;
    daemon.send(&Request::ExportRejected { path: place.path() })?;
    let (mut changes, mut saved, mut failed) = (0, 0, 0);
    loop {
        let change = match daemon.receive_item()? {
            Export::Change(change) => change,
            Export::Finished => break,
            _ => bail!("the daemon sent data that belongs to no change"),
        };
        changes += 1;
        let names = list::names(&place.mount, &change);
        if !change.has_data {
            output::print(format_args!("{DIM}no data: {} {names}{DIM:#}", change.operation))?;
            continue;
        }
        match receive_file(&mut daemon, &mut destination, &change)? {
            Ok(line) => {
                saved += 1;
                output::print(line)?;
            }
            Err(error) => {
                failed += 1;
                output::complain(&error.context(format!("cannot save {names}")));
            }
        }
        destination.sync_if_due()?;
    }
    destination.sync()?;
    ensure!(failed == 0, "{} failed, and {saved} did not", counted(failed, "file"));
    if changes > 0 {
        output::print(format_args!(
            "saved {} into {}; the changes stay listed until --retry or --discard",
            counted(saved, "file"),
            printable(into),
        ))?;
    }
    Ok(changes)
}

/// Gives the line that reports the file. The inner error is this file's alone: the stream has been
/// read to the file's end, so the others can still be saved.
fn receive_file(
    daemon: &mut Connection,
    destination: &mut Destination,
    change: &Rejection,
) -> Result<Result<String>> {
    let mut draft = destination.begin(change.path.as_ref());
    let mut bytes = Vec::new();
    loop {
        match daemon.receive_item()? {
            Export::Bytes { offset, length } => {
                daemon.receive_bytes(length, &mut bytes)?;
                draft = draft.and_then(|draft: Draft| draft.write(offset, &bytes).map(|()| draft));
            }
            Export::End { size, mtime, valid } => {
                let path =
                    draft.and_then(|draft| destination.finish(draft, size, mtime, valid.is_none()));
                let note = valid.as_deref().map(output::partial).unwrap_or_default();
                return Ok(path.map(|path| printable(path) + &note).map_err(Into::into));
            }
            Export::Unreadable(reason) => return Ok(Err(anyhow!(reason))),
            _ => bail!("the daemon broke off in the middle of a file"),
        }
    }
}
