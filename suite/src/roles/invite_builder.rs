//! A UE's INVITE (TS 24.229 5.1.6.8), and the ways in which a case varies it.

use std::fmt::Display;
use std::net::SocketAddr;

use super::ue::{MMTEL, USER_AGENT};
use super::{CallLeg, FlowResult, Ue};
use crate::ims::access::{self, Access};
use crate::ims::ecall::Msd;
use crate::ims::location::Position;
use crate::ims::msd::Trigger;
use crate::ims::{Digits, alternative_service, location, srvcc};
use crate::media::Media;
use crate::sip::{MessageBuilder, sdp};
use crate::stack::{ALLOW, unique};

/// How a UE writes digits that it has not recognised as an emergency number (TS 24.229 5.1.2A.1.3).
#[derive(Clone, Copy)]
pub enum Form {
    Tel,
    SipPhone,
    SipDialString,
}

/// A UE's own address behind a NAT. It is on loopback, so that a response which is sent there reaches nobody.
const BEHIND_NAT: [u8; 4] = [127, 255, 255, 1];

type Edit<'a> = Box<dyn FnOnce(&mut MessageBuilder) + 'a>;

pub struct InviteBuilder<'a> {
    ue: &'a Ue,
    uri: String,
    access: Access,
    bearer_is_up: bool,
    has_evs_first: bool,
    /// Where the INVITE is sent.
    pcscf: SocketAddr,
    other_media: Vec<&'a str>,
    edits: Vec<Edit<'a>>,
}

impl Ue {
    pub fn call(&self, uri: impl Display) -> InviteBuilder<'_> {
        InviteBuilder {
            ue: self,
            uri: uri.to_string(),
            access: self.lab().home_access(),
            bearer_is_up: true,
            has_evs_first: false,
            pcscf: self.pcscf,
            other_media: Vec::new(),
            edits: Vec::new(),
        }
    }

    /// Calls the service that stands for "an emergency call" in this lab.
    pub fn emergency_call(&self) -> InviteBuilder<'_> {
        self.call(self.lab().declared.main_service())
    }

    pub fn dial(&self, digits: &Digits, form: Form) -> InviteBuilder<'_> {
        let domain = &self.lab().domain;
        self.call(match form {
            Form::Tel => format!("tel:{digits};phone-context={domain}"),
            Form::SipPhone => format!("sip:{digits};phone-context={domain}@{domain};user=phone"),
            Form::SipDialString => format!("sip:{digits};phone-context={domain}@{domain};user=dialstring"),
        })
    }
}

impl<'a> InviteBuilder<'a> {
    pub fn edit(mut self, edit: impl FnOnce(&mut MessageBuilder) + 'a) -> Self {
        self.edits.push(Box::new(edit));
        self
    }

    pub fn is_anonymous(&self) -> bool {
        self.ue.registration.borrow().is_none()
    }

    pub fn on(self, access: Access) -> Self {
        Self { access: access.clone(), ..self }.edit(move |invite| invite.set(access::HEADER, access))
    }

    pub fn preferring(self, identity: Option<String>) -> Self {
        self.edit(|invite| match identity {
            Some(identity) => invite.set("P-Preferred-Identity", format!("<{identity}>")),
            None => invite.remove("P-Preferred-Identity"),
        })
    }

    pub fn with_position(self) -> Self {
        self.at(location::TEST_POSITION)
    }

    pub fn at(self, position: Position) -> Self {
        self.with_place(position.circle(), location::OPTIONAL)
    }

    /// A position that the core must mark as optional before an MGCF can ignore it.
    pub fn with_required_position(self) -> Self {
        self.with_place(location::TEST_POSITION.circle(), "render")
    }

    /// Adds a PIDF-LO. `place` is the content of its `location-info`.
    pub fn with_place(self, place: String, disposition: &'static str) -> Self {
        let id = format!("{}@{}", unique(), self.ue.lab().domain);
        self.edit(move |invite| location::attach(invite, &place, &id, disposition))
    }

    pub fn with_position_reference(self, uri: String) -> Self {
        self.edit(move |invite| location::refer(invite, &uri))
    }

    /// Calls before the voice bearer is up, so that the PSAP must wait for an UPDATE (RFC 3312).
    pub fn before_bearer(self) -> Self {
        Self { bearer_is_up: false, ..self }
    }

    /// Offers what a phone with EVS does, which has no G.711.
    pub fn with_evs_first(self) -> Self {
        Self { has_evs_first: true, ..self }
    }

    /// Calls the P-CSCF at another of its ports.
    pub fn at_port(self, port: u16) -> Self {
        let pcscf = SocketAddr::new(self.pcscf.ip(), port);
        Self { pcscf, ..self }.edit(move |invite| invite.set("Route", format!("<sip:{pcscf};lr>")))
    }

    /// Has another host in Via than the one that the INVITE comes from, as a UE behind a NAT does.
    pub fn behind_nat(self) -> Self {
        let own = self.ue.endpoint.address;
        let private = SocketAddr::new(BEHIND_NAT.into(), own.port());
        let via = self.ue.via_with_keep().replace(&own.to_string(), &private.to_string());
        self.edit(move |invite| invite.set("Via", via))
    }

    pub fn with_msd(self) -> Self {
        let subscriber = &self.ue.lab().subscriber;
        self.edit(|invite| subscriber.msd(Trigger::for_uri(invite.uri()), Msd::FIRST).attach(invite))
    }

    /// Offers video or text beside the voice.
    pub fn with_media(mut self, kind: &'a str) -> Self {
        self.other_media.push(kind);
        self
    }

    /// Calls as a handset that supports SRVCC, of a ringing call too.
    pub fn transferable(self) -> Self {
        let (uri, instance) = (self.ue.contact_uri(), self.ue.imei.instance_param());
        let pre_alerting = if self.ue.lab().declared.srvcc_pre_alerting { srvcc::PRE_ALERTING } else { "" };
        let contact = format!("<{uri}>{instance}{MMTEL}{}{pre_alerting}", srvcc::ALERTING);
        self.edit(|invite| invite.set("Contact", contact))
    }

    pub fn send(self) -> FlowResult<CallLeg> {
        let (ue, access) = (self.ue, self.access.to_string());
        let line = CallLeg::start(&ue.endpoint, self.pcscf, |media| self.builder(media))?;
        line.act(|session, _| session.fields.push((access::HEADER, access)));
        Ok(line)
    }

    /// The INVITE, with the offer of `media`.
    pub fn builder(self, media: &mut Media) -> MessageBuilder {
        let (ue, uri) = (self.ue, &self.uri);
        let identity = if !self.is_anonymous() { Some(ue.sip_identity()) } else { None };
        // The IMEI goes into no ordinary call (RFC 7255 5).
        let instance = if uri.to_ascii_lowercase().starts_with("urn:") || identity.is_none() {
            ue.imei.instance_param()
        } else {
            String::new()
        };
        let mut invite = MessageBuilder::request("INVITE", uri).with("Max-Forwards", 70);
        if identity.is_none() {
            invite.prepend("Via", ue.via_with_keep());
        }
        ue.add_routes(&mut invite);
        let mut invite = invite
            .with("From", ue.new_from())
            .with("To", format!("<{uri}>"))
            .with("Call-ID", unique())
            .with("CSeq", "1 INVITE")
            .with("Contact", format!("<{}>{instance}{MMTEL}", ue.gruu().unwrap_or_else(|| ue.contact_uri())))
            .with(access::HEADER, &self.access)
            .with("Supported", "100rel, precondition, timer")
            .with("Session-Expires", 1800)
            .with("P-Early-Media", "supported")
            .with("Allow", ALLOW)
            .with("Accept", format!("{}, {}", sdp::MEDIA_TYPE, alternative_service::MEDIA_TYPE))
            .with("User-Agent", USER_AGENT);
        if let Some(identity) = identity {
            invite.add("P-Preferred-Identity", format!("<{identity}>"));
        }
        if self.has_evs_first {
            media.use_evs_phone_formats();
        }
        media.use_preconditions(self.bearer_is_up);
        for kind in self.other_media {
            media.add(kind);
        }
        invite.set_body(sdp::MEDIA_TYPE, media.offer());
        ue.endpoint.edit(&mut invite);
        for edit in self.edits {
            edit(&mut invite);
        }
        invite
    }
}
