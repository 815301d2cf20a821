//! The reference handset's calls (TS 24.229 5.1.6.8, 5.1.6.10).

use std::rc::Rc;
use std::sync::Arc;

use super::fault::Fault;
use super::flow::Flow;
use super::phone::Phone;
use crate::ims::access;
use crate::ims::conditions::CallKind;
use crate::ims::ecall::TEST_URN;
use crate::ims::{Digits, ServiceUrn, location};
use crate::media::Media;
use crate::roles::{CallLeg, FlowResult};
use crate::sip::{Message, MessageBuilder, Uri};
use crate::stack::{Session, unique};

impl Phone {
    pub(super) fn hang_up(&self) {
        if let Some(line) = &*self.line.borrow() {
            line.act(Session::end);
        }
    }

    /// Makes one call and stays in it to its end. Returns the final response.
    pub(super) async fn call(
        &self,
        flow: &Flow,
        number: &Digits,
        service: Option<&ServiceUrn>,
    ) -> FlowResult<Arc<Message>> {
        let finish = |invite: &mut MessageBuilder| {
            if service.is_some() {
                self.add_location(invite);
            }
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
            line.supply_msd(&self.msd()).await?;
        }
        self.context.recorder.when(|| line.read(Session::is_over).then_some(())).await;
        self.after_call(flow).await.map(|()| outcome)
    }

    fn add_location(&self, request: &mut MessageBuilder) {
        if (self.conditions.location_known == Some(true) || self.has(Fault::InventsLocation))
            && !self.has(Fault::NoLocation)
        {
            let id = format!("{}@{}", unique(), self.context.lab.domain);
            location::attach(request, &location::TEST_POSITION.circle(), &id, location::OPTIONAL);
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
        let uri = match service {
            Some(service) if !self.has(Fault::DialsDigits) => service.to_string(),
            _ => digits.clone(),
        };
        let default = ok.as_ref().and_then(|ok| Some(ok.address("P-Associated-URI")?.uri.to_owned()));
        let identity =
            default.map(|default| if self.has(Fault::TemporaryIdentity) { lab.temporary_impu() } else { default });
        let from = match &identity {
            Some(identity) => format!("<{identity}>"),
            None if self.has(Fault::NamedWhenAnonymous) => format!("<{}>", lab.temporary_impu()),
            None => "\"Anonymous\" <sip:anonymous@anonymous.invalid>".to_owned(),
        };
        let gruu = ok.as_ref().and_then(|ok| Some(ok.address("Contact")?.params.value("pub-gruu")?.to_owned()));
        let contact = match gruu {
            Some(gruu) if !self.has(Fault::NoGruu) => gruu,
            None if ok.is_none() && self.has(Fault::GruuWhenAnonymous) => format!("sip:handset@{};gr=kept", lab.domain),
            _ => flow.address_uri(),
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
            if let Some(ok) = &ok {
                for route in ok.values("Service-Route") {
                    invite.add("Route", route);
                }
            }
        }
        if !self.has(Fault::NoPreferred)
            && let Some(identity) = identity
        {
            invite.add("P-Preferred-Identity", format!("<{identity}>"));
        }
        invite
    }
}
