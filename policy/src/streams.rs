//! Finds sequential runs among the requests of one open handle.
//!
//! The kernel's readahead reaches the daemon on several threads, and so out of order. A run
//! therefore accepts requests near its end, the more freely the longer it is. Small requests do
//! not come from readahead and must fit exactly, so random ones never add up to a run.

const STREAMS: usize = 4;
const SMALLEST_READAHEAD_BYTES: u64 = 16 << 10;
const MOST_DISORDER_BYTES: u64 = 8 << 20;
const MOST_DISORDER_REQUESTS: u64 = 32;

#[derive(Clone, Copy, Debug, Default)]
struct Run {
    start: u64,
    end: u64,
    /// Requested so far; less than `end - start` while requests are overdue.
    bytes: u64,
}

impl Run {
    fn accepts(&self, offset: u64, len: u64) -> bool {
        let disorder = match len {
            ..SMALLEST_READAHEAD_BYTES => 0,
            _ => MOST_DISORDER_BYTES
                .min(len.saturating_mul(MOST_DISORDER_REQUESTS))
                .min(self.bytes.saturating_mul(2)),
        };
        self.bytes > 0 && offset.abs_diff(self.end) <= disorder
    }
}

/// The latest few runs of a handle, most recently continued first.
#[derive(Clone, Debug, Default)]
pub struct Streams([Run; STREAMS]);

impl Streams {
    /// Returns the bytes in the run that this request continues, itself included.
    pub fn observe(&mut self, offset: u64, len: u64) -> u64 {
        let end = offset.saturating_add(len);
        let continued = (0..STREAMS)
            .filter(|&index| self.0[index].accepts(offset, len))
            .max_by_key(|&index| self.0[index].bytes);
        let mut run = continued.map_or(Run { start: offset, end, bytes: 0 }, |index| self.0[index]);
        run.start = run.start.min(offset);
        run.end = run.end.max(end);
        // Reading the same bytes again makes a run no longer.
        run.bytes = run.bytes.saturating_add(len).min(run.end - run.start);
        self.0.copy_within(..continued.unwrap_or(STREAMS - 1), 1);
        self.0[0] = run;
        run.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const REQUEST: u64 = 128 << 10;

    #[test]
    fn interleaved_streams_each_grow() {
        let mut streams = Streams::default();
        for step in 0..100 {
            for base in [0, 1 << 30, 1 << 40] {
                assert_eq!(streams.observe(base + step * 4096, 4096), (step + 1) * 4096);
            }
        }
    }

    #[test]
    fn reordered_readahead_is_one_run() {
        let mut order: Vec<u64> = (0..256).collect();
        let mut random = fastrand::Rng::with_seed(1);
        order[16..].chunks_mut(16).for_each(|window| random.shuffle(window));
        let mut streams = Streams::default();
        for (done, request) in (1..).zip(order) {
            assert_eq!(streams.observe(request * REQUEST, REQUEST), done * REQUEST);
        }
    }

    #[test]
    fn random_pages_make_no_run_even_after_a_scan() {
        let mut streams = Streams::default();
        for request in 0..32 {
            streams.observe(request * REQUEST, REQUEST);
        }
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            assert!(streams.observe(random.u64(..1024) * 4096, 4096) <= 4 * 4096);
        }
    }

    #[test]
    fn strides_and_repeats_make_no_run() {
        let (mut strided, mut repeated) = (Streams::default(), Streams::default());
        for step in 0..100 {
            assert_eq!(strided.observe(step << 20, REQUEST), REQUEST);
            assert_eq!(repeated.observe(0, REQUEST), REQUEST);
        }
    }
}
