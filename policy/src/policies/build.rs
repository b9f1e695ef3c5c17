//! Which policy each name stands for.

use super::policy::Policy;
use super::{adaptive, fifo, heat, lru, mq, s3fifo};
use crate::kind::{PolicyKind, Tunables};

pub(crate) fn build(kind: PolicyKind, tunables: Tunables) -> Box<dyn Policy> {
    match kind {
        PolicyKind::Default => Box::new(adaptive::Adaptive::new()),
        PolicyKind::Fifo => Box::new(fifo::Fifo),
        PolicyKind::Lru => Box::new(lru::Lru),
        PolicyKind::S3Fifo => Box::<s3fifo::S3Fifo>::default(),
        PolicyKind::Mq => Box::new(mq::Mq::new(tunables)),
        PolicyKind::Heat => Box::<heat::Coldest>::default(),
    }
}
