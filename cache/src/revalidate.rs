//! Asking the origin about names and attributes once they are no longer trusted.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::io::Errno;

use crate::names::{Look, Node, State};
use crate::options::Outage;
use crate::origin::{OriginError, Target};
use crate::parts::{Parts, as_either};
use crate::threads::{Outcome, guarded};
use crate::types::{Caller, Error, LockKey, LockMode, Micros, Name, NodeId, Result, Trust, trust};
use crate::{descriptors, lookahead, xattrs};

/// With the probe's own delay, this keeps a check's wait under two seconds.
const PATIENCE: Duration = Duration::from_millis(1400);
pub const POLL: Duration = Duration::from_millis(100);

type Listing = Arc<Outcome<Result<()>>>;

/// Listings in flight, and when each began.
#[derive(Default)]
pub struct Listings(Mutex<FxHashMap<NodeId, (Micros, Listing)>>);

/// How much longer a node's attributes hold, if they do.
pub fn validity(state: &State, trust: &Trust) -> Option<Duration> {
    let meta = &state.meta;
    let checked = trust.left(meta.checked).filter(|_| !meta.expired);
    let is_detached_file = state.is_detached() && state.handles > 0;
    if (meta.is_orphan() && !is_detached_file) || meta.stamp.is_none() {
        Some(trust.full())
    } else if meta.ops() > 0 || meta.is_being_written() {
        // While we are at work on it, the origin cannot tell us anything.
        checked.or(Some(trust.full().min(POLL)))
    } else {
        checked
    }
}

fn can_serve(parts: &Parts, state: &State) -> bool {
    parts.settings.can_serve(state.meta.checked) || state.meta.pending.is_some()
}

/// Runs a check. If the origin is away and the cache `has_answer`, the check is done without.
pub fn ask(
    parts: &Arc<Parts>,
    caller: &Caller,
    has_answer: bool,
    check: impl FnOnce(&Arc<Parts>, &Caller) -> Result<()> + Send + 'static,
) -> Result<()> {
    let is_away = || parts.origin.is_offline() || parts.origin.silent_for() >= PATIENCE;
    let serves = has_answer && parts.settings.get().on_outage == Outage::Serve;
    if serves && is_away() {
        return Ok(());
    }
    parts.may_ask(caller)?;
    if !serves {
        return check(parts, caller);
    }
    let outcome = Arc::new(Outcome::default());
    let (own_parts, own_caller, own_outcome) = (parts.clone(), caller.detached(), outcome.clone());
    parts.errands.spawn(move || own_outcome.set(guarded(|| check(&own_parts, &own_caller))));
    loop {
        match outcome.wait(POLL) {
            Some(Err(Error::Offline)) => return Ok(()),
            Some(result) => return result,
            None if is_away() => return Ok(()),
            None => {}
        }
    }
}

/// Makes sure that a node's attributes and cached data can be trusted.
pub fn node(parts: &Arc<Parts>, caller: &Caller, node: &Node) -> Result<()> {
    let state = node.read();
    if validity(&state, &parts.settings.trust()).is_some() {
        return Ok(());
    }
    let (has_answer, node) = (can_serve(parts, &state), node.clone());
    drop(state);
    ask(parts, caller, has_answer, move |parts, caller| check_node(parts, caller, &node))
}

/// Asks the origin about a node, whatever the cache knows.
pub fn check_node(parts: &Parts, caller: &Caller, node: &Node) -> Result<()> {
    if node.id == NodeId::ROOT {
        let mut look = start(parts);
        look.saw_node(node, &parts.origin.stat(Target::Path("".as_ref()), None)?);
    }
    if node.read().is_detached() {
        let mut look = start(parts);
        // With no descriptor, or none that works, what is cached is all that is left of it.
        match descriptors::orphan(parts, node).map(|descriptor| descriptor.file.stamp(false)) {
            Some(Ok(stat)) => look.saw_node(node, &stat),
            Some(Err(OriginError::Offline)) => return Err(Error::Offline),
            _ => {
                let meta = &mut node.write().meta;
                (meta.checked, meta.expired) = (trust::now(), false);
            }
        }
    }
    let names = node.read().meta.names.clone();
    for link in names {
        check_name(parts, caller, &parts.names.get(link.dir)?, &link.name)?;
        if node.read().meta.names.contains(&link) {
            break;
        }
    }
    Ok(())
}

/// Checks an open file through a descriptor. The clients of shared filesystems promise fresh
/// attributes only to those who open a file.
pub fn by_opening(parts: &Arc<Parts>, caller: &Caller, node: &Node) -> Result<()> {
    let node = node.clone();
    ask(parts, caller, true, move |parts, caller| {
        let mut look = start(parts);
        let _guard = parts.enter(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?;
        let open = |path: &Path| {
            descriptors::open(parts, &node, path, false, None, || Some(caller.credentials()))
        };
        look.saw_node(&node, &parts.at_path(caller, &node, open)?.stamp(true)?);
        Ok(())
    })
}

/// The node that has a name, or how long its absence holds.
pub fn name(
    parts: &Arc<Parts>,
    caller: &Caller,
    dir: &Node,
    name: &OsStr,
) -> Result<std::result::Result<Node, Duration>> {
    if name.len() > parts.origin.traits().name_max.max(14) as usize {
        return Err(Errno::NAMETOOLONG.into());
    }
    let known = |trust: Trust| {
        let (child, absent_for, has_answer, is_complete) =
            parts.names.in_directory(dir, |state, directory| {
                let is_ours =
                    state.meta.stamp.is_none() || state.meta.is_orphan() || directory.is_busy(name);
                let absent_for =
                    trust.left(directory.absent_at(name)).or(is_ours.then(|| trust.full()));
                let has_answer =
                    parts.settings.can_serve(directory.absent_at(name).max(directory.listed));
                (
                    directory.get(name).cloned(),
                    absent_for,
                    has_answer,
                    is_ours || trust.holds(directory.complete_at()),
                )
            })?;
        let Some(child) = child else {
            return Ok((Err(absent_for.unwrap_or_default()), absent_for.is_some(), has_answer));
        };
        let state = child.read();
        // A check under one name says nothing of the node's other names.
        let is_named = state.meta.names.len() == 1 || is_complete || trust.ttl == Duration::MAX;
        let (is_fresh, has_answer) =
            (is_named && validity(&state, &trust).is_some(), can_serve(parts, &state));
        drop(state);
        Ok::<_, Error>((Ok(child), is_fresh, has_answer))
    };
    let (answer, is_fresh, has_answer) = known(parts.settings.trust())?;
    if is_fresh {
        return Ok(answer);
    }
    let (own_dir, own_name) = (dir.clone(), Name::from(name));
    ask(parts, caller, has_answer, move |parts, caller| {
        if lookahead::is_worth_listing(parts, &own_dir) && list(parts, caller, &own_dir).is_ok() {
            return Ok(());
        }
        check_name(parts, caller, &own_dir, &own_name)
    })?;
    Ok(known(parts.settings.trust())?.0)
}

/// The node that has a name, which must exist.
pub fn existing(parts: &Arc<Parts>, caller: &Caller, dir: &Node, wanted: &OsStr) -> Result<Node> {
    name(parts, caller, dir, wanted)?.map_err(|_| Errno::NOENT.into())
}

pub fn check_name(parts: &Parts, caller: &Caller, dir: &Node, name: &Name) -> Result<()> {
    let mut look = start(parts);
    let stat = parts.at_path(caller, dir, |path| {
        let path = path.join(&**name);
        as_either(
            None,
            || Some(caller.credentials()),
            |who| parts.origin.stat(Target::Path(&path), who),
        )
    });
    match stat {
        Ok(stat) => look.saw_name(dir, name, Some(&stat)),
        Err(error) if error.is_absence() => look.saw_name(dir, name, None),
        Err(error) => return Err(error),
    }
    finish(parts, look);
    Ok(())
}

pub fn is_listed(parts: &Parts, dir: &Node) -> Result<bool> {
    let trust = parts.settings.trust();
    parts.names.in_directory(dir, |state, directory| {
        state.meta.stamp.is_none() || state.meta.is_orphan() || trust.holds(directory.complete_at())
    })
}

/// Makes sure that a directory's entries are complete and can be trusted.
pub fn listing(parts: &Arc<Parts>, caller: &Caller, dir: &Node) -> Result<()> {
    if is_listed(parts, dir)? {
        return Ok(());
    }
    let has_answer =
        parts.names.in_directory(dir, |_, directory| parts.settings.can_serve(directory.listed))?;
    let dir = dir.clone();
    ask(parts, caller, has_answer, move |parts, caller| list(parts, caller, &dir))
}

/// Lists a directory on the origin, or waits for a listing that is recent enough.
pub fn list(parts: &Parts, caller: &Caller, dir: &Node) -> Result<()> {
    let trust = parts.settings.trust();
    let mut in_flight = parts.listings.0.lock();
    if let Some((_, other)) =
        in_flight.get(&dir.id).filter(|(began, _)| trust.holds(*began)).cloned()
    {
        drop(in_flight);
        loop {
            match other.wait(POLL) {
                // That caller's rights and patience are not ours.
                Some(Err(_)) => return list_now(parts, caller, dir),
                Some(Ok(())) => return Ok(()),
                None if parts.origin.stranded_before().is_some() => {
                    return list_now(parts, caller, dir);
                }
                None => parts.may_ask(caller)?,
            }
        }
    }
    let own = Listing::default();
    in_flight.insert(dir.id, (trust.now, own.clone()));
    drop(in_flight);
    let result = guarded(|| list_now(parts, caller, dir));
    parts.listings.0.lock().retain(|_, (_, other)| !Arc::ptr_eq(other, &own));
    own.set(result.clone());
    result
}

fn list_now(parts: &Parts, caller: &Caller, dir: &Node) -> Result<()> {
    let mut look = start(parts);
    let listed = parts.at_path(caller, dir, |path| {
        as_either(None, || Some(caller.credentials()), |who| parts.origin.list(path, who))
    });
    let entries = match listed {
        // The directory is taken to be gone only if the origin says so when asked for its name.
        Err(error) if error.is_absence() || error.is(Errno::LOOP) => {
            check_node(parts, caller, dir)?;
            if dir.read().meta.pending.is_none() {
                return Err(Errno::NOENT.into());
            }
            Vec::new()
        }
        listed => listed?,
    };
    look.saw_listing(dir, entries);
    finish(parts, look);
    xattrs::prepare_for_outage(parts, caller, dir);
    Ok(())
}

fn start(parts: &Parts) -> Look<'_> {
    parts.counters.origin_checks.add(1);
    parts.names.look(parts.settings.trust().ttl)
}

fn finish(parts: &Parts, look: Look) {
    let contested = look.into_contested();
    if !contested.is_empty() {
        parts.backlog.hasten(&contested);
    }
}
