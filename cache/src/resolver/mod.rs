//! From a node to its file on the origin: by a path that stays valid while it is used, or by a
//! descriptor that was opened with the rights of the user whom it serves.

mod closes;
mod custody;
mod descriptors;
mod open;
mod paths;

pub use self::closes::Closing;
pub use self::custody::{Custodian, Deposit, Label, Purpose};
pub use self::descriptors::{Descriptor, Loan};
pub use self::open::Losing;
pub use self::paths::{Resolver, unless_absent};
