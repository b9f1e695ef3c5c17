//! The comma-separated list after `-o`. It mixes words for the kernel, words
//! for mount(8) and systemd, and the filesystem's own options; this sorts them.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use crate::flags::KernelFlags;

/// `key=value`, or a bare `key`.
pub type Setting = (String, Option<OsString>);

/// Words that ask nothing of a helper: mount(8) acts on them, or they restate
/// what holds for every FUSE mount.
const SETTLED: [&str; 22] = [
    "defaults",
    "auto",
    "noauto",
    "nofail",
    "nouser",
    "nousers",
    "noowner",
    "nogroup",
    "comment",
    "helper",
    "uhelper",
    "silent",
    "loud",
    "nomand",
    "iversion",
    "noiversion",
    "norelatime",
    "default_permissions",
    "private",
    "rprivate",
    "shared",
    "rshared",
];

/// What the kernel shows of a FUSE mount, and mount(8) so repeats on a remount.
const ECHOED_ON_REMOUNT: [&str; 5] = ["user_id", "group_id", "max_read", "blksize", "seclabel"];

/// Why a list cannot be read.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a quote in the options {0:?} is never closed")]
pub struct OptionListError(OsString);

/// The options of one call, by whom they are for. Each part keeps its order.
#[derive(Debug, Default, PartialEq)]
pub struct OptionList {
    /// Whether to change a mount instead of making one.
    pub remount: bool,
    /// The words that `KernelFlags` understands.
    pub flags: Vec<String>,
    /// The words that belong in utab, where systemd looks for them.
    pub annotations: Vec<String>,
    /// The rest, which is the filesystem's to accept or refuse.
    pub own: Vec<Setting>,
}

impl OptionList {
    /// Reads the values of every `-o`. Double quotes protect commas.
    pub fn parse(lists: &[OsString]) -> Result<Self, OptionListError> {
        let mut sorted = OptionList::default();
        for list in lists {
            for item in split(list)? {
                sorted.add(item);
            }
        }
        if sorted.remount {
            sorted.own.retain(|(key, _)| !ECHOED_ON_REMOUNT.contains(&key.as_str()));
        }
        Ok(sorted)
    }

    /// `base` with this list's flags applied.
    pub fn flags_over(&self, base: KernelFlags) -> KernelFlags {
        base.with(self.flags.iter().map(String::as_str))
    }

    fn add(&mut self, item: &OsStr) {
        let (key, value) = split_setting(item);
        // mount(8) and systemd know their words only in lower case, so no other may pass for one.
        let flag = key.to_ascii_lowercase();
        match key.as_str() {
            _ if flag == "remount" => self.remount = true,
            // `user=NAME` records who mounted; only the bare word implies flags.
            "user" if value.is_some() => {}
            "_netdev" => self.annotations.push(key),
            word if word.starts_with("x-") => self.annotations.push(item.to_string_lossy().into()),
            word if word.starts_with("X-") || SETTLED.contains(&word) => {}
            _ if value.is_none() && KernelFlags::knows(&flag) => self.flags.push(flag),
            _ => self.own.push((key, value)),
        }
    }
}

/// Splits at the first `=`, and takes off the spaces around each half and the quotes of the value.
pub fn split_setting(item: &OsStr) -> Setting {
    let mut halves = item.as_bytes().splitn(2, |byte| *byte == b'=').map(<[u8]>::trim_ascii);
    let key = String::from_utf8_lossy(halves.next().unwrap_or_default()).into_owned();
    let value = halves.next().map(|value| match value {
        [b'"', quoted @ .., b'"'] => quoted,
        bare => bare,
    });
    (key, value.map(|value| OsStr::from_bytes(value).to_owned()))
}

fn split(list: &OsStr) -> Result<Vec<&OsStr>, OptionListError> {
    let mut quoted = false;
    let is_separator = |byte: &u8| {
        quoted ^= *byte == b'"';
        *byte == b',' && !quoted
    };
    let items = list.as_bytes().split(is_separator);
    let items = items
        .map(<[u8]>::trim_ascii)
        .filter(|item| !item.is_empty())
        .map(OsStr::from_bytes)
        .collect();
    if quoted {
        return Err(OptionListError(list.to_owned()));
    }
    Ok(items)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(list: &str) -> OptionList {
        OptionList::parse(&[list.into()]).unwrap()
    }

    #[test]
    fn an_fstab_line_is_sorted_by_audience() {
        let list = parse("rw,cache=/ssd,,nofail,_netdev,x-systemd.automount,exclusive,noatime");
        assert_eq!(list.flags, ["rw", "noatime"]);
        assert_eq!(list.annotations, ["_netdev", "x-systemd.automount"]);
        assert_eq!(list.own, [("cache".into(), Some("/ssd".into())), ("exclusive".into(), None)]);
    }

    #[test]
    fn spaces_count_only_in_quotes() {
        let list = parse(r#" RO, nofail , ,cache = /my ssd ,log="/log ",NoAuto"#);
        assert_eq!(list.flags, ["ro"]);
        let own = [("cache", Some("/my ssd")), ("log", Some("/log ")), ("NoAuto", None)];
        assert_eq!(list.own, own.map(|(key, value)| (key.into(), value.map(Into::into))));
    }

    #[test]
    fn quotes_protect_commas() {
        let list = parse(r#"cache="/a,b=c",ro"#);
        assert_eq!(list.own, [("cache".into(), Some("/a,b=c".into()))]);
        assert!(OptionList::parse(&[r#"cache="/a,ro"#.into()]).is_err());
    }

    #[test]
    fn what_the_kernel_echoes_is_dropped_only_on_a_remount() {
        assert!(parse("user_id=0,group_id=0,remount").own.is_empty());
        assert_eq!(parse("user_id=0").own.len(), 1);
    }
}
