//! Works on items with several threads, and hands the results over in the order of the items.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, Sender, SyncSender, TrySendError, channel, sync_channel};
use std::thread::{self, Builder, Scope};

/// How many bytes of items make a batch, which one thread works on.
const BATCH_BYTES: usize = 192 * 1024;
/// How many batches may wait for a helping thread. Calls end in bursts, and the helpers need work for the time between.
const MAX_WAITING: usize = 12;
/// How many bytes of items may be under way. No more are taken until results have come, so that memory stays flat.
const MAX_BYTES_UNDER_WAY: usize = 8 * 1024 * 1024;
/// One thread groups the messages, and it cannot feed more than this.
const MOST_BY_DEFAULT: NonZeroUsize = NonZeroUsize::new(4).unwrap();

pub fn default_workers() -> NonZeroUsize {
    thread::available_parallelism().map_or(NonZeroUsize::MIN, |cores| cores.min(MOST_BY_DEFAULT))
}

struct Batch<Item, Done> {
    items: Vec<Item>,
    results: Sender<Vec<Done>>,
}

/// The calling thread produces the items, and is one of the workers: it takes a batch itself when the others are busy.
struct Pool<'scope, 'env, Item, Done> {
    scope: &'scope Scope<'scope, 'env>,
    work: &'env (dyn Fn(Vec<Item>) -> Vec<Done> + Sync),
    consume: &'env mut dyn FnMut(Done),
    /// The helping threads start with the first full batch, so a small file needs none.
    helpers_to_start: usize,
    has_helper: bool,
    queue: SyncSender<Batch<Item, Done>>,
    waiting: &'env Mutex<Receiver<Batch<Item, Done>>>,
    items: Vec<Item>,
    bytes: usize,
    /// Where the results of each batch will come, with the size of the batch. The oldest is first.
    under_way: VecDeque<(Receiver<Vec<Done>>, usize)>,
}

fn run<Item, Done>(batch: Batch<Item, Done>, work: &(dyn Fn(Vec<Item>) -> Vec<Done> + Sync)) {
    // Nobody listens only if the calling thread has panicked.
    let _ = batch.results.send(work(batch.items));
}

impl<'env, Item: Send, Done: Send> Pool<'_, 'env, Item, Done> {
    fn add(&mut self, item: Item, bytes: usize) {
        self.items.push(item);
        self.bytes += bytes;
        if self.bytes >= BATCH_BYTES {
            self.start_helpers();
            self.deal();
            self.collect(MAX_BYTES_UNDER_WAY);
        }
    }

    /// A thread that cannot be started only makes the work slower.
    fn start_helpers(&mut self) {
        for _ in 0..std::mem::take(&mut self.helpers_to_start) {
            let (waiting, work) = (self.waiting, self.work);
            let next_batch = move || waiting.lock().ok()?.recv().ok();
            let help = move || {
                while let Some(batch) = next_batch() {
                    run(batch, work);
                }
            };
            self.has_helper |= Builder::new().spawn_scoped(self.scope, help).is_ok();
        }
    }

    fn deal(&mut self) {
        let (results, coming) = channel();
        let batch = Batch { items: std::mem::take(&mut self.items), results };
        self.under_way.push_back((coming, std::mem::take(&mut self.bytes)));
        if !self.has_helper {
            run(batch, self.work);
        } else if let Err(TrySendError::Full(batch) | TrySendError::Disconnected(batch)) = self.queue.try_send(batch) {
            run(batch, self.work);
        }
    }

    /// A helper holds the lock for long only while no batch waits.
    fn take_waiting_batch(&self) -> Option<Batch<Item, Done>> {
        self.waiting.try_lock().ok()?.try_recv().ok()
    }

    /// Hands over the results that have come, and waits for more while over `most_bytes` are under way.
    fn collect(&mut self, most_bytes: usize) {
        while let Some((coming, _)) = self.under_way.front() {
            let must_wait = self.under_way.iter().map(|(_, bytes)| bytes + 1).sum::<usize>() > most_bytes;
            let results = match coming.try_recv() {
                Ok(results) => results,
                Err(_) if must_wait => {
                    if let Some(batch) = self.take_waiting_batch() {
                        run(batch, self.work);
                        continue;
                    }
                    coming.recv().expect("no worker panics")
                }
                Err(_) => return,
            };
            self.under_way.pop_front();
            for done in results {
                (self.consume)(done);
            }
        }
    }
}

/// Runs `work` on batches of the items that `produce` adds with their sizes in bytes, and hands the results to `consume`
/// in the order of the items. `produce` and `consume` run on the calling thread. Returns what `produce` returns.
pub fn map_in_order<Item: Send, Done: Send, Summary>(
    workers: NonZeroUsize,
    produce: impl FnOnce(&mut dyn FnMut(Item, usize)) -> Summary,
    work: impl Fn(Vec<Item>) -> Vec<Done> + Sync,
    mut consume: impl FnMut(Done),
) -> Summary {
    let helpers = workers.get() - 1;
    let (queue, waiting) = sync_channel(MAX_WAITING);
    let waiting = Mutex::new(waiting);
    thread::scope(|scope| {
        let mut pool = Pool {
            scope,
            work: &work,
            consume: &mut consume,
            helpers_to_start: helpers,
            has_helper: false,
            queue,
            waiting: &waiting,
            items: Vec::new(),
            bytes: 0,
            under_way: VecDeque::new(),
        };
        let summary = produce(&mut |item, bytes| pool.add(item, bytes));
        pool.deal();
        pool.collect(0);
        summary
    })
}
