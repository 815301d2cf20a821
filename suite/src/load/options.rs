//! What a load run is asked to do.

use std::time::Duration;

pub struct Options {
    /// Calls a second.
    pub rate: f64,
    pub calls: u64,
    pub identities: u32,
    pub is_registered: bool,
    /// How long each call lasts.
    pub hold: Duration,
    /// The percentage of calls that may fail.
    pub max_failures: f64,
    /// For the 99th percentile.
    pub max_setup: Option<Duration>,
    pub strict: bool,
}
