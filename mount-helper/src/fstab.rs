//! /etc/fstab: what is meant to be mounted.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::mountinfo::unescape;

/// One line of it.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FstabLine {
    /// Counted from 1.
    pub number: usize,
    pub source: PathBuf,
    pub mountpoint: PathBuf,
    pub filesystem_type: String,
    pub options: OsString,
}

impl FstabLine {
    /// The values of each `key=value` among its options. A bare `key` has an empty one.
    pub fn values(&self, key: &str) -> Vec<String> {
        let value = |item: &str| {
            let (name, value) = item.split_once('=').unwrap_or((item, ""));
            (name == key).then(|| value.to_owned())
        };
        self.options.to_string_lossy().split(',').filter_map(value).collect()
    }

    /// Whether `key` is among its options.
    pub fn has(&self, key: &str) -> bool {
        !self.values(key).is_empty()
    }
}

/// The lines that name a filesystem, in their order.
#[derive(Default)]
pub struct Fstab(Vec<FstabLine>);

impl Fstab {
    /// A machine without the file has no lines.
    pub fn read() -> io::Result<Self> {
        match fs::read("/etc/fstab") {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self::default()),
            text => Ok(Self::parse(&text?)),
        }
    }

    fn parse(text: &[u8]) -> Self {
        let parse = |(line, number): (&[u8], usize)| {
            let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
            Some(FstabLine {
                number,
                source: unescape(fields.next().filter(|field| !field.starts_with(b"#"))?).into(),
                mountpoint: unescape(fields.next()?).into(),
                filesystem_type: String::from_utf8_lossy(fields.next()?).into(),
                options: fields.next().map(unescape).unwrap_or_default(),
            })
        };
        Self(text.split(|byte| *byte == b'\n').zip(1..).filter_map(parse).collect())
    }

    /// Every line.
    pub fn iter(&self) -> impl Iterator<Item = &FstabLine> {
        self.0.iter()
    }

    /// The line of the filesystem that is meant to hold `path`. One that mounts a folder on itself
    /// brings no files.
    pub fn holding(&self, path: &Path) -> Option<&FstabLine> {
        let above = self
            .iter()
            .filter(|line| path.starts_with(&line.mountpoint) && line.source != line.mountpoint);
        above.max_by_key(|line| line.mountpoint.components().count())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_held_by_the_nearest_line_above_it() {
        let fstab = Fstab::parse(
            b"# a comment /my\\040ssd/a ext4\n\nUUID=1 / ext4\n\
              \tLABEL=s\t/my\\040ssd/  xfs  nofail,x-a=1,x-a=2 0 2\r\n/a /a fcache defaults",
        );
        let line = fstab.holding(Path::new("/my ssd/a")).unwrap();
        assert_eq!((line.number, line.values("x-a")), (4, vec!["1".into(), "2".into()]));
        assert!(line.has("nofail") && !line.has("no"));
        assert_eq!(fstab.holding(Path::new("/a/b")).unwrap().number, 3);
    }
}
