//! What a user is told who names an option or a word that does not exist. A hint names only
//! something that is related: no hint is better than one that leads astray.

use std::ffi::OsStr;

use super::choices::{Choice, Mode};

/// Options of other filesystems and caches, with what does their job here.
const FOREIGN: [(&[&str], &str); 10] = [
    (
        &["uid", "gid", "idmap", "forceuid", "forcegid"],
        "fcache shows the owners that the origin reports, so set this on the origin's own mount",
    ),
    (
        &["umask", "fmask", "dmask", "file_mode", "dir_mode", "acl"],
        "fcache shows the permissions that the origin reports, so set this on the origin's own mount",
    ),
    (
        &[
            "vers",
            "nfsvers",
            "hard",
            "soft",
            "intr",
            "nolock",
            "proto",
            "port",
            "rsize",
            "wsize",
            "sec",
            "username",
            "password",
            "credentials",
            "reconnect",
            "IdentityFile",
        ],
        "it belongs on the origin's own mount; mount the origin first, and give fcache that folder",
    ),
    (
        &["bwlimit", "bandwidth", "rate_limit", "throttle"],
        "migration_threshold=10M/s limits the background traffic with the origin",
    ),
    (&["debug", "verbose"], "log_level=debug logs more, and foreground logs to the terminal"),
    (
        &["actimeo", "attr_timeout", "entry_timeout", "cache_timeout", "dir_cache_time"],
        "ttl=TIME sets how long cached data is used without asking the origin",
    ),
    (&["timeout", "timeo"], "origin_timeout=TIME sets how long calls wait for a silent origin"),
    (
        &["cache_size", "max_size", "vfs_cache_max_size"],
        "size=SIZE sets the most that the cache holds",
    ),
    (&["read_only"], "'ro' makes the mount read-only"),
    (&["allow_root"], "'allow_other' opens the mount to root and to all other users"),
];

/// Words for the kernel and for mount(8), which reach this crate only if they are misspelt.
const GENERIC: [&str; 10] = [
    "defaults", "noauto", "nofail", "_netdev", "remount", "nosuid", "nodev", "noexec", "noatime",
    "relatime",
];

/// What to do about the unknown option `name`. `nearest` is empty if no option resembles it.
pub(super) fn advice(name: &str, nearest: &str) -> String {
    let given = squeezed(name);
    let is_given = |word: &&str| squeezed(word) == given;
    if let Some((_, advice)) = FOREIGN.iter().find(|(names, _)| names.iter().any(is_given)) {
        return (*advice).into();
    }
    if let Some(mode) = Mode::all().iter().find(|mode| mode.word() == given) {
        return format!("write mode={mode}");
    }
    if given.starts_with(|c: char| c.is_ascii_digit()) {
        return "a comma separates options, so write a fraction with a point, as in 1.5G".into();
    }
    match self::nearest(name, GENERIC.into_iter().chain([nearest])) {
        Some(nearest) => format!("the nearest valid one is '{nearest}'"),
        None => "'fcache mount --help' lists the options".into(),
    }
}

/// The candidate that `given` is a misspelling, an abbreviation or an extension of.
pub(super) fn nearest<'a>(
    given: &str,
    candidates: impl Iterator<Item = &'a str>,
) -> Option<&'a str> {
    let given = squeezed(given);
    let distance = |candidate: &'a str| {
        let known = squeezed(candidate);
        let (edits, shorter) =
            (strsim::damerau_levenshtein(&given, &known), given.len().min(known.len()));
        let is_part = shorter >= 3 && (known.starts_with(&given) || given.starts_with(&known));
        (is_part || edits <= (shorter + 1) / 4).then_some((edits, candidate))
    };
    candidates.filter_map(distance).min_by_key(|(edits, _)| *edits).map(|(_, nearest)| nearest)
}

/// A name or a word without what people vary in it: letter case, spaces, hyphens and underscores.
pub(super) fn squeezed(text: impl AsRef<OsStr>) -> String {
    text.as_ref().to_string_lossy().trim().to_ascii_lowercase().replace([' ', '-', '_'], "")
}
