//! Names and sizes as text for a terminal or a log.

use std::borrow::Cow;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

/// A saved text file without its byte-order mark, and in UTF-8 if that mark says UTF-16.
pub fn as_utf8(bytes: &[u8]) -> Cow<'_, [u8]> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = rest.chunks_exact(2).map(|pair| unit([pair[0], pair[1]])).collect();
        String::from_utf16_lossy(&units).into_bytes().into()
    };
    match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => rest.into(),
    }
}

/// The name with control characters, and bytes that are not UTF-8, escaped.
pub fn printable(name: impl AsRef<OsStr>) -> String {
    let mut text = String::new();
    for chunk in name.as_ref().as_bytes().utf8_chunks() {
        for letter in chunk.valid().chars() {
            let reorders = matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if letter.is_control() || reorders || letter == '\\' {
                text.extend(letter.escape_default());
            } else {
                text.push(letter);
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

/// A size to three digits or so, as in `1.5 GiB`.
pub fn size_text(count: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = count.max(1).ilog(1024);
    let scaled = count as f64 / 1024f64.powi(power as i32);
    let decimals = usize::from(power > 0 && scaled < 99.95);
    format!("{scaled:.decimals$} {}", UNITS[power as usize])
}

/// `name` with `suffix`, cut so that it fits in `most` bytes.
pub fn marked_name(name: &OsStr, suffix: &str, most: usize) -> OsString {
    let (bytes, room) = (name.as_bytes(), most.saturating_sub(suffix.len()));
    let cut = name.to_str().map_or(room.min(bytes.len()), |text| text.floor_char_boundary(room));
    OsString::from_vec([&bytes[..cut], suffix.as_bytes()].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_and_bad_bytes_are_escaped() {
        let name = OsStr::from_bytes(b"a\n\x1b[2J\xff\xc3\xa9\\");
        assert_eq!(printable(name), "a\\n\\u{1b}[2J\\xff\u{e9}\\\\");
    }
}
