//! Replaying one file, and deciding which of its uncommitted writes reached the data file.
//!
//! A committed write is taken on trust: if its page is wrong, that is damage. An uncommitted one
//! counts, page by page, only if the page has the checksum that its record predicted.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use fcache_store::{Extents, FileId, PAGE, Position, Stop, Store, StoreError, page_sum};

use crate::data::Contents;
use crate::journal::{Page, Record, Write};
use crate::types::{END, Edit, NodeId, Seal, overlap, page_range, pieces, units, widen};

pub enum Repair {
    /// The page is right, but its stored sum may not be.
    Sum(u32),
    Page(Vec<u8>),
}

pub struct Judged {
    pub contents: Contents,
    pub size: u64,
    pub repairs: BTreeMap<u64, Repair>,
    /// Replaying the same records after another stop might decide otherwise.
    pub is_judged: bool,
}

struct Written {
    node: NodeId,
    range: Range<u64>,
    size_before: u64,
    sums: Vec<u32>,
    /// The log holds its pages.
    is_ordered: bool,
}

enum Event {
    Write(Written),
    Edit(Edit),
}

pub struct History {
    contents: Contents,
    /// From the first write that is not committed.
    events: VecDeque<(Position, Event)>,
    /// The write that no record follows, and that a kill may therefore have cut short. The pages
    /// of any other may have changed since, so their sums say nothing against it.
    unfinished: Option<Position>,
    /// Pages that the journal carried and the data file may lack.
    copies: BTreeMap<u64, (Position, Vec<u8>)>,
    /// The pages of pending ordered writes, which overrule the data file.
    logged: BTreeMap<u64, Vec<u8>>,
}

/// Whether a record is within the bounds that replay relies on.
pub fn is_sane(record: &Record) -> bool {
    let is_range = |range: &Range<u64>| range.start <= range.end && range.end <= END;
    match record {
        Record::Write(write) => {
            let count = || units(&write.range, PAGE).count();
            let is_short = is_range(&write.range)
                && write.range.end - write.range.start < 1 << 32
                && write.size_before <= END;
            is_short
                && write.sums.len() == count()
                && (write.pages.is_empty() || write.pages.len() == count() * PAGE as usize)
        }
        Record::Carried(_, pages) => {
            pages.iter().all(|page| page.number < END / PAGE && page.bytes.len() == PAGE as usize)
        }
        Record::File { present, unwritten, .. } => {
            present.end().max(unwritten.dirty.end()).max(unwritten.zeroed.end()) <= END
        }
        Record::Edit(_, edit) => match &**edit {
            Edit::Punch(range) | Edit::Filled(range) | Edit::Dropped(range) => is_range(range),
            Edit::Resize { from, to } => from.max(to) <= &END,
            _ => true,
        },
        Record::Rejected(rejection) => {
            rejection.paths().chain([rejection.shown_path()]).all(|path| {
                path.components().all(|part| matches!(part, std::path::Component::Normal(_)))
            })
        }
        Record::Node(meta) => meta.names.iter().chain(meta.origin_names()).all(|link| {
            let path = std::path::Path::new(&*link.name);
            path.file_name() == Some(&*link.name)
        }),
        _ => true,
    }
}

impl History {
    pub fn new(contents: Contents) -> Self {
        let (events, unfinished, copies, logged) = Default::default();
        Self { contents, events, unfinished, copies, logged }
    }

    pub fn write(&mut self, at: Position, write: &Write) {
        let Write { node, size_before, .. } = *write;
        let written = Written {
            node,
            range: write.range.clone(),
            size_before,
            sums: write.sums.to_vec(),
            is_ordered: !write.pages.is_empty(),
        };
        self.events.push_back((at, Event::Write(written)));
        self.unfinished = Some(at);
    }

    pub fn edit(&mut self, at: Position, edit: Edit) {
        self.events.push_back((at, Event::Edit(edit)));
        self.unfinished = None;
    }

    /// Takes back a failed write, and returns its node and the size before it.
    pub fn void(&mut self, position: Position) -> Option<(NodeId, u64)> {
        let index = self
            .events
            .iter()
            .rposition(|(at, event)| *at == position && matches!(event, Event::Write(_)))?;
        let Some((_, Event::Write(written))) = self.events.remove(index) else { return None };
        Some((written.node, written.size_before))
    }

    pub fn synced(&mut self, before: Position) {
        self.commit(before);
        self.copies.retain(|_, (at, _)| *at >= before);
    }

    pub fn carried(&mut self, at: Position, pages: &[Page]) {
        self.commit(at);
        self.copies.extend(pages.iter().map(|page| (page.number, (at, page.bytes.to_vec()))));
    }

    pub fn restore(&mut self, write: &Write) {
        self.logged.extend(
            units(&write.range, PAGE).zip(write.pages.chunks(PAGE as usize).map(<[u8]>::to_vec)),
        );
    }

    fn commit(&mut self, before: Position) {
        while let Some((_, event)) = self.events.pop_front_if(|(at, _)| *at < before) {
            match event {
                Event::Write(written) => self.apply_write(&written, &written.range.clone().into()),
                Event::Edit(edit) => {
                    self.contents.unwritten.apply(&mut self.contents.present, &edit)
                }
            }
        }
    }

    fn apply_write(&mut self, written: &Written, landed: &Extents) {
        let Contents { present, unwritten } = &mut self.contents;
        unwritten.zeroed.insert(written.size_before..written.range.end.max(written.size_before));
        landed.iter().for_each(|run| unwritten.write(present, run));
    }

    /// Whether only its pages can tell how much of an uncommitted write arrived.
    fn is_unsure(&self, at: Position, stop: Stop) -> bool {
        stop == Stop::PowerCut || (stop == Stop::Killed && Some(at) == self.unfinished)
    }

    /// For each page that uncommitted writes touch, the last of them that the page holds.
    fn find_landed(
        &self,
        store: &Store,
        id: FileId,
        stop: Stop,
    ) -> Result<BTreeMap<u64, (usize, u32)>, StoreError> {
        let writes = || {
            let events = self.events.iter().enumerate();
            events.filter_map(|(index, (_, event))| {
                if let Event::Write(written) = event { Some((index, written)) } else { None }
            })
        };
        let is_unsure = |index: usize, written: &Written| {
            !written.is_ordered && self.is_unsure(self.events[index].0, stop)
        };
        let unsure: Extents = writes()
            .filter(|(index, written)| is_unsure(*index, written))
            .map(|(_, written)| widen(&written.range, PAGE))
            .collect();
        let mut actual = BTreeMap::new();
        for_each_sum(store, id, &unsure, |page, sum| actual.extend([(page, sum)]))?;
        let mut landed = BTreeMap::new();
        for (index, written) in writes() {
            for (page, sum) in units(&written.range, PAGE).zip(&written.sums) {
                if !is_unsure(index, written) || actual.get(&page) == Some(sum) {
                    landed.insert(page, (index, *sum));
                }
            }
        }
        Ok(landed)
    }

    pub fn finish(
        mut self,
        store: &Store,
        id: FileId,
        stop: Stop,
        size: u64,
    ) -> Result<Judged, StoreError> {
        let landed = self.find_landed(store, id, stop)?;
        let (mut limit, mut unsealed, mut torn) =
            (None, self.contents.unwritten.seal != Seal::Sealed, Extents::default());
        let mut repairs = BTreeMap::new();
        let events = std::mem::take(&mut self.events);
        let has_writes = events.iter().any(|(_, event)| matches!(event, Event::Write(_)));
        for (index, (at, event)) in events.into_iter().enumerate() {
            match event {
                Event::Write(written) => {
                    let mut arrived = Extents::default();
                    for page in units(&written.range, PAGE) {
                        let part = overlap(&page_range(page), &written.range);
                        match landed.get(&page).filter(|(last, _)| *last >= index) {
                            Some((_, sum)) => {
                                arrived.insert(part);
                                repairs.extend(
                                    self.is_unsure(at, stop).then_some((page, Repair::Sum(*sum))),
                                );
                            }
                            // The file ends where the first lost byte would have extended it.
                            None if part.end > written.size_before => {
                                limit = limit.or(Some(part.start.max(written.size_before)));
                                torn.insert(page_range(page));
                            }
                            None => torn.insert(page_range(page)),
                        }
                    }
                    self.apply_write(&written, &arrived);
                }
                Event::Edit(edit) => {
                    unsealed |= matches!(edit, Edit::Seal(_));
                    if let Edit::Resize { to, .. } = edit {
                        limit = limit.filter(|limit| *limit < to);
                    }
                    self.contents.unwritten.apply(&mut self.contents.present, &edit);
                }
            }
        }
        let Contents { present, unwritten } = &mut self.contents;
        let limit = limit.filter(|limit| *limit < size);
        if let Some(to) = limit {
            unwritten.apply(present, &Edit::Resize { from: size, to });
        }
        let drops_clean = stop == Stop::PowerCut || unwritten.seal == Seal::Through;
        let is_judged = has_writes || unsealed || (drops_clean && *present != unwritten.dirty);
        if drops_clean {
            unwritten.apply(present, &Edit::Dropped(0..END));
        }
        if stop == Stop::PowerCut {
            // A torn page holds, sector by sector, bytes that were committed or written later.
            let mut reseal: Extents = unwritten.dirty.iter().map(|run| widen(&run, PAGE)).collect();
            if !unsealed {
                reseal =
                    torn.iter().flat_map(|run| reseal.within(run).collect::<Vec<_>>()).collect();
            }
            let copies = std::mem::take(&mut self.copies)
                .into_iter()
                .filter(|(page, _)| !landed.contains_key(page));
            repairs.extend(copies.map(|(page, (_, bytes))| (page, Repair::Page(bytes))));
            for_each_sum(store, id, &reseal, |page, sum| {
                repairs.entry(page).or_insert(Repair::Sum(sum));
            })?;
        }
        repairs.extend(self.logged.into_iter().map(|(page, bytes)| (page, Repair::Page(bytes))));
        repairs
            .retain(|page, _| stop != Stop::Clean && unwritten.dirty.overlaps(page_range(*page)));
        unwritten.seal = Seal::Sealed;
        Ok(Judged { size: limit.unwrap_or(size), contents: self.contents, repairs, is_judged })
    }
}

/// Gives the checksum of each page that the data file has in full.
fn for_each_sum(
    store: &Store,
    id: FileId,
    pages: &Extents,
    mut each: impl FnMut(u64, u32),
) -> Result<(), StoreError> {
    let mut buf = Vec::new();
    for piece in pages.iter().flat_map(|run| pieces(run, 1 << 20)) {
        buf.resize((piece.end - piece.start) as usize, 0);
        let is_whole = store.data.read(id, piece.start, &mut buf)?;
        for (page, bytes) in units(&piece, PAGE).zip(buf.chunks(PAGE as usize)) {
            if !is_whole && !store.data.read(id, (page + 1) * PAGE - 1, &mut [0])? {
                return Ok(());
            }
            each(page, page_sum(id, page, bytes));
        }
    }
    Ok(())
}
