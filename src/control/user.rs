//! How any user asks for a flush or a warming: by an ioctl on a file or directory that they have
//! opened. The kernel has checked their right to it, and tells the daemon who they are.

use std::fs::File;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use rustix::io::Errno;
use rustix::ioctl::opcode;
use serde::de::DeserializeOwned;

use crate::sys;

/// The answer is a `Result<T, String>` in JSON, and zeros after it.
pub const ANSWER_BYTES: usize = 16_000;

/// Gives `()`.
pub const FLUSH: u32 = opcode::read::<[u8; ANSWER_BYTES]>(0xFC, 3) as _;
/// Gives a `WarmReport`.
pub const WARM: u32 = opcode::read::<[u8; ANSWER_BYTES]>(0xFC, 4) as _;

/// Makes the request `COMMAND` for a path in an fcache mount, and waits for its outcome.
pub fn ask<const COMMAND: u32, T: DeserializeOwned>(path: &Path) -> Result<T> {
    let kind = path.metadata()?.file_type();
    ensure!(kind.is_file() || kind.is_dir(), "it is neither a regular file nor a directory");
    let open = |reads: bool| {
        File::options().read(reads).write(!reads).custom_flags(libc::O_NONBLOCK).open(path)
    };
    let file = open(true)
        .or_else(|error| if COMMAND == FLUSH { open(false).or(Err(error)) } else { Err(error) })?;
    let answer = loop {
        match sys::read_ioctl::<COMMAND, ANSWER_BYTES>(&file) {
            // The daemon is handing the mount over.
            Err(Errno::AGAIN | Errno::INTR) => {}
            Err(Errno::NOTTY) => {
                return Err(anyhow!(
                    "the mount's daemon is an older fcache, in which only root may"
                ));
            }
            answer => break answer.map_err(io::Error::from)?,
        }
    };
    let text = answer.split(|byte| *byte == 0).next().unwrap_or_default();
    serde_json::from_slice::<Result<T, String>>(text)?.map_err(|reason| anyhow!(reason))
}
