//! Reading on a thread of its own, which checks each message's syntax while the earlier ones are judged.

use std::sync::mpsc::sync_channel;
use std::thread;

use super::{CapturedMessage, Input, Reading};

/// How many bytes of messages are handed over at a time, and how many such batches may wait.
const BATCH: usize = 256 * 1024;
const WAITING: usize = 4;

impl Input<'_> {
    /// As [`Input::read`].
    pub fn read_ahead(self, is_all_sip: bool, sink: &mut dyn FnMut(CapturedMessage)) -> Reading {
        let (sender, batches) = sync_channel(WAITING);
        let read = move || {
            let (mut batch, mut size) = (Vec::new(), 0);
            let reading = self.read(is_all_sip, &mut |captured| {
                size += captured.size();
                batch.push(captured);
                if size >= BATCH {
                    (_, size) = (sender.send(std::mem::take(&mut batch)), 0);
                }
            });
            let _ = sender.send(batch);
            reading
        };
        thread::scope(|scope| match thread::Builder::new().spawn_scoped(scope, read) {
            Ok(reader) => {
                batches.into_iter().flatten().for_each(sink);
                reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            }
            Err(error) => {
                Reading { broken: Some(format!("cannot start a thread to read it: {error}")), ..Reading::default() }
            }
        })
    }
}
