//! The roles around a handset, and what a run has learnt of it.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use tokio::task::AbortHandle;

use crate::ims::conditions::Conditions;
use crate::lab::{Device, Lab};
use crate::roles::{Abort, Admission, Endpoint, FlowResult, Handset, Network, RunContext};
use crate::sip::MessageBuilder;
use crate::stack::{UserAgent, unique};
use crate::testbed::clean_up::{CLEAN_UP, end_sessions};
use crate::trace::{Change, EventKind, Role};

/// The `dial` hook runs beside the case: it may last as long as the call.
pub(super) struct Dialling {
    pub task: AbortHandle,
    pub result: Rc<RefCell<Option<FlowResult>>>,
}

impl Drop for Dialling {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Conditions that the bench has set up.
pub(super) struct Standing {
    pub asked: Conditions,
    pub real: Conditions,
    /// The case that was played last has left the handset as a next one may find it.
    pub is_undisturbed: bool,
}

pub struct HandsetTestbed {
    pub context: Rc<RunContext>,
    pub network: Network,
    pub(super) handset: Rc<Handset>,
    /// Each dialling of this case, the latest last.
    pub(super) diallings: RefCell<Vec<Dialling>>,
    /// The conditions that the bench has set up last.
    pub(super) standing: RefCell<Option<Box<Standing>>>,
    /// The handset has kept its normal registration through `prepare`, so a new one is not waited for long.
    pub(super) keeps_registration: Cell<bool>,
    /// A call of this run has arrived, so the handset is on the lab's network.
    pub(super) has_called: Cell<bool>,
    /// The handset may be in a call that has not been seen to end.
    pub(super) may_be_calling: Cell<bool>,
    /// The longest that a call of this run has taken to arrive, from the end of its dialling.
    pub(super) slowest_call: Cell<Duration>,
    /// The `hang_up` hook has left a call up, as Android's leaves an emergency call.
    pub(super) ignores_hang_up: Cell<bool>,
    /// RTP or RTCP has come in this run, so the bench has a path for it.
    pub(super) has_media_path: Cell<bool>,
}

impl HandsetTestbed {
    pub fn open(lab: &Lab, device: &Device) -> FlowResult<Self> {
        let context = RunContext::new(lab.clone(), Role::Ue);
        let network = Network::open(&context, &Vec::from_iter(lab.listen.pcscfs()))?;

        Ok(Self {
            context,
            network,
            handset: Rc::new(Handset::new(lab, device)),
            diallings: RefCell::default(),
            standing: RefCell::default(),
            keeps_registration: Cell::default(),
            has_called: Cell::default(),
            may_be_calling: Cell::default(),
            slowest_call: Cell::default(),
            ignores_hang_up: Cell::default(),
            has_media_path: Cell::default(),
        })
    }

    pub fn device(&self) -> &Device {
        &self.handset.device
    }

    pub fn admit(&self, admission: Admission) {
        self.network.registrar.borrow_mut().admission = admission;
    }

    pub async fn change(&self, change: Change) -> FlowResult {
        self.context.recorder.note(EventKind::Changing(change));
        self.handset.change(change).await?;
        self.context.recorder.note(EventKind::Changed(change));
        Ok(())
    }

    /// A request outside any dialog, with the P-CSCF that sends it and the handset's address. Both are those of the
    /// handset's latest request.
    pub fn request_to_handset(
        &self,
        method: &str,
        uri: &str,
    ) -> FlowResult<(Rc<Endpoint>, MessageBuilder, SocketAddr)> {
        let latest = self.context.recorder.read(|trace| {
            trace.entries.iter().rfind(|entry| entry.from == Role::Ue && entry.message.method().is_some()).cloned()
        });
        let latest = latest
            .ok_or_else(|| Abort::Unexpected("the handset has sent nothing, so its address is not known".to_owned()))?;
        // A protected port is no endpoint's own, so it may take an earlier request to show which one the handset uses.
        let used = self.context.recorder.read(|trace| {
            let mut sent =
                trace.entries.iter().rev().filter(|entry| entry.from == Role::Ue && entry.message.method().is_some());
            sent.find_map(|entry| {
                self.network.endpoints.iter().find(|own| own.driver.local().port() == entry.destination.port())
            })
        });
        let endpoint = used.unwrap_or(&self.network.endpoints[0]);
        let request = MessageBuilder::request(method, uri)
            .with("Max-Forwards", 70)
            .with("From", format!("<sip:pcscf@{}>;tag={}", self.context.lab.domain, unique()))
            .with("To", format!("<{uri}>"))
            .with("Call-ID", unique())
            .with("CSeq", format!("1 {method}"));
        Ok((endpoint.clone(), request, latest.source))
    }

    /// Asks what has been tried in the CS domain, and returns how often. `None` where the lab cannot tell.
    pub async fn check_cs(&self) -> FlowResult<Option<usize>> {
        let Some(attempts) = self.handset.cs_attempts().await? else { return Ok(None) };
        let count = attempts.len();
        self.context.recorder.note(EventKind::CsAttempts(attempts));
        Ok(Some(count))
    }

    /// How many registrations of this kind have been granted in this case.
    pub fn grants(&self, emergency: bool) -> usize {
        self.context.recorder.read(|trace| trace.grants(emergency).count())
    }

    pub async fn clean_up(&self) {
        end_sessions(&self.context, &self.network.endpoints, CLEAN_UP.min(self.context.lab.timers.wait)).await;
        self.note_media_path();
        if !self.diallings.take().is_empty() && self.may_be_calling.take() {
            self.handset.stop_calling().await;
        }
        self.network.for_each_agent(UserAgent::end_all);
        self.network.for_each_agent(UserAgent::forget_ended);
        self.network.revive();
        self.network.uses_preconditions.set(self.context.lab.radio.preconditions);
        let mut registrar = self.network.registrar.borrow_mut();
        registrar.admission = Admission::Grant;
        registrar.has_refused = false;
    }
}
