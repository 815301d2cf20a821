//! The emergency centres, or the MGCFs in front of them.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use super::{CallLeg, Endpoint, FlowResult, RunContext};
use crate::lab::Ims;
use crate::sip::{Message, MessageBuilder};
use crate::stack::{Session, unique};
use crate::trace::{Role, Trace};

/// The PSAP's own number. The core must put an emergency number in its place.
const NUMBER: &str = "tel:+15555550190";

pub struct Psap {
    /// At `psap` under `[listen]`.
    pub endpoint: Rc<Endpoint>,
    /// At the further addresses under `[centres]`.
    others: Vec<Rc<Endpoint>>,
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
        let (lab, entry) = (&context.lab, ims.entry());
        if lab.own_psap().is_none() {
            return Ok(None);
        }
        let mut addresses = lab.psap_addresses();
        let endpoint = Endpoint::open(context, Role::Psap, addresses[0], entry, &lab.psap)?;
        let settings = lab.psap.for_another_address();
        let open = |address| Endpoint::open(context, Role::Psap, address, entry, &settings);
        let mut others = addresses[1..].iter().copied().map(open).collect::<FlowResult<Vec<_>>>()?;
        for address in lab.centres.hosts_in_uris() {
            if !addresses.contains(&address) && lab.guard().allows(address.ip()) {
                addresses.push(address);
                // If it cannot be opened, it is a border's, which passes the call on to one of the others.
                others.extend(open(address).ok());
            }
        }
        Ok(Some(Self { endpoint, others, entry }))
    }

    /// One for each address, with `psap` under `[listen]` first.
    pub fn endpoints(&self) -> impl Iterator<Item = &Rc<Endpoint>> {
        [&self.endpoint].into_iter().chain(&self.others)
    }

    fn next_call_if(&self, fits: impl Fn(&Arc<Message>) -> bool) -> Option<FlowResult<CallLeg>> {
        Some(self.endpoints().find_map(|endpoint| endpoint.next_call_if(&fits))?.inspect(identify))
    }

    /// An INVITE that has not been taken yet, and that `caller` may have caused. One that the core has forked off an
    /// earlier call has come before the caller's, or has the Call-ID of that other call.
    pub fn next_call(&self, caller: &CallLeg) -> Option<FlowResult<CallLeg>> {
        let sent = caller.invite();
        let is_callers = |trace: &Trace, invite: &Arc<Message>| {
            let start = trace.entries.iter().position(|entry| entry.message.call_id() == sent.call_id());
            let (before, since) = trace.entries.split_at(start.unwrap_or(0));
            since.iter().any(|entry| Arc::ptr_eq(&entry.message, invite))
                && !before.iter().any(|entry| entry.message.call_id() == invite.call_id())
        };
        self.next_call_if(|invite| self.endpoint.context.recorder.read(|trace| is_callers(trace, invite)))
    }

    /// Any call that has not been taken yet, for a PSAP that serves outside a case.
    pub fn any_call(&self) -> Option<FlowResult<CallLeg>> {
        self.next_call_if(|_| true)
    }

    /// How often the core has checked by OPTIONS that a centre is alive.
    pub fn probes(&self) -> u64 {
        self.endpoints().map(|endpoint| endpoint.driver.get().probes).sum()
    }

    /// A silent PSAP does not even send 100. It still answers OPTIONS, so that it is back in service sooner.
    pub fn set_silent(&self, silent: bool) {
        for endpoint in self.endpoints() {
            endpoint.driver.withhold(if silent {
                |message| message.transaction_method() != "OPTIONS"
            } else {
                |_| false
            });
        }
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
