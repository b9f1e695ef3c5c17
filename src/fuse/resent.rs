//! Doing a request once, though the kernel sends it to two daemons.
//!
//! Most requests can simply be done again. For the rest, the second daemon looks at what the first
//! has left. The kernel has kept all other changes to that directory or file out meanwhile.

use std::ffi::OsStr;

use fcache_cache::{Caller, Entry, Handle, Kind, Lookup, NodeId};
use fuser::{Errno, Request};

use super::failure::{Failure, Result};
use super::kernel_state::{Attempt, Event};
use super::mirror::Mirror;

/// The kernel's mark on the number of a request that it sends again.
const RESENT: u64 = 1 << 63;
/// How much that others have appended is searched for a write of ours.
const MOST_SEARCHED_BYTES: usize = 16 << 20;

pub fn is_resent(request: &Request) -> bool {
    request.request_id().0 & RESENT != 0
}

/// The same each time that the request is sent.
pub fn number_of(request: &Request) -> u64 {
    request.request_id().0 & !RESENT
}

/// A change to one name.
#[derive(Clone, Copy)]
pub struct NameChange {
    dir: NodeId,
    /// A daemon that has died began it.
    earlier: Option<Attempt>,
}

impl NameChange {
    pub fn begin(mirror: &Mirror, request: &Request, dir: NodeId, name: &OsStr) -> Self {
        let number = number_of(request);
        let last = is_resent(request).then(|| mirror.state.read(|state| state.attempt_in(dir)));
        let earlier = last.flatten().filter(|attempt| attempt.request == number);
        if earlier.is_none() && mirror.engine.service_options().respawn {
            let subject = mirror.engine.cached_entry(dir, name);
            mirror.state.record(Event::Attempted(dir, Some(Attempt { request: number, subject })));
        }
        Self { dir, earlier }
    }

    /// What the earlier attempt has made, if anything. That counts as a reference.
    pub fn made(
        self,
        mirror: &Mirror,
        caller: &Caller,
        name: &OsStr,
        is_alike: impl Fn(&Entry) -> bool,
    ) -> Result<Option<Entry>> {
        if self.earlier.is_none() {
            return Ok(None);
        }
        if caller.is_nonblocking() {
            return Err(Failure::WouldBlock);
        }
        match mirror.engine.lookup(caller, self.dir, name)? {
            Lookup::Found(entry) if is_alike(&entry) => return Ok(Some(entry)),
            Lookup::Found(other) => mirror.engine.forget(other.id, 1),
            Lookup::Absent { .. } => {}
        }
        Ok(None)
    }

    /// Makes a node of this kind, unless the earlier attempt has.
    pub fn make(
        self,
        mirror: &Mirror,
        caller: &Caller,
        name: &OsStr,
        kind: Kind,
        make: impl FnOnce() -> Result<Entry>,
    ) -> Result<Entry> {
        match self.made(mirror, caller, name, |entry| entry.attr.kind == kind)? {
            Some(entry) => Ok(entry),
            None => self.end(mirror, make()),
        }
    }

    /// Takes the name from its node, unless the earlier attempt has.
    pub fn take(
        self,
        mirror: &Mirror,
        name: &OsStr,
        take: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let Some(Attempt { subject, .. }) = self.earlier else { return self.end(mirror, take()) };
        if subject.is_some() && mirror.engine.cached_entry(self.dir, name) != subject {
            return Ok(());
        }
        self.end(mirror, unless_done(take(), Errno::ENOENT))
    }

    /// Notes a failure, so that the next daemon does not take someone else's work for this.
    pub fn end<T>(self, mirror: &Mirror, outcome: Result<T>) -> Result<T> {
        if matches!(outcome, Err(Failure::Errno(_))) {
            mirror.state.record(Event::Attempted(self.dir, None));
        }
        outcome
    }
}

fn unless_done(outcome: Result<()>, sign: Errno) -> Result<()> {
    match outcome {
        Err(Failure::Errno(errno)) if errno.code() == sign.code() => Ok(()),
        outcome => outcome,
    }
}

/// Sets or removes an xattr for a request that was sent again.
pub fn set_xattr(
    mirror: &Mirror,
    caller: &Caller,
    node: NodeId,
    name: &OsStr,
    value: Option<&[u8]>,
    flags: i32,
) -> Result<()> {
    let set = mirror.engine.set_xattr(caller, node, name, value, flags).map_err(Failure::from);
    match value {
        None => unless_done(set, Errno::ENODATA),
        Some(value)
            if set.is_err()
                && mirror.engine.xattr(caller, node, name).is_ok_and(|own| own == value) =>
        {
            unless_done(set, Errno::EEXIST)
        }
        Some(_) => set,
    }
}

/// How many bytes of an append the file has already. It ended at `offset` before, as far as the
/// kernel knew.
pub fn appended(
    mirror: &Mirror,
    caller: &Caller,
    handle: &Handle,
    offset: u64,
    data: &[u8],
) -> Result<usize> {
    let size = mirror.engine.attr(caller, handle.node())?.attr.size;
    let mut tail = vec![0; (size.saturating_sub(offset) as usize).min(MOST_SEARCHED_BYTES)];
    match mirror.engine.read(caller, handle, offset, &mut tail) {
        // An origin may not let a writer read. The growth is then taken for the writer's own.
        Err(error) if error.errno() == libc::EACCES => Ok(tail.len().min(data.len())),
        read => Ok(length_found(&tail[..read?], data)),
    }
}

fn length_found(tail: &[u8], data: &[u8]) -> usize {
    if data.starts_with(tail) {
        tail.len()
    } else if memchr::memmem::find(tail, data).is_some() {
        data.len()
    } else {
        0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_append_is_found_whole_in_part_and_among_those_of_others() {
        for (tail, found) in
            [("", 0), ("ou", 2), ("ours", 4), ("theirs ours theirs", 4), ("theirs", 0)]
        {
            assert_eq!(length_found(tail.as_bytes(), b"ours"), found, "{tail}");
        }
    }
}
