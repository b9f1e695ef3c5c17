//! How much of the cache's tables stays in memory.

#[derive(Clone, Copy)]
pub struct MemoryLimits {
    /// The nodes of the name cache, at about 650 bytes each.
    pub nodes: usize,
    /// The files with their maps, at about 300 bytes each.
    pub files: usize,
    /// The first blocks of files in the sets, at about 55 bytes each.
    pub blocks: u64,
}

impl Default for MemoryLimits {
    fn default() -> Self {
        Self { nodes: 150_000, files: 50_000, blocks: 1 << 19 }
    }
}
