//! The testbed for whichever target a lab has.

use super::{CoreTestbed, HandsetTestbed};
use crate::lab::Lab;
use crate::roles::{Abort, FlowResult, RunContext};
use crate::trace::Trace;
use crate::verdict::Confidence;

pub enum Testbed {
    Core(CoreTestbed),
    Handset(HandsetTestbed),
}

impl Testbed {
    pub fn open(lab: &Lab) -> FlowResult<Self> {
        match (&lab.ims, &lab.device) {
            (Some(ims), _) => CoreTestbed::open(lab, ims).map(Self::Core),
            (_, Some(device)) => HandsetTestbed::open(lab, device).map(Self::Handset),
            (None, None) => Err(Abort::StopRun("the lab has no target".to_owned())),
        }
    }

    pub fn context(&self) -> &RunContext {
        match self {
            Self::Core(testbed) => &testbed.context,
            Self::Handset(testbed) => &testbed.context,
        }
    }

    /// Decides whether the way in which a flow ended is the lab's fault, and whether it stops the run.
    pub async fn explain(&self, end: FlowResult, trace: &Trace) -> FlowResult {
        match self {
            Self::Core(testbed) => testbed.stop_if_lost(end, trace).await,
            Self::Handset(testbed) => testbed.explain(end, trace),
        }
    }

    /// What casts doubt on the lab, as far as the testbed knows.
    pub fn confidence(&self) -> Confidence {
        match self {
            Self::Core(testbed) => testbed.confidence(),
            Self::Handset(testbed) => testbed.confidence(),
        }
    }

    /// Ends whatever the case has started.
    pub async fn clean_up(&self) {
        match self {
            Self::Core(testbed) => testbed.clean_up().await,
            Self::Handset(testbed) => testbed.clean_up().await,
        }
    }
}
