//! Ending the calls that are still up.

use std::rc::Rc;
use std::time::Duration;

use crate::roles::{Endpoint, RunContext};
use crate::stack::UserAgent;

/// How long the end of a case waits for its calls and registrations to go.
pub const CLEAN_UP: Duration = Duration::from_secs(2);

/// Ends each session of these endpoints, and waits up to `limit` for the other side to agree.
pub async fn end_sessions(context: &RunContext, endpoints: &[Rc<Endpoint>], limit: Duration) {
    for endpoint in endpoints {
        endpoint.driver.act(UserAgent::end_all);
    }
    let are_idle = || endpoints.iter().all(|endpoint| endpoint.driver.get().is_idle()).then_some(());
    context.recorder.within(limit, are_idle).await;
}
