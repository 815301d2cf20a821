//! The reference handset's registrations (TS 24.229 5.1.1.2, 5.1.6.2 to 5.1.6.6).

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use super::fault::Fault;
use super::flow::Flow;
use super::phone::Phone;
use crate::ims::alternative_service::{ANONYMOUS_CALL, AlternativeService};
use crate::ims::{access, srvcc};
use crate::roles::{Abort, Endpoint, FlowResult, RunContext};
use crate::sip::{Message, MessageBuilder, Uri, sdp};
use crate::stack::{Impairment, Session, unique};
use crate::trace::Role;

impl Phone {
    pub(super) fn open(&self, pcscf: SocketAddr, is_emergency: bool) -> FlowResult<Rc<Flow>> {
        let address = SocketAddr::new(RunContext::address_towards(pcscf)?, 0);
        let endpoint = Endpoint::open(&self.context, Role::Ue, address, pcscf, &self.context.lab.ue)?;
        self.lossy.set(self.lossy.get().map(|seed| fastrand::Rng::with_seed(seed).u64(..)));
        endpoint.driver.set_impairment(self.lossy.get().map(Impairment::new));
        endpoint.set_deviation(self.fault.and_then(Fault::deviation));
        if self.has(Fault::NoAck) {
            endpoint.driver.withhold(|message| message.is("ACK"));
        }
        Ok(Rc::new(Flow {
            endpoint,
            pcscf,
            is_emergency,
            call_id: unique(),
            sequence: Cell::new(0),
            granted: RefCell::default(),
        }))
    }

    pub(super) fn instance(&self) -> String {
        let imei = self.context.lab.subscriber.imei;
        match self.fault {
            Some(Fault::WrongImei) => imei.sibling(1).instance_param(),
            Some(Fault::CheckDigit) => imei.instance_param().replace("-0>", "-4>"),
            Some(Fault::Svn) => imei.instance_param().replace("-0>", "-0;svn=07>"),
            _ => imei.instance_param(),
        }
    }

    async fn register(&self, flow: &Flow, with_credentials: bool, expires: u32) -> FlowResult<Arc<Message>> {
        let (lab, domain) = (&self.context.lab, &self.context.lab.domain);
        let identity =
            if self.has(Fault::WrongIdentity) { format!("sip:handset@{domain}") } else { lab.temporary_impu() };
        let contact = if self.has(Fault::SosOutside) && flow.is_emergency {
            format!("<sip:{}>;sos", flow.endpoint.address)
        } else {
            format!("<{}>", flow.address_uri())
        };
        let mut register = MessageBuilder::request("REGISTER", &format!("sip:{domain}"))
            .with("Max-Forwards", 70)
            .with("From", format!("<{identity}>;tag={}", unique()))
            .with("To", format!("<{identity}>"))
            .with("Call-ID", &flow.call_id)
            .with("CSeq", format!("{} REGISTER", flow.sequence.get() + 1))
            .with("Contact", format!("{contact}{};{};expires={expires}", self.instance(), srvcc::CS_TO_PS))
            .with("Supported", "path, gruu")
            .with(access::HEADER, self.access());
        if with_credentials {
            let fields =
                format!("username=\"{}\",realm=\"{domain}\",uri=\"sip:{domain}\",nonce=\"\",response=\"\"", lab.impi());
            register.add("Authorization", format!("Digest {fields}"));
        }
        let response = flow.endpoint.request(register, flow.pcscf).await?;
        flow.sequence.set(response.cseq().map_or(0, |(sequence, _)| sequence));
        if response.is_success() {
            flow.granted.replace(Some((response.clone(), Instant::now())));
        }
        Ok(response)
    }

    pub(super) async fn power_on(&self) -> FlowResult {
        if self.conditions.registered {
            let flow = self.open(self.conditions.pcscf, false)?;
            self.register(&flow, true, 600_000).await?;
            self.normal.replace(Some(flow).filter(|flow| flow.ok().is_some()));
        }
        Ok(())
    }

    /// The flow for an emergency call: registered, or unregistered if the network has advised that.
    pub(super) async fn register_for_emergency(self: &Rc<Self>, pcscf: SocketAddr) -> FlowResult<Rc<Flow>> {
        if let Some(kept) = self.emergency.borrow().clone().filter(|flow| flow.time_at(0.5) > Some(Instant::now())) {
            return Ok(kept);
        }
        let mut flow = self.open(pcscf, true)?;
        let mut response = self.register(&flow, true, 600_000).await?;
        // It has abandoned a challenge with no Security-Server, and starts again (TS 24.229 5.1.1.5.1).
        if response.status() == Some(401) && self.context.lab.signalling.ipsec {
            flow = self.open(pcscf, true)?;
            response = self.register(&flow, true, 600_000).await?;
        }
        if response.status() == Some(420) && !self.has(Fault::NoGiba) {
            response = self.register(&flow, false, 600_000).await?;
        }
        if !response.is_success() {
            let body = AlternativeService::of(&response).and_then(Result::ok);
            let may_call = body.is_some_and(|body| body.actions().any(|action| action == ANONYMOUS_CALL))
                && !self.has(Fault::NoFallback);
            return if may_call { self.open(flow.pcscf, false) } else { Err(Abort::Unexpected(response.summary())) };
        }
        if self.has(Fault::Subscribes) {
            let subscribe = self.standalone("SUBSCRIBE", &self.context.lab.temporary_impu()).with("Event", "reg");
            flow.endpoint.request(subscribe.with("Contact", format!("<{}>", flow.address_uri())), flow.pcscf).await?;
        }
        if !self.has(Fault::NoVoicePort)
            && let Some(sti_rsr) = srvcc::sti_rsr(&response)
            && Uri::parse(sti_rsr).is_ok()
        {
            let mut message = self.standalone("MESSAGE", sti_rsr);
            message.set_body(sdp::MEDIA_TYPE, flow.endpoint.voice()?.0.offer());
            flow.endpoint.request(message, flow.pcscf).await?;
        }
        self.emergency.replace(Some(flow.clone()));
        self.spawn(self.clone().refresh(flow.clone()));
        Ok(flow)
    }

    async fn refresh(self: Rc<Self>, flow: Rc<Flow>) -> FlowResult {
        if self.has(Fault::NeverRefreshes) {
            return Ok(());
        }
        while let Some(due) = flow.time_at(0.5) {
            tokio::time::sleep_until(due.into()).await;
            let is_in_call = self.line.borrow().as_ref().is_some_and(|line| !line.read(Session::is_over));
            if !is_in_call && !self.has(Fault::AlwaysRefreshes) {
                break;
            }
            let response = self.register(&flow, true, 600_000).await?;
            if !response.is_success() {
                break;
            }
        }
        Ok(())
    }

    fn standalone(&self, method: &str, uri: &str) -> MessageBuilder {
        MessageBuilder::request(method, uri)
            .with("Max-Forwards", 70)
            .with("From", format!("<{}>;tag={}", self.context.lab.temporary_impu(), unique()))
            .with("To", format!("<{uri}>"))
            .with("Call-ID", unique())
            .with("CSeq", format!("1 {method}"))
    }

    pub(super) async fn after_call(&self, flow: &Flow) -> FlowResult {
        if self.has(Fault::Deregisters) && flow.is_emergency {
            self.register(flow, true, 0).await?;
        }
        Ok(())
    }
}
