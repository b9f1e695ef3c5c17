//! What each format of `status` is made from.

use std::path::Path;

use crate::control::Status;

/// A mount, and what its daemon said if it answered.
pub struct Report<'a> {
    pub mountpoint: &'a Path,
    pub origin: &'a Path,
    pub status: Option<Status>,
}
