//! The text of a rules file, whichever editor has saved it.

use std::ffi::OsStr;
use std::fs::OpenOptions;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::options::syntax::Syntax;
use crate::types::{as_utf8, printable, size_text};

/// The text goes from one daemon to the next in one message of a socket.
pub(super) const MOST_BYTES: u64 = 96 << 10;

/// Why a rules file was refused.
#[derive(Debug, thiserror::Error)]
#[error("rules file {}{}: {cause}", printable(file), line.map(|line| format!(", line {line}")).unwrap_or_default())]
pub struct RulesError {
    pub(super) file: PathBuf,
    pub(super) line: Option<u32>,
    pub(super) cause: String,
}

/// The value of `rules=`: a path, or nothing.
pub(in crate::options) struct RulesFile;

impl Syntax<Option<PathBuf>> for RulesFile {
    fn parse(&self, text: &OsStr) -> Result<Option<PathBuf>, String> {
        Ok((!text.is_empty()).then(|| text.into()))
    }

    fn show(&self, value: &Option<PathBuf>) -> String {
        value.iter().map(|path| path.to_string_lossy()).collect()
    }

    fn placeholder(&self) -> Option<String> {
        Some("FILE".into())
    }
}

/// The file's lines, each ended by a line feed alone. What is not Unicode becomes U+FFFD.
pub(super) fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    // Opening a pipe would wait for its writer.
    let file = OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(path);
    let file = file.map_err(|error| error.to_string())?;
    if !file.metadata().is_ok_and(|metadata| metadata.is_file()) {
        return Err("it is not a regular file".into());
    }
    file.take(MOST_BYTES + 1).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
    let text = String::from_utf8_lossy(&as_utf8(&bytes)).replace("\r\n", "\n").replace('\r', "\n");
    if bytes.len().max(text.len()) as u64 > MOST_BYTES {
        return Err(format!("it is larger than the limit of {}", size_text(MOST_BYTES)));
    }
    Ok(text)
}
