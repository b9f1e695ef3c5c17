//! Extended attributes: the origin's, and fcache's own under `user.fcache.`.
//!
//! fcache's own are never listed and never sent on, and they hide the origin's of the same name.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fcache_cache::{Caller, Engine, Kind, NodeId, Value, printable};
use fuser::Errno;
use serde_json::json;

use super::failure::{Failure, Result};
use super::measured::Reader;
use super::mirror::Mirror;

const PREFIX: &[u8] = b"user.fcache.";
const REPORTS: [&str; 4] = ["stats", "status", "file", "heat"];
/// Keeps `user.fcache.heat` well within the 64 KiB that an xattr can hold.
const MOST_RANGES: usize = 256;

/// What follows the prefix, if `name` is one of fcache's own.
pub fn own_key(name: &OsStr) -> Option<String> {
    Some(String::from_utf8_lossy(name.as_bytes().strip_prefix(PREFIX)?).into_owned())
}

pub fn get(
    mirror: &Mirror,
    caller: &Caller,
    node: NodeId,
    name: &OsStr,
    reader: Reader,
) -> Result<Vec<u8>> {
    if let Some(key) = own_key(name) {
        let value = match node {
            NodeId::ROOT => root_value(&mirror.engine, &key)?,
            _ => file_value(&mirror.engine, caller, node, &key)?,
        };
        return Ok(mirror.measured.fit(node, &key, reader, value.into_bytes()));
    }
    Ok(mirror.engine.xattr(caller, node, name)?)
}

/// The names that the caller may see, each ended by a NUL.
pub fn list(mirror: &Mirror, caller: &Caller, node: NodeId) -> Result<Vec<u8>> {
    let names = mirror.engine.xattr_names(caller, node)?;
    let shown = names.iter().map(|name| name.as_bytes()).filter(|name| !name.starts_with(PREFIX));
    Ok(shown.flat_map(|name| name.iter().copied().chain([0])).collect())
}

/// Sets one of fcache's own for user `uid`. May wait.
pub fn set_own(
    mirror: &Mirror,
    caller: &Caller,
    uid: u32,
    node: NodeId,
    key: String,
    value: &[u8],
) -> Result<()> {
    if !mirror.may_administer(uid) || REPORTS.contains(&key.as_str()) {
        return Err(Errno::EPERM.into());
    }
    // C programs send their NUL along, and shells their newline.
    let value = value.strip_suffix(b"\0").unwrap_or(value).trim_ascii();
    if node == NodeId::ROOT && option_value(&mirror.engine, &key).is_some() {
        let change = (key, Some(OsStr::from_bytes(value).to_owned()));
        return crate::settings::apply(&mirror.engine, &[change]).map_err(|error| {
            // An errno has no room for the reason.
            tracing::warn!("an xattr set nothing: {}", printable(format!("{error:#}")));
            Errno::EINVAL.into()
        });
    }
    match (key.as_str(), value) {
        ("hot_track", b"0" | b"1") if is_file(&mirror.engine, caller, node)? => {
            mirror.engine.set_hot_track(node, value == b"1");
            Ok(())
        }
        _ => Err(Errno::EINVAL.into()),
    }
}

fn root_value(engine: &Engine, key: &str) -> Result<String> {
    match key {
        "stats" => to_json(&engine.stats()),
        "status" => {
            let stats = engine.stats();
            let pairs = stats.iter().map(|figure| match figure.value {
                Value::Counter(number) | Value::Gauge(number) => format!("{}={number}", figure.key),
                Value::Text(text) => format!("{}={text}", figure.key),
            });
            Ok(pairs.collect::<Vec<_>>().join(" "))
        }
        option => Ok(option_value(engine, option).ok_or(Errno::ENODATA)?),
    }
}

fn option_value(engine: &Engine, key: &str) -> Option<String> {
    engine.options().get(key).or_else(|| engine.service_options().get(key))
}

fn file_value(engine: &Engine, caller: &Caller, node: NodeId, key: &str) -> Result<String> {
    match key {
        _ if !is_file(engine, caller, node)? => Err(Errno::ENODATA.into()),
        "file" => to_json(&engine.file_report(node)?),
        "hot_track" => Ok(u8::from(engine.hot_track(node)).to_string()),
        "heat" => {
            let file = engine.heat(node);
            let ranges = file.ranges.iter().take(MOST_RANGES).map(|(offset, heat)| {
                let mut range = json!(heat);
                range["offset"] = json!(offset);
                range
            });
            let mut report = json!(file.heat);
            report["ranges"] = ranges.collect();
            to_json(&report)
        }
        _ => Err(Errno::ENODATA.into()),
    }
}

fn is_file(engine: &Engine, caller: &Caller, node: NodeId) -> Result<bool> {
    Ok(engine.attr(caller, node)?.attr.kind == Kind::File)
}

fn to_json(value: &impl serde::Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|_| Failure::Errno(Errno::EIO))
}
