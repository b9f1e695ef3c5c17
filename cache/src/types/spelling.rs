//! How filesystems differ over names: which they forbid, and which they take for the same.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use unicode_normalization::UnicodeNormalization;
use xxhash_rust::xxh3::xxh3_64;

use super::abilities::Features;

/// What Windows forbids in a name.
const RESERVED_BYTES: &[u8] = br#""*:<>?\|"#;
/// Encrypting filesystems and cloud drives take longer names only up to limits of their own.
pub const SURELY_FITTING_NAME: usize = 128;

/// Equal for all names that any filesystem may take for one.
pub fn key(name: &OsStr) -> u64 {
    let bytes = name.as_bytes();
    let kept = bytes.iter().rposition(|byte| !b". ".contains(byte)).map_or(0, |last| last + 1);
    match str::from_utf8(&bytes[..kept]) {
        Ok(text) if !text.is_ascii() => {
            let folded = text.nfd().flat_map(char::to_uppercase).flat_map(char::to_lowercase);
            xxh3_64(folded.nfd().collect::<String>().as_bytes())
        }
        _ => xxh3_64(&bytes[..kept].to_ascii_lowercase()),
    }
}

/// The name with its ASCII letters in the other case, if it has any.
pub fn other_case(name: &OsStr) -> Option<OsString> {
    let flip = |byte: &u8| if byte.is_ascii_alphabetic() { byte ^ 0x20 } else { *byte };
    Some(OsString::from_vec(name.as_bytes().iter().map(flip).collect()))
        .filter(|other| other != name)
}

/// The name in another normal form, if it has one.
pub fn other_form(name: &OsStr) -> Option<OsString> {
    let text = name.to_str().filter(|text| !text.is_ascii())?;
    let forms: [String; 2] = [text.nfd().collect(), text.nfc().collect()];
    forms.into_iter().find(|other| other != text).map(OsString::from)
}

/// Whether a volume is known to find nothing under this name but what is spelled so.
pub fn is_literal(name: &OsStr, volume: Features) -> bool {
    volume.contains(Features::KEEPS_CASE)
        && (volume.contains(Features::KEEPS_FORMS) || other_form(name).is_none())
}

/// The part of [`Features::NAMES`] that a volume needs to hold this name.
pub fn features(name: &OsStr) -> Features {
    let bytes = name.as_bytes();
    let others = [
        bytes.iter().any(u8::is_ascii_control),
        bytes.ends_with(b".") || bytes.ends_with(b" ") || bytes.starts_with(b" "),
        is_dos_device(bytes),
        bytes.len() > SURELY_FITTING_NAME,
        !bytes.is_ascii(),
        // Beyond the Basic Multilingual Plane.
        bytes.iter().any(|byte| *byte >= 0xf0),
        name.to_str().is_none(),
    ];
    let sorts = RESERVED_BYTES.iter().map(|byte| bytes.contains(byte)).chain(others);
    let bits = sorts.fold(0, |bits, is_of_sort| bits << 1 | u64::from(is_of_sort));
    Features::from_bits_retain(bits << Features::NAMES.bits().trailing_zeros())
}

fn is_dos_device(name: &[u8]) -> bool {
    let is_one_of =
        |stem: &[u8], all: &[&str]| all.iter().any(|one| stem.eq_ignore_ascii_case(one.as_bytes()));
    match name.split(|byte| *byte == b'.').next().unwrap_or_default() {
        [port @ .., b'0'..=b'9'] => is_one_of(port, &["com", "lpt"]),
        stem => is_one_of(stem, &["con", "prn", "aux", "nul"]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_name_share_a_key() {
        let key = |name: &str| key(name.as_ref());
        for (one, other) in [("a.jpg", "A.JPG. "), ("caf\u{e9}", "CAFE\u{301}"), ("ß", "SS")] {
            assert_eq!(key(one), key(other), "{one}");
        }
        assert_ne!(key("cafe"), key("caf\u{e9}"));
    }

    #[test]
    fn each_sort_of_doubtful_name_needs_a_feature_of_its_own() {
        assert!(features("My notes (2), v1.0_~#.txt".as_ref()).is_empty());
        let (mut known, long) = (Features::empty(), "n".repeat(200));
        for name in ["a:b", "a\\b", "a?", "a\n", "a.", "Aux.c", &long, "é", "🙂"] {
            let needed = features(name.as_ref());
            assert!(!known.contains(needed) && Features::NAMES.contains(needed), "{name}");
            known |= needed;
        }
    }
}
