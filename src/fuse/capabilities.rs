//! What is asked of the kernel in the handshake.
//!
//! Unless locks are asked for, the kernel keeps them, local to this machine.

use fcache_cache::{Locks, Options, ServiceOptions};
use fuser::{InitFlags, KernelConfig};
use serde::{Deserialize, Serialize};

const MAX_WRITE: u32 = 1 << 20;
/// Readahead that waits for the origin must not use up the slots that hits need.
const MAX_BACKGROUND: u16 = 4096;

const WANTED: InitFlags = InitFlags::FUSE_PARALLEL_DIROPS
    .union(InitFlags::FUSE_AUTO_INVAL_DATA)
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_POSIX_ACL)
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    .union(InitFlags::FUSE_EXPORT_SUPPORT)
    .union(InitFlags::FUSE_ASYNC_DIO);

/// What the kernel and the mount's first daemon have agreed on.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Negotiated {
    granted: u64,
    pub can_resend: bool,
}

impl Negotiated {
    pub fn has_passthrough(self) -> bool {
        InitFlags::from_bits_retain(self.granted).contains(InitFlags::FUSE_PASSTHROUGH)
    }
}

/// Asks for all that the kernel offers of what is wanted, unless that was settled `earlier`.
pub fn negotiate(
    config: &mut KernelConfig,
    options: &Options,
    service: &ServiceOptions,
    earlier: Option<Negotiated>,
) -> Negotiated {
    let mut wanted = WANTED;
    wanted.set(InitFlags::FUSE_WRITEBACK_CACHE, options.writeback_cache);
    wanted.set(InitFlags::FUSE_PASSTHROUGH, options.passthrough);
    wanted.set(
        InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_FLOCK_LOCKS,
        service.locks == Locks::Origin,
    );
    // Earlier kernels cut a cached target to the link's size, which not every origin reports.
    wanted.set(InitFlags::FUSE_CACHE_SYMLINKS, kernel_version() >= (6, 14));
    let wanted = earlier.map_or(wanted, |earlier| InitFlags::from_bits_retain(earlier.granted));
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
    let can_resend = config.capabilities().contains(InitFlags::FUSE_HAS_RESEND);
    Negotiated { granted: granted.bits(), can_resend }
}

fn kernel_version() -> (u32, u32) {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let mut numbers = release.split(['.', '-']).map(|number| number.parse().unwrap_or(0));
    (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
}
