//! The bytes of a capture that have been read and not yet parsed. It grows only if a block needs that.

use std::io::{self, ErrorKind, Read};

use crate::input::Source;

/// The largest block that is read.
const MAX_BLOCK: usize = 4 * 1024 * 1024;
/// How much is read at a time. It is little enough to stay in the processor's cache.
const READ_SIZE: usize = 64 * 1024;

pub struct Buffer<'a> {
    source: Source<'a>,
    bytes: Vec<u8>,
    /// Where the bytes that are still to be parsed begin and end.
    start: usize,
    end: usize,
}

impl<'a> Buffer<'a> {
    pub fn new(source: Source<'a>) -> Self {
        Self { source, bytes: Vec::new(), start: 0, end: 0 }
    }

    pub fn unparsed(&self) -> &[u8] {
        &self.bytes[self.start..self.end]
    }

    /// Notes that all but the last `count` bytes have been parsed.
    pub fn keep_last(&mut self, count: usize) {
        self.start = self.end - count;
    }

    pub fn is_at_end(&mut self) -> io::Result<bool> {
        Ok(self.unparsed().is_empty() && self.read()? == 0)
    }

    /// Reads more of a block. It is an error if the file ends, or if the block is too large.
    pub fn read_more(&mut self) -> io::Result<()> {
        if self.read()? == 0 { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }

    fn read(&mut self) -> io::Result<usize> {
        if self.start > 0 {
            self.bytes.copy_within(self.start..self.end, 0);
            self.end -= self.start;
            self.start = 0;
        }
        let limit = MAX_BLOCK.min(self.end + READ_SIZE);
        if self.bytes.len() < limit {
            self.bytes.resize(limit, 0);
        }
        let count = self.source.read(&mut self.bytes[self.end..limit])?;
        self.end += count;
        Ok(count)
    }
}

#[test]
fn a_block_may_grow_to_the_limit_and_no_further() {
    let mut buffer = Buffer::new(Box::new(io::repeat(7)));
    while buffer.read_more().is_ok() {}
    assert_eq!(buffer.unparsed().len(), MAX_BLOCK);
    buffer.keep_last(3);
    buffer.read_more().unwrap();
    assert_eq!(buffer.unparsed(), vec![7; 3 + READ_SIZE]);
}
