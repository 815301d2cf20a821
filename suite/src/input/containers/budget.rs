//! Limits how far a file may expand, so that a small one cannot keep imsos busy for long or fill its memory.

use std::io::{self, Read, Seek, SeekFrom};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A file may unpack to this much, and to `MAX_RATIO` times the bytes read from it on top.
const FREE_BYTES: u64 = 128 << 20;
const MAX_RATIO: u64 = 300;
/// The most that is held in memory at a time, of zips in other containers or in a pipe.
const MAX_HELD: u64 = 100 << 20;

/// The account of one file on disk, with all that is in it.
#[derive(Default)]
pub struct Budget {
    /// A lower limit, for a fuzz target that has seconds for each input.
    max_unpacked: Option<u64>,
    packed: AtomicU64,
    unpacked: AtomicU64,
    held: AtomicU64,
}

impl Budget {
    #[cfg(any(test, feature = "fuzzing"))]
    pub fn of(max_unpacked: u64) -> Self {
        Self { max_unpacked: Some(max_unpacked), ..Self::default() }
    }

    pub fn is_spent(&self) -> bool {
        let by_ratio = FREE_BYTES + MAX_RATIO.saturating_mul(self.packed.load(Relaxed));
        self.unpacked.load(Relaxed) > self.max_unpacked.unwrap_or(by_ratio)
    }

    /// Counts what is read from the file, up to its size: the members of a zip may share their bytes.
    pub fn count_packed<R>(self: &Arc<Self>, source: R, size: u64) -> Packed<R> {
        Packed { source, uncounted: size, budget: self.clone() }
    }

    pub fn count_unpacked<R>(self: &Arc<Self>, source: R) -> Unpacked<R> {
        Unpacked { source, budget: self.clone() }
    }

    /// Reads all of `source` into memory, for as long as `then` takes.
    pub fn hold(&self, source: impl Read, then: impl FnOnce(&[u8]) -> Result<(), String>) -> Result<(), String> {
        let room = MAX_HELD - self.held.load(Relaxed);
        let mut bytes = Vec::new();
        let size =
            source.take(room).read_to_end(&mut bytes).map_err(|error| format!("cannot read it: {error}"))? as u64;
        if size == room {
            return Err(format!(
                "it is a zip of over {} MiB in a pipe or in another container; save it as a file of its own",
                MAX_HELD >> 20
            ));
        }
        self.held.fetch_add(size, Relaxed);
        let end = then(&bytes);
        self.held.fetch_sub(size, Relaxed);
        end
    }
}

pub struct Packed<R> {
    source: R,
    uncounted: u64,
    budget: Arc<Budget>,
}

impl<R: Read> Read for Packed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        let counted = self.uncounted.min(count as u64);
        self.uncounted -= counted;
        self.budget.packed.fetch_add(counted, Relaxed);
        Ok(count)
    }
}

impl<R: Seek> Seek for Packed<R> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.source.seek(to)
    }
}

pub struct Unpacked<R> {
    source: R,
    budget: Arc<Budget>,
}

impl<R: Read> Read for Unpacked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        self.budget.unpacked.fetch_add(count as u64, Relaxed);
        if self.budget.is_spent() {
            return Err(io::Error::other(format!(
                "it unpacks to more than the limit of {} MiB plus {MAX_RATIO} times its packed size",
                FREE_BYTES >> 20
            )));
        }
        Ok(count)
    }
}
