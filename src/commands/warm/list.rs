//! The list of `--from`: a path on each line, paths that each end in a NUL, or the JSON of
//! `fcache heat`.

use std::ffi::OsStr;
use std::io::{Read, stdin};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use fcache_cache::{as_utf8, printable};
use serde::Deserialize;

#[derive(Deserialize)]
struct Row {
    path: PathBuf,
}

pub fn read(list: &Path) -> Result<Vec<PathBuf>> {
    let mut bytes = Vec::new();
    let read = match list == Path::new("-") {
        true => stdin().read_to_end(&mut bytes),
        false => std::fs::File::open(list).and_then(|mut file| file.read_to_end(&mut bytes)),
    };
    let paths = read.map_err(Into::into).and_then(|_| parse(&as_utf8(&bytes)));
    paths.with_context(|| format!("cannot read the list {}", printable(list)))
}

fn parse(bytes: &[u8]) -> Result<Vec<PathBuf>> {
    let mut marks = bytes.iter().filter(|byte| !byte.is_ascii_whitespace());
    if matches!((marks.next(), marks.next()), (Some(b'['), Some(b'{' | b']'))) {
        let rows: Vec<Row> = serde_json::from_slice(bytes)
            .context("it is not what 'fcache heat --json' prints for a directory")?;
        return Ok(rows.into_iter().map(|row| row.path).collect());
    }
    let ends: &[u8] = if bytes.contains(&0) { b"\0" } else { b"\r\n" };
    let lines =
        bytes.split(|byte| ends.contains(byte)).filter(|line| !line.trim_ascii().is_empty());
    Ok(lines.map(|line| OsStr::from_bytes(line).into()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_are_read_as_people_and_programs_write_them() {
        for text in [
            "/m/a b\n[c]\n",
            "\u{FEFF}/m/a b\r\n\r\n \r\n[c]",
            "/m/a b\0[c]\0",
            r#" [ {"path":"/m/a b","reads":1}, {"temperature":3,"path":"[c]"} ]"#,
        ] {
            let paths = parse(&as_utf8(text.as_bytes())).unwrap();
            assert_eq!(paths, ["/m/a b", "[c]"].map(PathBuf::from), "{text:?}");
        }
        assert!(parse(b"[]\n").unwrap().is_empty());
        assert!(parse(br#"[{"offset":0}]"#).is_err() && parse(br#"[{"path":"a""#).is_err());
    }
}
