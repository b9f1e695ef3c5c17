//! One module per command. Each has its `Args` and a `run`; the work itself is
//! the daemon's or the engine's.

mod each_path;
mod release;

pub mod check;
pub mod doctor;
pub mod evict;
pub mod flush;
pub mod forget;
pub mod generate;
pub mod heat;
pub mod mount;
pub mod pins;
pub mod rejected;
pub mod rescue;
pub mod restart;
pub mod set;
pub mod setup;
pub mod simulate;
pub mod status;
pub mod top;
pub mod umount;
pub mod unpin;
pub mod warm;
