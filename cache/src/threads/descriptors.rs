//! How many descriptors background work may hold.

/// A sixteenth of the process's limit on descriptors, between 2 and `most`.
pub fn descriptor_share(most: usize) -> usize {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    limit
        .and_then(|limit| usize::try_from(limit / 16).ok())
        .map_or(most, |share| share.clamp(2, most))
}
