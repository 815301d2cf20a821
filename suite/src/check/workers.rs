//! One thread produces items, several work on them, and the results come back in the order of the items.

use std::io;
use std::num::NonZeroUsize;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{self, Builder};

/// How many bytes of items go to a worker at a time.
const BATCH_BYTES: usize = 256 * 1024;
/// How many bytes of items may be under way. The producer waits beyond that, so that memory stays flat.
const MAX_BYTES_UNDER_WAY: usize = 4 * 1024 * 1024;
/// One thread reads and groups, and it cannot feed more workers than this.
const MOST_BY_DEFAULT: NonZeroUsize = NonZeroUsize::new(4).unwrap();

pub fn default_workers() -> NonZeroUsize {
    thread::available_parallelism().map_or(NonZeroUsize::MIN, |cores| cores.min(MOST_BY_DEFAULT))
}

struct Batch<T> {
    items: Vec<T>,
    bytes: usize,
}

/// The producer's end. It deals batches out to the workers in turn.
pub struct Dealer<T> {
    workers: Vec<Sender<Batch<T>>>,
    next_worker: usize,
    batch: Batch<T>,
    bytes_under_way: usize,
    /// The size of each batch whose results have been taken.
    finished: Receiver<usize>,
}

impl<T> Dealer<T> {
    /// `bytes` is about how much memory the item takes.
    pub fn add(&mut self, item: T, bytes: usize) {
        self.batch.items.push(item);
        self.batch.bytes += bytes;
        if self.batch.bytes >= BATCH_BYTES {
            self.deal();
        }
    }

    fn deal(&mut self) {
        let batch = std::mem::replace(&mut self.batch, Batch { items: Vec::new(), bytes: 0 });
        self.bytes_under_way += batch.bytes;
        // This fails only if the worker has panicked, which the scope then passes on.
        let _ = self.workers[self.next_worker].send(batch);
        self.next_worker = (self.next_worker + 1) % self.workers.len();
        while self.bytes_under_way > MAX_BYTES_UNDER_WAY
            && let Ok(bytes) = self.finished.recv()
        {
            self.bytes_under_way -= bytes;
        }
    }
}

/// Runs `work` on each item that `produce` adds, and hands the results to `consume` on the calling thread. Returns
/// what `produce` returns, or an error if a thread cannot be started.
pub fn map_in_order<Item: Send, Done: Send, Summary: Send>(
    workers: NonZeroUsize,
    produce: impl FnOnce(&mut Dealer<Item>) -> Summary + Send,
    work: impl Fn(Item) -> Done + Sync,
    mut consume: impl FnMut(Done),
) -> io::Result<Summary> {
    thread::scope(|scope| {
        let mut inboxes = Vec::new();
        let mut outboxes = Vec::new();
        for _ in 0..workers.get() {
            let (inbox, batches) = channel::<Batch<Item>>();
            let (results, outbox) = channel();
            let work = &work;
            Builder::new().spawn_scoped(scope, move || {
                for Batch { items, bytes } in batches {
                    let _ = results.send(Batch { items: items.into_iter().map(work).collect(), bytes });
                }
            })?;
            inboxes.push(inbox);
            outboxes.push(outbox);
        }

        let (report_finished, finished) = channel();
        let batch = Batch { items: Vec::new(), bytes: 0 };
        let mut dealer = Dealer { workers: inboxes, next_worker: 0, batch, bytes_under_way: 0, finished };
        let producer = Builder::new().spawn_scoped(scope, move || {
            let summary = produce(&mut dealer);
            dealer.deal();
            summary
        })?;

        // The batches were dealt in turn, so the first worker that has no more marks the end.
        for outbox in outboxes.iter().cycle() {
            let Ok(Batch { items, bytes }) = outbox.recv() else { break };
            for done in items {
                consume(done);
            }
            let _ = report_finished.send(bytes);
        }
        drop(report_finished);
        Ok(producer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}
