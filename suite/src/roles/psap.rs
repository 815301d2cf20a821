//! The emergency centre, or the MGCF in front of one.

use std::net::SocketAddr;
use std::rc::Rc;

use super::{CallLeg, Endpoint, FlowResult, RunContext};
use crate::lab::Ims;
use crate::sip::MessageBuilder;
use crate::stack::{Session, unique};
use crate::trace::Role;

/// The PSAP's own number. The core must put an emergency number in its place.
const NUMBER: &str = "tel:+15555550190";

pub struct Psap {
    pub endpoint: Rc<Endpoint>,
    /// Where a call into the core goes.
    pub entry: SocketAddr,
}

fn identify(line: &CallLeg) {
    line.act(|session, _| Psap::identify(session));
}

impl Psap {
    /// Puts the PSAP's own number into all that it sends in this call.
    pub fn identify(session: &mut Session) {
        session.fields.push(("P-Asserted-Identity", format!("<{NUMBER}>")));
    }

    /// `None` where the lab has a PSAP of its own.
    pub fn open(context: &Rc<RunContext>, ims: &Ims) -> FlowResult<Option<Self>> {
        let Some(address) = context.lab.own_psap() else { return Ok(None) };
        let entry = ims.entry();
        Ok(Some(Self {
            endpoint: Endpoint::open(context, Role::Psap, address.socket(), entry, &context.lab.psap)?,
            entry,
        }))
    }

    /// A call of this case that has not been taken yet.
    pub fn next_call(&self) -> Option<FlowResult<CallLeg>> {
        Some(self.endpoint.next_call()?.inspect(identify))
    }

    /// Any call that has not been taken yet, for a PSAP that serves outside a case.
    pub fn any_call(&self) -> Option<FlowResult<CallLeg>> {
        Some(self.endpoint.next_call_if(|_| true)?.inspect(identify))
    }

    /// How often the core has checked by OPTIONS that this PSAP is alive.
    pub fn probes(&self) -> u64 {
        self.endpoint.driver.get().probes
    }

    /// A silent PSAP does not even send 100. It still answers OPTIONS, so that it is back in service sooner.
    pub fn set_silent(&self, silent: bool) {
        self.endpoint.driver.withhold(if silent {
            |message| message.transaction_method() != "OPTIONS"
        } else {
            |_| false
        });
    }

    /// A request outside any dialog.
    pub fn request(&self, method: &str, uri: &str) -> MessageBuilder {
        MessageBuilder::request(method, uri)
            .with("Max-Forwards", 70)
            .with("From", format!("<{NUMBER}>;tag={}", unique()))
            .with("To", format!("<{uri}>"))
            .with("Call-ID", unique())
            .with("CSeq", format!("1 {method}"))
            .with("Contact", format!("<sip:psap@{}>", self.endpoint.address))
            .with("P-Asserted-Identity", format!("<{NUMBER}>"))
    }

    /// Calls a caller back (RFC 7090).
    pub fn call_back(&self, uri: &str, edit: impl FnOnce(&mut MessageBuilder)) -> FlowResult<CallLeg> {
        let invite = self.request("INVITE", uri).with("Priority", "psap-callback").with("Supported", "100rel");
        CallLeg::call(&self.endpoint, invite, self.entry, |_| {}, edit)
    }
}
