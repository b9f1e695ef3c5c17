//! The conventions of mount(8) helpers: their arguments, option lists and exit
//! codes, the kernel's and libmount's tables of mounts, and how a helper
//! becomes a daemon. Nothing here knows what a cache is.

#![deny(unsafe_code)]

mod arguments;
#[allow(unsafe_code)]
mod detach;
mod flags;
mod fstab;
mod mountinfo;
mod option_list;
mod unmount;
mod utab;

pub use arguments::{Exit, MountArguments, UmountArguments, enter_namespace};
pub use detach::{Forked, Readiness, fork_daemon, raise_descriptor_limit, share_one_heap};
pub use flags::KernelFlags;
pub use fstab::{Fstab, FstabLine};
pub use mountinfo::{Mount, MountTable};
pub use option_list::{OptionList, OptionListError, Setting, split_setting};
pub use unmount::{Insistence, unmount};
pub use utab::Utab;
