//! The way back from a node's id to its directory, for what the index holds.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::row_key::{PREFIX, directory_of_row};
use super::row_value::{Row, decode_row};
use crate::journal::Journal;
use crate::types::NodeId;

/// The table is dropped when it has not been used for this long.
const LINGER: Duration = Duration::from_secs(600);

/// A table that is read from all rows at its first use, and then kept up to date.
#[derive(Default)]
pub struct Parents(Mutex<Option<(Table, Instant)>>);

type Table = FxHashMap<NodeId, NodeId>;

impl Parents {
    pub fn of(&self, id: NodeId, journal: &Journal) -> Option<NodeId> {
        let mut kept = self.0.lock();
        let (table, used) = kept.get_or_insert_with(|| (read(journal), Instant::now()));
        *used = Instant::now();
        table.get(&id).copied()
    }

    /// Follows each row that is written to the index.
    pub fn note_row(&self, dir: NodeId, row: &Row) {
        self.0.lock().iter_mut().for_each(|(table, _)| add(table, dir, row));
    }

    pub fn drop_if_idle(&self) {
        self.0.lock().take_if(|(_, used)| used.elapsed() >= LINGER);
    }
}

fn read(journal: &Journal) -> Table {
    let mut table = Table::default();
    if journal.usable().is_ok() {
        // A row that cannot be read is a missing one.
        let _ = journal.store().index.scan(&[PREFIX], &[], |key, value| {
            let row = directory_of_row(key).and_then(|dir| Some((dir, decode_row(value)?)));
            row.inspect(|(dir, row)| add(&mut table, *dir, row));
            ControlFlow::Continue(())
        });
    }
    table
}

fn add(table: &mut Table, dir: NodeId, row: &Row) {
    table.extend(row.iter().map(|(_, meta)| (meta.id, dir)));
}
