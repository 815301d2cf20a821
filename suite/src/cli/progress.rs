//! The line that shows how a long run stands. On a terminal it is written over, and a log gets one every ten seconds.

use std::io::{IsTerminal, Write, stderr};
use std::time::Duration;

const LOG_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Line {
    logged: Duration,
}

impl Line {
    pub fn erase(&self) {
        if stderr().is_terminal() {
            let _ = write!(stderr(), "\r\x1b[K");
        }
    }

    pub fn show(&mut self, elapsed: Duration, text: &str) {
        self.erase();
        if stderr().is_terminal() {
            let _ = write!(stderr(), "{text}");
        } else if elapsed >= self.logged + LOG_INTERVAL {
            self.logged = elapsed;
            super::warn(text);
        }
    }
}
