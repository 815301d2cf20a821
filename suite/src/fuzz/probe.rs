//! The lab's `probe` hook, by which it reports what SIP does not show: a restart, a core file or an alarm.

use std::time::Instant;

use crate::lab::Lab;
use crate::roles::{Abort, FlowResult, hook};

/// What the hook has said if it failed. An error means that it could not tell.
pub async fn run(lab: &Lab) -> FlowResult<Option<String>> {
    let Some(probe) = &lab.fuzz.probe else { return Ok(None) };
    let finished = hook::ask(&lab.folder, lab.fuzz.recovery, "probe", probe).await;
    finished.map_err(|abort| Abort::StopRun(abort.reason().to_owned()))
}

/// Tells new trouble from old, such as a core file that is still there.
pub struct Reports {
    /// What the latest run has said, if it failed.
    pub standing: Option<String>,
    /// When the latest run began that had no news.
    pub quiet_at: Instant,
}

impl Reports {
    pub fn new() -> Self {
        Self { standing: None, quiet_at: Instant::now() }
    }

    /// Takes the result of a run, and returns it if it is news.
    pub fn note(&mut self, began: Instant, report: Option<String>) -> Option<String> {
        let news = report.clone().filter(|_| report != self.standing);
        self.standing = report;
        if news.is_none() {
            self.quiet_at = began;
        }
        news
    }
}
