//! The threads that send notices, which hold no descriptor but the connection's.
//!
//! The kernel has a notice wait, unkillably, for locks that callers hold until they are answered.
//! If the daemon dies meanwhile, such a thread lingers, and with it its table of descriptors. The
//! cache's lock must not be in that table, since only the next daemon can answer those callers.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::mpsc::{self, Sender};

use fcache_cache::Pool;

use crate::{passing, sys};

const MOST_THREADS: usize = 1024;

pub struct Isolated {
    orders: Sender<Order>,
    socket: OwnedFd,
}

enum Order {
    /// Puts the descriptor that the socket brings at these numbers.
    Receive(Vec<RawFd>, Sender<io::Result<()>>),
    Run(Box<dyn FnOnce() + Send>),
}

impl Isolated {
    /// Must precede the opening of any file of the origin, which would take the closing of the
    /// copies for its program's.
    pub fn start() -> io::Result<Self> {
        let ((socket, theirs), (orders, queue)) = (passing::pair()?, mpsc::channel());
        sys::spawn_isolated("fuse-isolated", theirs, move |mut socket| {
            let pool = Pool::new("fuse-notice", MOST_THREADS);
            for order in queue {
                match order {
                    Order::Run(job) => pool.spawn(job),
                    Order::Receive(numbers, done) => {
                        let _ = done
                            .send(socket.take().map_or(Ok(()), |socket| receive(socket, &numbers)));
                    }
                }
            }
        })?;
        Ok(Self { orders, socket })
    }

    /// Has each of `descriptors` stand for `device` on these threads. This works once.
    pub fn share(&self, device: BorrowedFd, descriptors: &[BorrowedFd]) -> io::Result<()> {
        // If this fails, the threads are not isolated, or their receiving fails too.
        let _ = passing::send(&self.socket, &[0], &[device]);
        let (done, outcome) = mpsc::channel();
        let _ = self
            .orders
            .send(Order::Receive(descriptors.iter().map(AsRawFd::as_raw_fd).collect(), done));
        outcome.recv().map_err(io::Error::other)?
    }

    /// Waits for `job`, which may use the shared descriptors and no other, not even the log's.
    pub fn run<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> Option<T> {
        let (done, outcome) = mpsc::channel();
        self.orders.send(Order::Run(Box::new(move || drop(done.send(job()))))).ok()?;
        outcome.recv().ok()
    }
}

fn receive(socket: OwnedFd, numbers: &[RawFd]) -> io::Result<()> {
    let files = passing::receive(socket)?.map(|(_, files)| files).unwrap_or_default();
    let device = files.first().ok_or(io::ErrorKind::UnexpectedEof)?;
    // Its own number may be one of those.
    let above = numbers.iter().max().map_or(0, |highest| highest + 1);
    let device = rustix::io::fcntl_dupfd_cloexec(device, above)?;
    drop(files);
    numbers.iter().try_for_each(|number| sys::redirect_number(*number, device.as_fd()))
}
