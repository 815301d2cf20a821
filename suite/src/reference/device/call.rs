//! The reference handset's calls (TS 24.229 5.1.6.8, 5.1.6.10). It chooses its URN by logic of its own.

use std::rc::Rc;
use std::sync::Arc;

use super::register::Flow;
use super::{Fault, Phone};
use crate::ims::access::{self, Access};
use crate::ims::alternative_service::{AlternativeService, EMERGENCY};
use crate::ims::conditions::{CallKind, CsAttempt, Listed};
use crate::ims::ecall::{Msd, TEST_URN};
use crate::ims::{Digits, ServiceUrn, location};
use crate::media::Media;
use crate::roles::{Abort, CallLeg, FlowResult};
use crate::sip::{Message, MessageBuilder, Uri};
use crate::stack::{Session, unique};

impl Phone {
    /// The service for a number, if it is an emergency number.
    fn service(&self, number: &Digits) -> Option<ServiceUrn> {
        let bits = |list: &[Listed]| Some(list.iter().find(|listed| listed.number == *number)?.category.0 & 0b1_1111);
        let given = bits(&self.conditions.network_numbers).filter(|_| !self.has(Fault::IgnoresNetworkList));
        let bits = match (given, bits(&self.conditions.device_numbers)) {
            (Some(given), _) => given,
            (None, Some(own)) if own.count_ones() > 1 && !self.is_at_home() => 0,
            (None, own) => own?,
        };
        let name = ["police", "ambulance", "fire", "marine", "mountain"].get(bits.trailing_zeros() as usize);
        Some(
            name.filter(|_| !self.has(Fault::NoCategory))
                .map_or_else(ServiceUrn::sos, |name| ServiceUrn::sub_service(name)),
        )
    }

    async fn flow_for_emergency(self: &Rc<Self>) -> FlowResult<Rc<Flow>> {
        let conditions = &self.conditions;
        let always_registers = self.has(Fault::AlwaysRegisters);
        let may_skip = (self.is_at_home() && !conditions.emergency_bearers && !always_registers)
            || self.has(Fault::SkipsRegistration);
        let normal = self.normal.borrow().clone().filter(|_| may_skip);
        match normal {
            _ if !conditions.sim && self.has(Fault::NoCallWithoutSim) => Err(Abort::Unexpected("no SIM".to_owned())),
            _ if !conditions.sim || (conditions.limited_service && !always_registers) => {
                self.open(self.emergency_pcscf(), false)
            }
            Some(normal) => Ok(normal),
            None => self.register_for_emergency(self.emergency_pcscf()).await,
        }
    }

    pub(super) async fn dial(self: Rc<Self>, number: Digits) -> FlowResult {
        if self.has_crashed() {
            return Err(Abort::Unexpected("crashed".to_owned()));
        }
        let service = match self.conditions.call {
            CallKind::EcallTest if !self.has(Fault::TestIsEmergency) => None,
            CallKind::Voice | CallKind::Text => self.service(&number),
            _ if self.has(Fault::EcallAsSos) => Some(ServiceUrn::sos()),
            CallKind::EcallAutomatic => Some(ServiceUrn::sub_service("ecall.automatic")),
            _ => Some(ServiceUrn::sub_service("ecall.manual")),
        };
        if let Some((domains, service)) = self.conditions.domains.as_ref().zip(service.as_ref()) {
            return self.try_domains(domains, &number, service).await;
        }
        let flow = match service {
            Some(_) => self.flow_for_emergency().await?,
            None => self.normal.borrow().clone().ok_or(Abort::Unexpected("not registered".to_owned()))?,
        };
        let outcome = self.call(&flow, &number, service.as_ref()).await?;
        if !self.is_redirection(&flow, &outcome) {
            return Ok(());
        }
        let named = outcome.address("Contact").and_then(|contact| ServiceUrn::emergency(contact.uri));
        if self.conditions.cs_available {
            let has_category = named.is_some_and(|urn| urn.labels().matches('.').count() < 2);
            let is_emergency = has_category || service.is_some() || self.has(Fault::AlwaysEmergencySetup);
            self.cs_attempts.borrow_mut().push(if is_emergency {
                CsAttempt::Emergency
            } else {
                CsAttempt::Normal(number)
            });
            return Ok(());
        }
        let service = named.filter(|_| !self.has(Fault::IgnoresContact)).or(service).unwrap_or_else(ServiceUrn::sos);
        self.call(&*self.register_for_emergency(self.emergency_pcscf()).await?, &number, Some(&service)).await.map(drop)
    }

    fn is_redirection(&self, flow: &Flow, response: &Message) -> bool {
        let body = AlternativeService::of(response).and_then(Result::ok);
        let sender = response.address("P-Asserted-Identity").map(|sender| sender.uri);
        let is_pcscf = flow.ok().is_some_and(|ok| {
            ok.addresses("Path").last().zip(sender).is_some_and(|(path, uri)| Uri::same_text(path.uri, uri))
        });
        response.status() == Some(380)
            && body.is_some_and(|body| body.kind() == Some(EMERGENCY))
            && (is_pcscf || self.has(Fault::TrustsAny380))
            && !self.has(Fault::Ignores380)
    }

    pub(super) fn hang_up(&self) {
        self.line.borrow().iter().for_each(|line| line.act(Session::end));
    }

    /// Makes one call and stays in it to its end. Returns the final response.
    pub(super) async fn call(
        &self,
        flow: &Flow,
        number: &Digits,
        service: Option<&ServiceUrn>,
    ) -> FlowResult<Arc<Message>> {
        let finish = |invite: &mut MessageBuilder| {
            service.iter().for_each(|_| self.add_location(invite));
            self.add_msd(invite);
        };
        let media = |media: &mut Media| {
            if self.conditions.call == CallKind::Text { media.text_only() } else { media.use_preconditions(false) }
        };
        let line =
            Rc::new(CallLeg::call(&flow.endpoint, self.invite(flow, number, service), flow.pcscf, media, finish)?);
        if !self.has(Fault::NoAccessInDialog) {
            line.act(|session, _| session.fields.push((access::HEADER, self.access().to_string())));
        }
        self.line.replace(Some(line.clone()));
        let outcome = self.context.recorder.when(|| line.outcome()).await;
        let names_emergency = outcome
            .addresses("P-Asserted-Identity")
            .any(|id| id.parsed().and_then(Uri::number).as_deref() == Some("112"));
        if outcome.is_success()
            && service.is_none()
            && names_emergency
            && self.conditions.location_known == Some(true)
            && !self.has(Fault::NoUpdate)
        {
            line.act(|session, ua| session.send(ua, "UPDATE", |update| self.add_location(update)));
        }
        self.context
            .recorder
            .when(|| line.read(|session| session.is_over() || session.has_received("INFO")).then_some(()))
            .await;
        if !line.read(Session::is_over) && !self.has(Fault::NoMsdUpdate) {
            line.supply_msd(&self.context.lab.subscriber.msd).await?;
        }
        self.context.recorder.when(|| line.read(Session::is_over).then_some(())).await;
        self.after_call(flow).await.map(|()| outcome)
    }

    pub(super) fn access(&self) -> Access {
        let access = self
            .moved_to
            .borrow()
            .clone()
            .or(self.conditions.access.clone())
            .unwrap_or_else(|| Access::e_utran(&self.conditions.serving_plmn));
        match (self.fault, &self.conditions.last_cell) {
            (Some(Fault::StaleCell), Some(last)) => Access { point: last.point.clone(), ..access },
            (Some(Fault::NoRelayType), Some(last)) => Access { kind: last.kind.clone(), ..access },
            _ => access,
        }
    }

    fn add_msd(&self, invite: &mut MessageBuilder) {
        let (call, domains) = (self.conditions.call, self.conditions.domains.as_ref());
        let has_ecl = domains.is_some_and(|domains| {
            if self.moved_to.borrow().is_some() {
                domains.other_rat.as_ref().is_some_and(|other| other.ecl)
            } else {
                domains.ecl
            }
        });
        match self.fault {
            _ if call != CallKind::EcallTest && !(call.is_ecall() && has_ecl) => {}
            Some(Fault::NoMsd) => {}
            Some(Fault::LongMsd) => Msd(vec![1; 141]).attach(invite),
            _ => self.context.lab.subscriber.msd.attach(invite),
        }
        if self.has(Fault::NoRecvInfo) {
            invite.remove("Recv-Info");
        }
    }

    fn add_location(&self, request: &mut MessageBuilder) {
        if (self.conditions.location_known == Some(true) || self.has(Fault::InventsLocation))
            && !self.has(Fault::NoLocation)
        {
            let id = format!("{}@{}", unique(), self.context.lab.domain);
            location::attach(request, &format!("pres:{id}"), &id, "render;handling=optional");
        }
        if self.has(Fault::NoRouting) {
            request.remove(location::ROUTING_HEADER);
        }
    }

    fn invite(&self, flow: &Flow, number: &Digits, service: Option<&ServiceUrn>) -> MessageBuilder {
        let (lab, ok) = (&self.context.lab, flow.ok());
        let digits = if self.conditions.call == CallKind::EcallTest {
            TEST_URN.to_owned()
        } else {
            format!("tel:{number};phone-context={}", lab.domain)
        };
        let uri = service.filter(|_| !self.has(Fault::DialsDigits)).map_or(digits.clone(), ServiceUrn::to_string);
        let default = ok.as_ref().and_then(|ok| Some(ok.address("P-Associated-URI")?.uri.to_owned()));
        let identity =
            default.map(|default| if self.has(Fault::TemporaryIdentity) { lab.temporary_impu() } else { default });
        let from = match &identity {
            Some(identity) => format!("<{identity}>"),
            None if self.has(Fault::NamedWhenAnonymous) => format!("<{}>", lab.temporary_impu()),
            None => "\"Anonymous\" <sip:anonymous@anonymous.invalid>".to_owned(),
        };
        let gruu = ok.as_ref().and_then(|ok| Some(ok.address("Contact")?.params.value("pub-gruu")?.to_owned()));
        let contact = match gruu.filter(|_| !self.has(Fault::NoGruu)) {
            None if ok.is_none() && self.has(Fault::GruuWhenAnonymous) => format!("sip:handset@{};gr=kept", lab.domain),
            gruu => gruu.unwrap_or_else(|| flow.address_uri()),
        };
        let instance = if service.is_none() || self.has(Fault::NoImeiInCall) { String::new() } else { self.instance() };
        let mut invite = MessageBuilder::request("INVITE", &uri)
            .with(
                "Via",
                format!(
                    "SIP/2.0/UDP {}{}",
                    flow.endpoint.address,
                    if self.has(Fault::NoRport) { "" } else { ";rport;keep" }
                ),
            )
            .with("Max-Forwards", 70)
            .with("From", format!("{from};tag={}", unique()))
            .with("To", format!("<{}>", if self.has(Fault::DigitsInTo) { &digits } else { &uri }))
            .with("Call-ID", unique())
            .with("CSeq", "1 INVITE")
            .with("Contact", format!("<{contact}>{instance}"))
            .with(access::HEADER, self.access())
            .with("Supported", "100rel, precondition");
        if !self.has(Fault::NoRoute) {
            invite.add("Route", format!("<sip:{};lr>", flow.pcscf));
            ok.iter().flat_map(|ok| ok.values("Service-Route")).for_each(|route| invite.add("Route", route));
        }
        identity
            .filter(|_| !self.has(Fault::NoPreferred))
            .into_iter()
            .for_each(|id| invite.add("P-Preferred-Identity", format!("<{id}>")));
        invite
    }
}
