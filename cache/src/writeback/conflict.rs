//! When the origin's file is no longer the one that our unwritten data belongs to.
//!
//! Their file stays. Our node becomes a new file beside it, with all that the cache holds as its
//! dirty data, so open handles go on with our version and ordinary write-back fills the copy.

use std::path::Path;

use fcache_store::Extents;
use rustix::io::Errno;

use crate::journal::Record;
use crate::names::{Change, Node};
use crate::origin::{OriginFile, Special};
use crate::parts::{Parts, as_either};
use crate::types::{
    Caller, Credentials, Error, Link, Name, NodeId, Result, Stamp, Time, WritebackState, Xattrs,
    marked_name, printable,
};
use crate::write;

/// A UTC time such as `20240229T235959Z`.
fn time_text(time: Time) -> String {
    jiff::Timestamp::from_second(time.secs)
        .unwrap_or_default()
        .strftime("%Y%m%dT%H%M%SZ")
        .to_string()
}

fn writer_of(node: &Node) -> Option<Credentials> {
    node.read().meta.pending.as_ref()?.writer.clone()
}

fn create(parts: &Parts, node: &Node, path: &Path) -> Result<OriginFile> {
    let (mode, writer) = (node.read().meta.attr.mode & 0o777, writer_of(node));
    as_either(writer.as_ref(), || None, |who| parts.origin.create(path, mode, 0, who))
}

/// Makes all cached bytes dirty, and returns the ranges that the cache lacks.
fn claim(parts: &Parts, node: &Node) -> Result<Extents> {
    let (state, file) = write::logged(parts, node)?;
    parts.data.claim_all(&file)?;
    parts.backlog.add(node.id, true);
    Ok(file.absent(state.meta.attr.size))
}

/// Has the node stand for a file that was just made, empty, on the origin.
fn rebase(change: &mut Change, node: &Node, stamp: Stamp) {
    let state = change.state(node);
    state.version = state.version.wrapping_add(1);
    state.kernel_cache.begin_epoch();
    state.incarnation = state.incarnation.wrapping_add(1);
    let meta = change.edit(node);
    (meta.stamp, meta.xattrs) = (Some(stamp), Xattrs::Unknown);
    let pending = meta.pending.get_or_insert_default();
    (pending.writeback, pending.unsent.times) = (WritebackState::Unsynced, true);
}

/// Moves the node to a new conflict copy, because someone else has `deed` its file.
pub fn divert(parts: &Parts, node: &Node, deed: &str) -> Result<OriginFile> {
    let lost = claim(parts, node)?;
    let (old_path, old) = (parts.names.path(node).unwrap_or_default(), {
        let meta = &node.read().meta;
        meta.names.first().or(meta.origin_names().first()).cloned().ok_or(Errno::STALE)?
    });
    let (mut dir, time, mut attempt) = (parts.names.get(old.dir)?, time_text(Time::now()), 1);
    let (name, file) = loop {
        let number = if attempt > 1 { format!("-{attempt}") } else { String::new() };
        let suffix = format!(
            ".fcache-conflict-{time}{number}{}",
            if lost.is_empty() { "" } else { ".partial" }
        );
        let name =
            Name::from(marked_name(&old.name, &suffix, parts.origin.traits().name_max as usize));
        parts.names.change().hold_name(&dir, &name);
        let made =
            parts.at_path(&Caller::daemon(), &dir, |path| create(parts, node, &path.join(&*name)));
        let error = match made.and_then(|file| Ok((file.stamp(false)?, file))) {
            Ok(made) => break (name, made),
            Err(error) => error,
        };
        parts.names.change().release_name(&dir, &name);
        match parts.names.parent(&dir) {
            // Its directory is gone too, so it goes to the nearest one that is left.
            Some(parent) if error.is_absence() => dir = parent,
            _ if error.is(Errno::EXIST) && attempt < 1000 => attempt += 1,
            _ => return Err(error),
        }
    };
    let (stat, file) = file;
    let mut change = parts.names.change();
    for Link { dir, name } in change.state(node).meta.names.clone() {
        let dir = parts.names.get(dir)?;
        change.detach(&dir, &name, node);
        change.expire_listing(&dir);
        parts.names.tell_kernel(change.state(&dir), |kernel| kernel.forget_name(dir.id, &name));
    }
    change.attach(&dir, &name, node);
    change.release_name(&dir, &name);
    change.expire_listing(&dir);
    parts.names.tell_kernel(change.state(&dir), |kernel| kernel.forget_data(dir.id));
    rebase(&mut change, node, Stamp::of(&stat));
    let meta = change.edit(node);
    (meta.attr.nlink, meta.attr.mode) = (1, meta.attr.mode & 0o777);
    meta.pending.get_or_insert_default().origin_names = meta.names.clone();
    let size = meta.attr.size;
    let content = parts.data.get(meta.content).ok_or(Error::Bypassed)?;
    let state = change.state(node);
    // Writes may have filled some of the gaps since the name was chosen.
    let lost = content.absent(size);
    state.lost = (state.handles > 0 && !lost.is_empty()).then(|| Box::new(lost.clone()));
    let record = Record::Node(std::borrow::Cow::Owned(state.meta.clone()));
    parts.data.zero_all(&content, &lost, record)?;
    change.commit(Vec::new())?;
    drop(change);

    parts.counters.conflicts.add(1);
    let valid: Vec<_> =
        lost.gaps(0..size).map(|run| format!("{}-{}", run.start, run.end)).collect();
    let ranges =
        if lost.is_empty() { String::new() } else { format!(", valid bytes {}", valid.join(",")) };
    let copy = parts.names.path(node).unwrap_or_default();
    tracing::warn!(
        "conflict: someone else {deed} {} on the origin; ours is saved as {}{ranges}",
        printable(old_path),
        printable(copy)
    );
    Ok(file)
}

/// Makes a file again whose creation a power cut has undone on the origin, with its directories.
pub fn make_again(parts: &Parts, node: &Node) -> Result<OriginFile> {
    claim(parts, node)?;
    let (caller, writer) = (Caller::daemon(), writer_of(node));
    let above = std::iter::successors(parts.names.parent(node), |dir| parts.names.parent(dir));
    for dir in above.filter(|dir| dir.id != NodeId::ROOT).collect::<Vec<_>>().iter().rev() {
        let mode = dir.read().meta.attr.mode | 0o700;
        let make = |path: &Path| {
            as_either(
                writer.as_ref(),
                || None,
                |who| parts.origin.make(path, Special::Directory, mode, 0, who),
            )
        };
        match parts.at_path(&caller, dir, make) {
            Ok(()) => {
                parts.names.change().edit(dir).stamp.iter_mut().for_each(|stamp| stamp.identity = 0)
            }
            Err(error) if error.is(Errno::EXIST) => {}
            Err(error) => return Err(error),
        }
    }
    let file = parts.at_path(&caller, node, |path| create(parts, node, path))?;
    let stamp = Stamp::of(&file.stamp(false)?);
    let mut change = parts.names.change();
    rebase(&mut change, node, stamp);
    change.edit(node).pending.get_or_insert_default().unsent.mode = true;
    change.commit(Vec::new())?;
    Ok(file)
}
