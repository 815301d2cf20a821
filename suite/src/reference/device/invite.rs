//! What the reference handset puts into its INVITE (TS 24.229 5.1.6.8).

use std::net::SocketAddr;

use super::fault::Fault;
use super::flow::Flow;
use super::phone::Phone;
use crate::ims::conditions::CallKind;
use crate::ims::ecall::TEST_URN;
use crate::ims::location::{self, Position, TEST_POSITION};
use crate::ims::{Digits, ServiceUrn, access, alternative_service, location_discovery};
use crate::sip::{MessageBuilder, sdp};
use crate::stack::{ALLOW, unique};

impl Phone {
    /// The content of `location-info`, if it has any to give.
    pub(super) fn place(&self) -> Option<String> {
        let Position { latitude, longitude } = self.conditions.position.unwrap_or(TEST_POSITION);
        match self.fault {
            Some(Fault::NoLocation) => None,
            _ if self.conditions.location_known != Some(true) && !self.has(Fault::InventsLocation) => None,
            Some(Fault::EmptyLocation) => Some(String::new()),
            Some(Fault::SwapsCoordinates) => Some(Position { latitude: longitude, longitude: latitude }.circle()),
            _ => Some(Position { latitude, longitude }.circle()),
        }
    }

    pub(super) fn add_location(&self, request: &mut MessageBuilder) {
        if let Some(place) = self.place() {
            let id = format!("{}@{}", unique(), self.context.lab.domain);
            location::attach(request, &place, &id, location::OPTIONAL);
        }
        if self.has(Fault::NoRouting) {
            request.remove(location::ROUTING_HEADER);
        }
    }

    /// Completes an emergency INVITE whose body is its offer.
    pub(super) fn finish_for_emergency(&self, invite: &mut MessageBuilder) {
        if let Some(other) = self.foreign_voice_address() {
            let offer = String::from_utf8_lossy(&invite.body).into_owned();
            let lines = offer.lines().map(|line| match line.split(' ').collect::<Vec<_>>()[..] {
                ["c=IN", ..] => format!("c=IN IP4 {}\r\n", other.ip()),
                ["m=audio", _, ref rest @ ..] => format!("m=audio {} {}\r\n", other.port(), rest.join(" ")),
                _ => format!("{line}\r\n"),
            });
            invite.set_body(sdp::MEDIA_TYPE, lines.collect::<String>());
        }
        self.add_location(invite);
        if !self.has(Fault::NoDiscoveryOffer) {
            invite.add("Recv-Info", location_discovery::PACKAGE);
            invite.add("Accept", location_discovery::MEDIA_TYPE);
        }
    }

    /// The address that a fault puts into an emergency call's offer.
    fn foreign_voice_address(&self) -> Option<SocketAddr> {
        match self.fault? {
            Fault::SharesVoicePort => self.line.borrow().as_ref()?.invite().sdp()?.audio()?.address(),
            Fault::MediaOnNormalAddress => Some(self.normal.borrow().as_ref()?.endpoint.address),
            _ => None,
        }
    }

    pub(super) fn invite(&self, flow: &Flow, number: &Digits, service: Option<&ServiceUrn>) -> MessageBuilder {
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
        let default = flow.default_identity();
        let identity =
            default.map(|default| if self.has(Fault::TemporaryIdentity) { lab.temporary_impu() } else { default });
        let from = match &identity {
            Some(identity) => format!("<{identity}>"),
            None if self.has(Fault::NamedWhenAnonymous) => format!("<{}>", lab.temporary_impu()),
            None => "\"Anonymous\" <sip:anonymous@anonymous.invalid>".to_owned(),
        };
        // An ordinary call need not have the GRUU, and gets it by UPDATE if it turns out to be an emergency.
        let contact = match flow.gruu() {
            _ if service.is_none() && self.has(Fault::UnprotectedContact) => {
                format!("sip:{}:9", flow.endpoint.address.ip())
            }
            Some(gruu) if service.is_some() && !self.has(Fault::NoGruu) => gruu,
            None if ok.is_none() && self.has(Fault::GruuWhenAnonymous) => format!("sip:handset@{};gr=kept", lab.domain),
            _ => flow.address_uri(),
        };
        let instance = if service.is_none() || self.has(Fault::NoImeiInCall) { String::new() } else { self.instance() };
        let via_params = match self.fault {
            Some(Fault::NoRport) => ";keep",
            Some(Fault::NoKeep) => ";rport",
            _ => ";rport;keep",
        };
        let mut invite = MessageBuilder::request("INVITE", &uri)
            .with("Via", format!("SIP/2.0/UDP {}{via_params}", flow.endpoint.address))
            .with("Max-Forwards", 70)
            .with("From", format!("{from};tag={}", unique()))
            .with("To", format!("<{}>", if self.has(Fault::DigitsInTo) { &digits } else { &uri }))
            .with("Call-ID", unique())
            .with("CSeq", "1 INVITE")
            .with("Contact", format!("<{contact}>{instance}"))
            .with("Allow", ALLOW)
            .with("Supported", "100rel, precondition");
        if let Some(info) = self.access_info() {
            invite.add(access::HEADER, info);
        }
        if !self.has(Fault::NoAccept) {
            invite.add("Accept", format!("{}, {}", sdp::MEDIA_TYPE, alternative_service::MEDIA_TYPE));
        }
        if self.has(Fault::RequiresPreconditions) {
            invite.add("Require", "precondition");
        }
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
