//! Caches that are not mounted, and have something that their origin lacks. They are known from
//! the registry and are not opened, since that would lock out a mount.

use std::fmt;

use fcache_cache::printable;

use crate::control::{Connection, Request, Status};
use crate::output::{BAD, BOLD, DIM, NOTABLE};
use crate::registry::{self, Record, Whereabouts};
use crate::unwritten::Unwritten;

pub struct Unmounted {
    record: Record,
    whereabouts: Whereabouts,
    /// The daemon that is still writing it back.
    draining: Option<i32>,
}

pub fn find(is_wanted: impl Fn(&Record) -> bool) -> Vec<Unmounted> {
    let examine = |(mut record, whereabouts): (Record, Whereabouts)| {
        let daemon = match Connection::to_cache(record.cache()) {
            Ok(Some(daemon)) if daemon.is_mounted() => return None,
            Ok(daemon) => daemon,
            // A daemon that does not answer is reported with its mount.
            Err(_) if whereabouts == Whereabouts::InPlace => return None,
            Err(_) => None,
        };
        let draining = daemon.as_ref().map(Connection::pid);
        if let Some(status) = daemon.and_then(|it| it.call::<Status>(&Request::Status, drop).ok()) {
            record.unwritten = Some(Unwritten::from(&status));
        }
        (!record.is_drained()).then_some(Unmounted { record, whereabouts, draining })
    };
    let records = registry::list(|record| !record.is_drained() && is_wanted(record));
    records.into_iter().filter_map(examine).collect()
}

impl fmt::Display for Unmounted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (record, cache) = (&self.record, printable(&self.record.cache));
        let unwritten = match record.unwritten {
            Some(left) => left.to_string(),
            None => format!(
                "unknown, since its daemon did not stop cleanly; 'fcache check {cache}' tells"
            ),
        };
        let next = match (&self.whereabouts, self.draining) {
            (Whereabouts::Hidden(now), _) => record.absence(now).1,
            (_, Some(pid)) => format!("wait; process {pid} is writing it back"),
            _ => format!("mount it again with cache={cache}"),
        };
        write!(f, "{BOLD}{}{BOLD:#}  {BAD}not mounted{BAD:#}", printable(&record.mountpoint))?;
        [
            ("origin", printable(&record.origin)),
            ("cache", cache),
            ("unwritten", format!("{NOTABLE}{unwritten}{NOTABLE:#}")),
            ("to do", next),
        ]
        .iter()
        .try_for_each(|(label, content)| write!(f, "\n  {DIM}{label:<9}{DIM:#}  {content}"))
    }
}

/// The lines that follow those of the mounts.
pub fn metrics(caches: &[Unmounted]) -> String {
    const NAME: &str = "fcache_unmounted_unwritten";
    let sample = |Unmounted { record, .. }: &Unmounted| {
        let [mountpoint, cache] = [&record.mountpoint, &record.cache]
            .map(|path| printable(path).replace('\\', r"\\").replace('"', r#"\""#));
        format!("\n{NAME}{{mountpoint=\"{mountpoint}\",cache=\"{cache}\"}} 1")
    };
    let help = "A cache that is not mounted holds, or may hold, unwritten data.";
    match caches.iter().map(sample).collect::<String>() {
        samples if samples.is_empty() => samples,
        samples => format!("\n# HELP {NAME} {help}\n# TYPE {NAME} gauge{samples}"),
    }
}
