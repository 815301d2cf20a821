//! A share of the work, for parallel jobs.

use std::fmt;
use std::str::FromStr;

/// One of `count` equal shares of the work.
#[derive(Clone, Copy, Debug)]
pub struct Shard {
    pub(super) index: usize,
    count: usize,
}

impl Shard {
    /// Whether the item at this place in a list is the shard's.
    pub fn holds(self, at: usize) -> bool {
        at % self.count == self.index
    }
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let numbers = text
            .split_once('/')
            .and_then(|(index, count)| Some((index.trim().parse().ok()?, count.trim().parse().ok()?)));
        let shard = numbers
            .filter(|(index, count)| (1..=*count).contains(index))
            .map(|(index, count)| Self { index: index - 1, count });
        shard.ok_or("expected I/N with I from 1 to N, such as 2/4")
    }
}

impl fmt::Display for Shard {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}/{}", self.index + 1, self.count)
    }
}
