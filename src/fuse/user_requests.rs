//! A user's own flush and warming; see [`crate::control::user`].

use fcache_cache::{Caller, Error, NodeId};
use fuser::Errno;
use serde::Serialize;

use super::failure::{Failure, Result};
use super::mirror::Mirror;
use crate::control::WarmReport;
use crate::control::user::{ANSWER_BYTES, FLUSH, WARM};

pub fn is_one(command: u32) -> bool {
    [FLUSH, WARM].contains(&command)
}

/// Runs `command` on a node that the caller has open, and returns what it copies out.
pub fn run(mirror: &Mirror, caller: &Caller, node: NodeId, command: u32) -> Result<Vec<u8>> {
    let goes_on = || !mirror.readers.is_stopping() && !caller.has_left();
    if command == FLUSH {
        let drained = mirror.engine.drain(node, &mut |_| goes_on());
        // The error may name a file in a directory that is closed to the caller.
        return answer(drained, |error| match error {
            Error::Rejected { .. } => {
                "the origin has rejected a change there; root can list it with 'fcache rejected'"
                    .into()
            }
            Error::Offline => error.to_string(),
            _ => std::io::Error::from_raw_os_error(error.errno()).to_string(),
        });
    }
    let warmed =
        mirror.engine.warm_node(caller, node, &mut |_| goes_on()).map(|(warmed, mut left)| {
            left.sort_by_key(|shortfall| !shortfall.is_failure);
            let mut report = WarmReport { tally: warmed.into(), left: Some(left) };
            while serde_json::to_vec(&report).is_ok_and(|json| json.len() > ANSWER_BYTES - 16) {
                shorten(&mut report);
            }
            report
        });
    answer(warmed, Error::to_string)
}

/// Names directories in place of files, and at last leaves reasons out.
fn shorten(report: &mut WarmReport) {
    let left = report.left.get_or_insert_default();
    if left.iter_mut().map(|own| own.example.pop()).filter(|is_cut| *is_cut).count() == 0 {
        left.pop();
    }
}

fn answer<T: Serialize>(
    outcome: std::result::Result<T, Error>,
    describe: impl Fn(&Error) -> String,
) -> Result<Vec<u8>> {
    if outcome.as_ref().is_err_and(|error| matches!(error, Error::Abandoned)) {
        return Err(Errno::EAGAIN.into());
    }
    let json = serde_json::to_vec(&outcome.map_err(|error| describe(&error)));
    json.ok().filter(|json| json.len() <= ANSWER_BYTES).ok_or(Failure::Errno(Errno::EIO))
}
