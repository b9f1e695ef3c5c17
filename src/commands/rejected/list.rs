//! Rejected changes as a table for people, and as JSON.

use std::ffi::OsString;
use std::io;

use fcache_cache::printable;
use fcache_mount_helper::Mount;
use serde::Serialize;

use crate::control::{Place, Rejection};
use crate::output::{BAD, DIM, bytes};

#[derive(Serialize)]
pub struct Object<'a> {
    path: String,
    uid: u32,
    operation: &'a str,
    to: Option<String>,
    errno: i32,
    error: String,
    bytes: u64,
    stops_log: bool,
}

pub fn objects<'a>(mount: &Mount, all: &'a [Rejection]) -> Vec<Object<'a>> {
    let text = |path: &OsString| {
        let path = Place::visible(mount, path);
        path.to_str().map_or_else(|| printable(&path), String::from)
    };
    let object = |change: &'a Rejection| Object {
        path: text(&change.path),
        uid: change.uid,
        operation: &change.operation,
        to: change.to.as_ref().map(text),
        errno: change.errno,
        error: error_text(change.errno),
        bytes: change.bytes,
        stops_log: change.stops_log,
    };
    all.iter().map(object).collect()
}

/// The path comes last, since it is the one column with no bound on its width.
pub fn table(mount: &Mount, all: &[Rejection]) -> String {
    let width = all.iter().map(|change| error_text(change.errno).len()).max().unwrap_or_default();
    let row = |user: &str, operation: &str, kept: &str, error: &str, path: &str| {
        format!("{user:>6}  {operation:<11}  {kept:>9}  {error:<width$}  {path}")
    };
    let mut text = format!("{DIM}{}{DIM:#}", row("USER", "OPERATION", "KEPT", "ERROR", "PATH"));
    for change in all {
        let (user, kept) = (change.uid.to_string(), bytes(change.bytes));
        text.push('\n');
        text +=
            &row(&user, &change.operation, &kept, &error_text(change.errno), &names(mount, change));
        if change.stops_log {
            text += &format!("  {BAD}(stops the log){BAD:#}");
        }
    }
    text
}

/// The path of a change, with the other name of a rename or a link.
pub fn names(mount: &Mount, change: &Rejection) -> String {
    let visible = |path| printable(Place::visible(mount, path));
    match &change.to {
        Some(other) => format!("{} -> {}", visible(&change.path), visible(other)),
        None => visible(&change.path),
    }
}

/// The words of strerror(3).
pub fn error_text(errno: i32) -> String {
    let text = io::Error::from_raw_os_error(errno).to_string();
    text.split(" (os error").next().unwrap_or_default().to_owned()
}
