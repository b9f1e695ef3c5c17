//! The descriptors that must outlive the daemon, since they cannot be opened again: those of files
//! that have lost their name or their mode, and those that hold locks.

use std::os::fd::BorrowedFd;
use std::sync::{Arc, Weak};

use fcache_store::Extents;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::origin::{OriginFile, Provenance};
use crate::types::{LockOwner, NodeId};

/// Keeps copies of descriptors outside this process, for [`crate::Inheritance::descriptors`].
pub trait Custodian: Send + Sync {
    /// Replaces whatever it holds under that key.
    fn hold(&self, key: u64, label: &[u8], file: BorrowedFd);
    /// Returns when its copy is closed.
    fn release(&self, key: u64);
}

/// It passes between releases in postcard encoding: fields keep their order.
#[derive(Serialize, Deserialize)]
pub struct Label {
    pub node: NodeId,
    pub provenance: Provenance,
    pub purpose: Purpose,
}

#[derive(Serialize, Deserialize)]
pub enum Purpose {
    Kept,
    Locks { owner: LockOwner, handle: u64, held: Extents },
}

impl Label {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok()
    }
}

#[derive(Default)]
pub struct Custody(Mutex<Register>);

#[derive(Default)]
struct Register {
    custodian: Option<Arc<dyn Custodian>>,
    files: FxHashMap<u64, (Vec<u8>, Weak<OriginFile>)>,
    keys: u64,
}

/// Keeps a descriptor in custody until it is dropped.
pub struct Deposit {
    custody: Arc<Custody>,
    key: u64,
    file: Arc<OriginFile>,
}

impl Custody {
    /// Gives `custodian` all descriptors, and each later one.
    pub fn appoint(&self, custodian: Arc<dyn Custodian>) {
        let mut register = self.0.lock();
        let all = register
            .files
            .iter()
            .filter_map(|(key, (label, file))| Some((key, label, file.upgrade()?)));
        all.for_each(|(key, label, file)| hand(&*custodian, *key, label, &file));
        register.custodian = Some(custodian);
    }

    pub fn deposit(
        self: &Arc<Self>,
        node: NodeId,
        file: &Arc<OriginFile>,
        purpose: Purpose,
    ) -> Deposit {
        let mut register = self.0.lock();
        register.keys += 1;
        let deposit = Deposit { custody: self.clone(), key: register.keys, file: file.clone() };
        drop(register);
        deposit.relabel(node, purpose);
        deposit
    }
}

impl Deposit {
    pub fn relabel(&self, node: NodeId, purpose: Purpose) {
        let label = Label { node, provenance: self.file.provenance(), purpose };
        let label = postcard::to_stdvec(&label).expect("plain data always encodes");
        let mut register = self.custody.0.lock();
        register
            .custodian
            .iter()
            .for_each(|custodian| hand(&**custodian, self.key, &label, &self.file));
        register.files.insert(self.key, (label, Arc::downgrade(&self.file)));
    }
}

impl Drop for Deposit {
    fn drop(&mut self) {
        let mut register = self.custody.0.lock();
        register.files.remove(&self.key);
        let custodian = register.custodian.clone();
        drop(register);
        custodian.inspect(|custodian| custodian.release(self.key));
    }
}

fn hand(custodian: &dyn Custodian, key: u64, label: &[u8], file: &OriginFile) {
    file.descriptor().into_iter().for_each(|file| custodian.hold(key, label, file));
}
