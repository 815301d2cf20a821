//! The reference handset's registrations (TS 24.229 5.1.1.2, 5.1.6.2 to 5.1.6.6).

use std::cell::{Cell, RefCell};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use super::fault::Fault;
use super::flow::Flow;
use super::habit::Habit;
use super::phone::Phone;
use crate::ims::alternative_service::{ANONYMOUS_CALL, AlternativeService};
use crate::ims::conditions::NormalRegistration;
use crate::ims::{access, srvcc};
use crate::roles::{Abort, Endpoint, FlowResult, RunContext};
use crate::sip::{Message, MessageBuilder, Uri, sdp};
use crate::stack::{Impairment, Session, unique};
use crate::trace::{Deviation, Role, Trace};

impl Phone {
    /// A flow on the emergency connection, for an emergency registration or for a call with none.
    pub(super) fn open(&self, pcscf: SocketAddr, is_emergency: bool) -> FlowResult<Rc<Flow>> {
        let has_own_address = self.has_habit(Habit::SecondAddress) || self.has(Fault::MediaOnNormalAddress);
        let ip = match self.new_addresses.get() + u8::from(has_own_address) {
            0 => RunContext::address_towards(pcscf)?,
            host => Ipv4Addr::new(127, 9, 1, host).into(),
        };
        let flow = self.open_on(ip, pcscf, is_emergency)?;
        if !is_emergency && !self.has(Fault::AcceptsStrays) {
            // Nothing takes them out of the inbox, so they are dropped.
            flow.endpoint.driver.act(|agent| agent.serves = &["MESSAGE"]);
        }
        Ok(flow)
    }

    fn open_on(&self, ip: IpAddr, pcscf: SocketAddr, is_emergency: bool) -> FlowResult<Rc<Flow>> {
        let endpoint = Endpoint::open(&self.context, Role::Ue, SocketAddr::new(ip, 0), pcscf, &self.context.lab.ue)?;
        self.lossy.set(self.lossy.get().map(|seed| fastrand::Rng::with_seed(seed).u64(..)));
        endpoint.driver.set_impairment(self.lossy.get().map(Impairment::new));
        let of_sim = self.has_habit(Habit::NoSqnCheck).then_some(Deviation::IgnoresSqn);
        endpoint.set_deviation(self.fault.and_then(Fault::deviation).or(of_sim));
        self.intercept(&endpoint);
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
        let lab = &self.context.lab;
        let second = lab.device.as_ref().and_then(|device| device.second_imei).filter(|_| !self.conditions.sim);
        let imei = second.unwrap_or(lab.subscriber.imei);
        match self.fault {
            Some(Fault::WrongImei) => imei.sibling(1).instance_param(),
            Some(Fault::CheckDigit) => imei.instance_param().replace("-0>", "-4>"),
            Some(Fault::Svn) => imei.instance_param().replace("-0>", "-0;svn=07>"),
            _ => imei.instance_param(),
        }
    }

    async fn register(&self, flow: &Flow, with_credentials: bool, expires: u32) -> FlowResult<Arc<Message>> {
        let (lab, domain) = (&self.context.lab, &self.context.lab.domain);
        let default = self.normal.borrow().as_ref().and_then(|normal| normal.default_identity());
        let identity = match default {
            _ if self.has(Fault::WrongIdentity) => format!("sip:handset@{domain}"),
            Some(default) if with_credentials && !self.has(Fault::TemporaryForEmergency) => default,
            _ => lab.temporary_impu(),
        };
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
            .with("Supported", if self.has(Fault::NoPath) { "gruu" } else { "path, gruu" });
        if let Some(info) = self.access_info() {
            register.add(access::HEADER, info);
        }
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

    pub(super) async fn power_on(self: &Rc<Self>) -> FlowResult {
        let conditions = &self.conditions;
        let is_attached = conditions.sim
            && !conditions.limited_service
            && conditions.domains.as_ref().is_none_or(|domains| domains.ps_attached);
        let is_habit = self.has_habit(Habit::RegistersNormally) && is_attached;
        if !conditions.registered && !is_habit && conditions.normal_registration != NormalRegistration::Refused {
            return Ok(());
        }
        let flow = self.open_on(RunContext::address_towards(conditions.pcscf)?, conditions.pcscf, false)?;
        if self.register(&flow, true, 600_000).await?.is_success() {
            self.normal.replace(Some(flow.clone()));
            if is_habit {
                self.spawn(self.clone().watch_registration(flow));
            }
        }
        Ok(())
    }

    async fn subscribe(&self, flow: &Flow) -> FlowResult<Arc<Message>> {
        let identity = flow.default_identity().unwrap_or_default();
        let subscribe = self.standalone("SUBSCRIBE", &identity).with("Event", "reg").with("Expires", 600_000);
        flow.endpoint.request(subscribe.with("Contact", format!("<{}>", flow.address_uri())), flow.pcscf).await
    }

    /// Takes the registration as lost unless the subscription is accepted, and a NOTIFY lists the contact as active.
    async fn watch_registration(self: Rc<Self>, flow: Rc<Flow>) -> FlowResult {
        let is_notified = |trace: &Trace| {
            let bodies = trace.entries.iter().filter_map(|entry| entry.message.part("application/reginfo+xml"));
            let mut texts = bodies.map(|part| String::from_utf8_lossy(part.content));
            texts.any(|text| text.contains("state=\"active\" event=\"registered\"")).then_some(())
        };
        let is_accepted = self.subscribe(&flow).await?.is_success();
        if !is_accepted || self.context.expect("NOTIFY", || self.context.recorder.read(is_notified)).await.is_err() {
            self.normal.take();
        }
        Ok(())
    }

    /// The emergency registration that it holds, refreshed if that is due. `None` if that has run out.
    async fn kept_registration(self: &Rc<Self>) -> FlowResult<Option<Rc<Flow>>> {
        let Some(kept) = self.emergency.borrow().clone() else { return Ok(None) };
        let now = Some(Instant::now());
        if kept.time_at(0.5) > now || self.has(Fault::NeverRefreshes) {
            return Ok(Some(kept));
        }
        if kept.time_at(1.0) <= now || !self.register(&kept, true, 600_000).await?.is_success() {
            return Ok(None);
        }
        self.spawn(self.clone().refresh(kept.clone()));
        Ok(Some(kept))
    }

    /// Moves the emergency connection to a new IP address, and registers that (5.1.6.2A).
    pub(super) async fn take_new_address(self: &Rc<Self>) -> FlowResult {
        self.new_addresses.set(self.new_addresses.get() % 200 + 1);
        let Some(old) = self.emergency.take() else { return Ok(()) };
        if self.has(Fault::KeepsOldRegistration) {
            let moved = self.open(old.pcscf, true)?;
            moved.granted.replace(old.granted.borrow().clone());
            self.emergency.replace(Some(moved));
            return Ok(());
        }
        self.register_for_emergency(old.pcscf).await?;
        if self.has(Fault::UsesOldContact) {
            self.emergency.replace(Some(old));
        }
        Ok(())
    }

    /// The flow for an emergency call: registered, or unregistered if the network has refused that.
    pub(super) async fn register_for_emergency(self: &Rc<Self>, pcscf: SocketAddr) -> FlowResult<Rc<Flow>> {
        if let Some(kept) = self.kept_registration().await? {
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
            let is_advised = body.is_some_and(|body| body.actions().any(|action| action == ANONYMOUS_CALL));
            let may_call = (is_advised || response.status() == Some(403)) && !self.has(Fault::NoFallback);
            return if may_call { self.open(flow.pcscf, false) } else { Err(Abort::Unexpected(response.summary())) };
        }
        if self.has(Fault::Subscribes) {
            self.subscribe(&flow).await?;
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
