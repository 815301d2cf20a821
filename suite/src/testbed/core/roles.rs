//! The roles around a core: opening them, and cleaning up after a case.

use crate::verdict::Confidence;
use std::cell::{Cell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::rc::Rc;

use crate::lab::{Ims, Lab, UeKind};
use crate::roles::{Abort, Endpoint, FlowResult, Msc, Psap, RunContext, Ue};
use crate::stack::UserAgent;
use crate::testbed::clean_up::{CLEAN_UP, end_sessions};
use crate::trace::Role;
use std::time::Duration;

/// How many UEs of earlier cases stay up, to answer what comes late.
const LINGERING: usize = 16;

pub struct CoreTestbed {
    pub context: Rc<RunContext>,
    pub(super) psap: Option<Psap>,
    msc: Option<Msc>,
    pub(super) ues: RefCell<VecDeque<Rc<Ue>>>,
    /// The latest UE on each subscriber's emergency contact.
    pub(super) usual_ues: RefCell<HashMap<u32, Rc<Ue>>>,
    pub(super) latest_kind: Cell<UeKind>,
    /// A call is under way that is to show that the core routes to our PSAP.
    pub(super) is_finding_route: Cell<bool>,
    /// Such a call has arrived in this run.
    pub(super) has_had_route: Cell<bool>,
    /// Our PSAP has been silent or has refused a call, so the core may have taken it out of service.
    has_failed_a_call: Cell<bool>,
    /// This case has placed a call, so the lab's `pause` comes before its next.
    pub(super) has_called: Cell<bool>,
    /// The core has begun to answer every request with 403.
    pub(super) is_shut_out: Cell<bool>,
    /// Why there is no emergency registration to be had.
    pub(super) refusal: RefCell<Option<String>>,
}

impl CoreTestbed {
    pub fn open(lab: &Lab, ims: &Ims) -> FlowResult<Self> {
        let context = RunContext::new(lab.clone(), Role::Core);
        Ok(Self {
            psap: Psap::open(&context, ims)?,
            msc: Msc::open(&context, ims)?,
            context,
            ues: RefCell::default(),
            usual_ues: RefCell::default(),
            latest_kind: Cell::new(UeKind::Normal),
            is_finding_route: Cell::new(false),
            has_had_route: Cell::new(false),
            has_failed_a_call: Cell::new(false),
            has_called: Cell::new(false),
            is_shut_out: Cell::new(false),
            refusal: RefCell::default(),
        })
    }

    pub fn lab(&self) -> &Lab {
        &self.context.lab
    }

    pub fn psap(&self) -> FlowResult<&Psap> {
        self.psap
            .as_ref()
            .ok_or_else(|| Abort::NotApplicable("imsos does not play the PSAP (`external_psap`)".to_owned()))
    }

    pub fn msc(&self) -> FlowResult<&Msc> {
        self.msc.as_ref().ok_or_else(|| Abort::NotApplicable("there is no `e_stn_sr` under [ims]".to_owned()))
    }

    /// The core may take a PSAP out of service that has failed a call, so the next case checks for that first.
    pub fn note_failed_call(&self) {
        self.has_failed_a_call.set(true);
    }

    /// From now on in this case, our PSAP does not even send 100.
    pub fn silence_psap(&self) -> FlowResult {
        self.note_failed_call();
        self.psap().map(|psap| psap.set_silent(true))
    }

    pub fn caller_endpoints(&self) -> Vec<Rc<Endpoint>> {
        let mut endpoints = Vec::from_iter(self.ues.borrow().iter().map(|ue| ue.endpoint.clone()));
        endpoints.extend(self.msc.as_ref().map(|msc| msc.endpoint.clone()));
        endpoints
    }

    /// The endpoints of all roles.
    pub fn endpoints(&self) -> Vec<Rc<Endpoint>> {
        let mut endpoints = self.caller_endpoints();
        endpoints.extend(self.psap.iter().flat_map(Psap::endpoints).cloned());
        endpoints
    }

    /// Hangs up all calls. Each side has `limit` for that.
    pub async fn end_calls(&self, limit: Duration) {
        if let Some(psap) = &self.psap {
            psap.set_silent(false);
        }
        // The callers go first. A call that the PSAP refused might be sent on to another centre.
        end_sessions(&self.context, &self.caller_endpoints(), limit).await;
        if let Some(psap) = &self.psap {
            end_sessions(&self.context, &Vec::from_iter(psap.endpoints().cloned()), limit).await;
        }
    }

    pub async fn end_registrations(&self) {
        let registered: Vec<_> = self.ues.borrow().iter().filter(|ue| ue.must_deregister()).cloned().collect();
        for ue in registered {
            // Whether the core lets go is not what any case is about.
            let _ = tokio::time::timeout(CLEAN_UP, ue.deregister()).await;
        }
    }

    pub async fn end_calls_and_registrations(&self) {
        self.end_calls(CLEAN_UP).await;
        self.end_registrations().await;
    }
}

impl CoreTestbed {
    /// Makes sure that the core still routes to our PSAP, if an earlier case has made that fail.
    pub async fn begin_case(&self, places_calls: bool) -> FlowResult {
        self.has_called.set(false);
        if places_calls && self.has_failed_a_call.take() {
            // All that counts is that this call arrives. The cases show what else is wrong with a call.
            let end = self.reach_psap("after a case in which the PSAP failed, no call reaches it any more").await;
            if self.is_finding_route.get() {
                return end;
            }
            self.end_calls_and_registrations().await;
            self.context.recorder.restart();
        }
        Ok(())
    }

    /// Whether the core has refused an emergency registration that it may be expected to serve.
    pub fn was_refused_registration(&self) -> bool {
        self.refusal.borrow().is_some()
    }

    /// Until a call has arrived, wrong routing is as likely the lab's doing as the core's. So is flood protection.
    pub fn confidence(&self) -> Confidence {
        Confidence {
            is_route_in_doubt: self.is_finding_route.get(),
            is_shut_out: self.is_shut_out.get(),
            ..Confidence::default()
        }
    }

    /// Ends whatever the case has started.
    pub async fn clean_up(&self) {
        self.end_calls_and_registrations().await;
        let usual = Vec::from_iter(self.usual_ues.borrow().values().map(|ue| ue.endpoint.clone()));
        let servers = self.psap.iter().flat_map(Psap::endpoints).chain(self.msc.iter().map(|msc| &msc.endpoint));
        for endpoint in servers.chain(&usual) {
            endpoint.driver.act(UserAgent::forget_ended);
        }
        let mut ues = self.ues.borrow_mut();
        let surplus = ues.len().saturating_sub(LINGERING);
        ues.drain(..surplus);
    }

    /// Forgets all UEs, sessions and transactions, and sends nothing more for them.
    pub fn reset(&self) {
        for endpoint in self.endpoints() {
            endpoint.driver.act(UserAgent::reset);
        }
        self.ues.borrow_mut().clear();
    }
}
