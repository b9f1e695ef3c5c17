//! What is asked of the kernel in the handshake.
//!
//! Locks are not asked for, so the kernel keeps them, local to this machine.

use fcache_cache::Options;
use fuser::{InitFlags, KernelConfig};

const MAX_WRITE: u32 = 1 << 20;
/// Readahead that waits for the origin must not use up the slots that hits need.
const MAX_BACKGROUND: u16 = 4096;

const WANTED: InitFlags = InitFlags::FUSE_PARALLEL_DIROPS
    .union(InitFlags::FUSE_AUTO_INVAL_DATA)
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_POSIX_ACL)
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    .union(InitFlags::FUSE_ASYNC_DIO);

/// Asks for all that the kernel offers of what is wanted. Returns whether that includes
/// passthrough.
pub fn negotiate(config: &mut KernelConfig, options: &Options) -> bool {
    let mut wanted = WANTED;
    wanted.set(InitFlags::FUSE_WRITEBACK_CACHE, options.writeback_cache);
    wanted.set(InitFlags::FUSE_PASSTHROUGH, options.passthrough);
    // Earlier kernels cut a cached target to the link's size, which not every origin reports.
    wanted.set(InitFlags::FUSE_CACHE_SYMLINKS, kernel_version() >= (6, 14));
    let granted = wanted & config.capabilities();
    let passthrough = granted.contains(InitFlags::FUSE_PASSTHROUGH);
    if options.passthrough && !passthrough {
        tracing::warn!("this kernel has no FUSE passthrough; reads take the ordinary path");
    }

    // These refuse only flags that were not offered and values that are out of range.
    let _ = config.add_capabilities(granted);
    let _ = config.set_max_write(MAX_WRITE);
    let _ = config.set_max_background(MAX_BACKGROUND);
    let _ = config.set_congestion_threshold(MAX_BACKGROUND);
    let _ = config.set_max_stack_depth(passthrough.into());
    passthrough
}

fn kernel_version() -> (u32, u32) {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let mut numbers = release.split(['.', '-']).map(|number| number.parse().unwrap_or(0));
    (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
}
