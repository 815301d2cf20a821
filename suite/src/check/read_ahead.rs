//! Reads a file on a thread of its own, a little ahead of the thread that groups its messages.

use std::sync::mpsc::sync_channel;
use std::thread::{self, Builder};

use crate::input::{CapturedMessage, Input, ReadOptions, Reading};

/// How many bytes of messages are handed over at a time, and how many such batches may wait.
const BATCH_BYTES: usize = 256 * 1024;
const MAX_WAITING: usize = 3;

/// As [`Input::read`]. `take` runs on the calling thread.
pub fn read_ahead(input: Input, options: &ReadOptions, take: &mut dyn FnMut(CapturedMessage)) -> Reading {
    let mut input = Some(input);
    let reading = thread::scope(|scope| {
        let (batches, coming) = sync_channel(MAX_WAITING);
        let input = &mut input;
        let read = move || {
            let mut batch = Vec::new();
            let mut bytes = 0;
            // Nobody listens only if the calling thread has panicked.
            let reading = input.take()?.read(options, &mut |captured| {
                bytes += captured.size;
                batch.push(captured);
                if bytes >= BATCH_BYTES {
                    let next = Vec::with_capacity(batch.len());
                    let _ = batches.send(std::mem::replace(&mut batch, next));
                    bytes = 0;
                }
            });
            let _ = batches.send(batch);
            Some(reading)
        };
        let reader = Builder::new().spawn_scoped(scope, read).ok()?;
        for captured in coming.into_iter().flatten() {
            take(captured);
        }
        reader.join().expect("the reader does not panic")
    });
    // A thread that cannot be started only makes the work slower.
    reading.or_else(|| Some(input?.read(options, take))).expect("one of the two has read the file")
}
