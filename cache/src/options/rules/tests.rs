use std::path::{Path, PathBuf};
use std::time::Duration;

use super::file::MOST_BYTES;
use super::{Matched, PathRules};
use crate::options::{Mode, Options};

fn read(bytes: impl AsRef<[u8]>) -> Result<PathRules, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    PathRules::read(file.path()).map_err(|error| error.to_string())
}

/// A path that ends in a slash is a directory's.
fn at(rules: &PathRules, path: &str) -> Matched {
    let (mut own, mut matched) =
        (PathBuf::new(), rules.at(Path::new(""), true, &Matched::default()));
    for name in path.split_inclusive('/') {
        own.push(name.trim_end_matches('/'));
        matched = rules.at(&own, name.ends_with('/'), &matched);
    }
    matched
}

#[test]
fn patterns_match_as_in_gitignore() {
    for (pattern, matching, others) in [
        ("*.mkv", &["a.mkv", "x/y/.mkv", "d.mkv/f"][..], &["a.MKV", "mkv", ""][..]),
        ("/books/", &["books/", "books/a/b"], &["books", "x/books/a"]),
        ("tmp/", &["tmp/a", "x/tmp/a"], &["tmp", "x/tmp"]),
        ("a/*/c", &["a/b/c", "a/b/c/d"], &["a/b/b/c", "x/a/b/c"]),
        ("a/**/c", &["a/c", "a/b/b/c"], &["c"]),
        ("./a//b", &["a/b"], &["x/a/b"]),
        ("/", &["", "a", "a/b"], &[]),
        ("*.{mkv,mp4}", &["a.mp4"], &["a.mp3"]),
        ("\"/my films/\"", &["my films/a"], &["my"]),
        ("'a b'", &["a b"], &["a"]),
        ("“a b”", &["a b"], &["a"]),
        (r"a\ b", &["a b"], &["a"]),
        ("\"a \"", &["a "], &["a"]),
        ("\"#a\"", &["#a"], &["a"]),
        ("C#", &["C#/a"], &["C"]),
        (r"\!a", &["!a"], &["a"]),
        ("Büro", &["Büro/a"], &["Buro"]),
    ] {
        let rules = read(format!("{pattern} pin")).unwrap();
        matching.iter().for_each(|path| assert!(at(&rules, path).is_pinned(), "{pattern} {path}"));
        others.iter().for_each(|path| assert!(!at(&rules, path).is_pinned(), "{pattern} {path}"));
    }
}

#[test]
fn the_last_line_wins_for_each_setting_at_any_depth() {
    let text = "*.log ttl=0\n/a/ ttl=1m mode=writeback pin\n*.db mode=writethrough\n\
                *.mkv nocache\n!keep.mkv nocache\n!/a/b/ pin\n/best.mkv pin";
    let rules = read(text).unwrap();
    let of = |path| {
        let own = at(&rules, path);
        (own.mode(Mode::Writethrough), own.ttl(), own.pinning_line(), own.excluding_line())
    };
    let minute = Some(Duration::from_secs(60));
    assert_eq!(of("x.log"), (Mode::Writethrough, Some(Duration::ZERO), None, None));
    assert_eq!(of("a/x.log"), (Mode::Writeback, minute, Some(2), None));
    assert_eq!(of("a/x.db"), (Mode::Writethrough, minute, Some(2), None));
    assert_eq!(of("a/x.mkv"), (Mode::Writeback, minute, None, Some(4)));
    assert_eq!(of("a/keep.mkv"), (Mode::Writeback, minute, Some(2), None));
    assert_eq!(of("a/b/x"), (Mode::Writeback, minute, None, None));
    assert_eq!(of("x.mkv"), (Mode::Writearound, None, None, Some(4)));
    assert_eq!(of("best.mkv"), (Mode::Writethrough, None, Some(7), None));
    assert_eq!(at(&rules, "a/x").mode(Mode::Cleaner), Mode::Cleaner);
}

#[test]
fn a_file_with_two_paths_gets_the_stricter_of_each_setting() {
    let rules = read("/s/ mode=writeback ttl=1d\n/p/ pin\n/n/ nocache").unwrap();
    for (paths, wanted) in [
        (["s/a", "s/b"], (Mode::Writeback, true, false, false)),
        (["s/a", "a"], (Mode::Writethrough, false, false, false)),
        (["n/a", "a"], (Mode::Writearound, false, false, true)),
        (["n/a", "p/a"], (Mode::Writethrough, false, true, false)),
    ] {
        let [one, other] = paths.map(|path| at(&rules, path));
        for (one, other) in [(one, other), (other, one)] {
            let both = one.stricter(other, Mode::Writethrough, Duration::from_secs(1));
            let (has_ttl, is_excluded) = (both.ttl().is_some(), both.excluding_line().is_some());
            let got = (both.mode(Mode::Writethrough), has_ttl, both.is_pinned(), is_excluded);
            assert_eq!(got, wanted, "{paths:?}");
        }
    }
}

#[test]
fn files_are_read_as_people_save_them() {
    let plain = "# books\n/books/ pin ttl=1d mode=writeback\n";
    let utf16 = |order: fn(u16) -> [u8; 2]| {
        format!("\u{FEFF}{plain}").encode_utf16().flat_map(order).collect::<Vec<u8>>()
    };
    for bytes in [
        plain.replace('\n', "\r\n").into_bytes(),
        plain.replace('\n', "\r").into_bytes(),
        plain.replace(' ', "\t").into_bytes(),
        plain.replace(' ', "\u{A0}").into_bytes(),
        format!("\u{FEFF}{plain}").into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        b" \t\n  /books/  PIN, TTL = 1D,Mode=WriteBack  # B\xFCcher".to_vec(),
    ] {
        let (got, wanted) = (read(&bytes).unwrap(), read(plain).unwrap());
        assert_eq!(at(&got, "books/a"), at(&wanted, "books/a"), "{bytes:?}");
    }
}

#[test]
fn a_wrong_line_is_named_by_its_number_and_cause() {
    for (line, cause) in [
        (&b"a"[..], "no setting"),
        (b"a # pin", "no setting"),
        (b"my films pin", "double quotes"),
        (b"a size=1G", "unknown setting 'size=1G'"),
        (b"a mode=fast", "bad value 'fast'"),
        (b"a ttl", "needs a value"),
        (b"a pin=no", "takes no value"),
        (b"a pin nocache", "exclude each other"),
        (b"a ttl=1 ttl=2", "twice"),
        (b"!a ttl=1", "only nocache and pin"),
        (b"\"a b pin", "not closed"),
        (b"\"\" pin", "empty"),
        (b"[a pin", "unclosed"),
        (b"../a pin", "'..'"),
        (b"B\xFCro pin", "UTF-8"),
    ] {
        let said = read([b"b pin\r\n\r\n", line].concat()).err().unwrap();
        assert!(said.contains(", line 3: ") && said.contains(cause), "{said}");
    }
    let options = Options { writeback_cache: true, ..Options::default() };
    let refusal = read("\na mode=writearound").unwrap().validate(&options).unwrap_err();
    assert!(refusal.to_string().contains("line 2: 'writeback_cache'"), "{refusal}");
}

#[test]
fn only_a_regular_file_within_the_limit_is_read() {
    let lines = |count: u64| "#234567\n".repeat(count as usize);
    assert!(read(lines(MOST_BYTES / 8)).is_ok());
    assert!(read(lines(MOST_BYTES / 8 + 1)).err().unwrap().contains("limit of 96"));
    for (path, cause) in [("/", "not a regular file"), ("/no/such/file", "No such file")] {
        assert!(PathRules::read(Path::new(path)).err().unwrap().to_string().contains(cause));
    }
}
