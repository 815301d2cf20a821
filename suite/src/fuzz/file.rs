//! Reads a finding or a saved state as text, in whatever way it was saved.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::lab::decode;

/// The largest file that is read. The most suspects that are saved take a third of it, and the state of the built-in
/// flows a hundredth.
const MAX_BYTES: u64 = 64 * 1024 * 1024;

pub fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_BYTES {
        return Err(io::Error::other("it is larger than 64 MiB"));
    }
    Ok(decode(&bytes).0)
}
