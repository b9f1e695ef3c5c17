//! Stopping one call on its way to the origin, so that a test can overtake it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::rig::{Rig, wait_until};
use crate::origin::{Call, Verdict};

#[derive(Default)]
pub struct Hold {
    has_begun: AtomicBool,
    is_over: AtomicBool,
}

impl Hold {
    /// Holds up the first `call` of an engine that is yet to start, which then gets `verdict`.
    pub fn first(rig: &mut Rig, call: Call, verdict: Verdict) -> Arc<Self> {
        let hold = Arc::new(Self::default());
        let own = hold.clone();
        rig.script = Arc::new(move |kind, _| {
            if kind != call || own.has_begun.swap(true, SeqCst) {
                return Verdict::Pass;
            }
            wait_until("the call may go on", || own.is_over.load(SeqCst));
            verdict
        });
        hold
    }

    pub fn wait(&self) {
        wait_until("the call is on its way", || self.has_begun.load(SeqCst));
    }

    pub fn end(&self) {
        self.is_over.store(true, SeqCst);
    }
}
