//! What a load has measured.

use std::collections::BTreeMap;

use serde::Serialize;

/// In milliseconds.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Percentiles {
    pub median: f64,
    pub p95: f64,
    pub p99: f64,
}

impl std::fmt::Display for Percentiles {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "median {:.1} ms, 95% {:.1} ms, 99% {:.1} ms", self.median, self.p95, self.p99)
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Figures {
    pub calls: u64,
    pub failed: u64,
    /// How many calls have a finding of each rule.
    pub by_rule: BTreeMap<&'static str, u64>,
    /// From the INVITE to its 2xx.
    pub setup_ms: Percentiles,
    /// The set-up times of each stretch of the run, with the second at which it begins.
    pub over_time: Vec<(f64, Percentiles)>,
}
