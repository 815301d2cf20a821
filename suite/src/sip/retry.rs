//! The responses that only ask for their request to be sent again.

use std::time::Duration;

use super::Message;
use super::grammar::number;

/// The longest Retry-After that a role waits out.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(60);
/// How often a role sends one request again after being told to wait.
pub const MAX_POSTPONEMENTS: usize = 3;

impl Message {
    /// How long a failure asks its sender to wait before the request goes again, if that is at most a minute
    /// (RFC 3261 21.5.1, 21.5.4). A UE waits after any failure of a REGISTER that says so (TS 24.229 5.1.1.2.1).
    pub fn retry_after(&self) -> Option<Duration> {
        let is_passing = match self.status()? {
            500 | 503 => true,
            403 | 420 | 501 => false,
            status => status >= 400 && self.transaction_method() == "REGISTER",
        };
        if !is_passing {
            return None;
        }
        let value = self.header("Retry-After")?;
        let seconds = number(value.split(|c: char| !c.is_ascii_digit()).next()?)?;
        Some(Duration::from_secs(seconds)).filter(|time| *time <= MAX_RETRY_AFTER)
    }

    /// Whether this response says that the server has too much to do.
    pub fn is_overload(&self) -> bool {
        matches!(self.status(), Some(429 | 503))
    }

    /// Whether this response asks for its request again at a later time.
    pub fn is_postponement(&self) -> bool {
        self.status() == Some(491) || self.retry_after().is_some()
    }

    /// Whether this response only asks for its request again: with credentials, with a longer interval, or later.
    pub fn is_retried(&self) -> bool {
        matches!(self.status(), Some(401 | 407 | 422 | 423)) || self.is_postponement()
    }
}
