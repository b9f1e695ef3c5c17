//! Keeps an xattr of fcache's own from growing between the question for its size and its read.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fcache_cache::NodeId;
use parking_lot::Mutex;

const MOST_MEASURED: usize = 256;
const MEASURE_LASTS: Duration = Duration::from_secs(10);

/// Who reads an xattr, and how many bytes they have room for. No room asks for the size.
#[derive(Clone, Copy)]
pub struct Reader {
    pub pid: u32,
    pub room: u32,
}

/// The values whose sizes were asked for lately. One that grows before it is read is answered as it
/// was measured, since few programs try again after ERANGE.
#[derive(Default)]
pub struct Measured(Mutex<VecDeque<Measure>>);

struct Measure {
    node: NodeId,
    key: String,
    pid: u32,
    at: Instant,
    value: Vec<u8>,
}

impl Measured {
    pub fn fit(
        &self,
        node: NodeId,
        key: &str,
        Reader { pid, room }: Reader,
        value: Vec<u8>,
    ) -> Vec<u8> {
        let room = room as usize;
        let mut recent = self.0.lock();
        recent.retain(|measure| measure.at.elapsed() < MEASURE_LASTS);
        if room == 0 {
            recent.truncate(MOST_MEASURED - 1);
            recent.push_front(Measure {
                node,
                key: key.into(),
                pid,
                at: Instant::now(),
                value: value.clone(),
            });
        }
        if room == 0 || value.len() <= room {
            return value;
        }
        // The read may come from another thread than the question, but then has the size to show.
        let fits = |measure: &&Measure| {
            let len = measure.value.len();
            measure.node == node
                && measure.key == key
                && (len == room || len < room && measure.pid == pid)
        };
        recent.iter().find(fits).map_or(value, |measure| measure.value.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_outgrows_its_measure_is_read_as_measured() {
        let measured = Measured::default();
        let read = |pid, room, value: &str| {
            measured.fit(NodeId::ROOT, "stats", Reader { pid, room }, value.into())
        };
        assert_eq!(read(1, 0, "99"), b"99");
        assert_eq!(read(1, 3, "100"), b"100");
        assert_eq!(read(1, 3, "1000"), b"99");
        assert_eq!(read(2, 2, "1000"), b"99");
        assert_eq!(read(2, 3, "1000"), b"1000");
    }
}
