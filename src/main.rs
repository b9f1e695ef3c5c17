//! The `fcache` binary. Under the names `mount.fcache` and `umount.fcache` it
//! is the helper that mount(8) and umount(8) run.
//!
//! `commands` holds what users type, `daemon` the process behind a mount,
//! `control` the channel between the two, and `fuse` the kernel's side.

#![deny(unsafe_code)]

mod cli;
mod commands;
mod control;
mod daemon;
mod fuse;
mod hazards;
mod holders;
mod logging;
mod output;
mod passing;
mod places;
mod progress;
mod registry;
mod settings;
mod source;
mod sys;
mod unwritten;

fn main() -> std::process::ExitCode {
    cli::run(std::env::args_os().collect())
}
