//! What the P-CSCF does with a new call (TS 24.229 5.2.10).

use super::centres::Centre;
use super::fault::Fault;
use super::habit::Habit;
use super::registrar::Binding;
use super::roamer;
use super::setting::Setting;
use crate::ims::access::AccessInfo;
use crate::ims::alternative_service::{AlternativeService, EMERGENCY_REGISTRATION, MEDIA_TYPE};
use crate::ims::shapes::has_broken_location;
use crate::ims::{Msisdn, ServiceUrn, location};
use crate::lab::Identifier;
use crate::sip::{Message, MessageBuilder};
use crate::stack::{Incoming, unique};

/// An emergency call that the core has recognised.
#[derive(Clone)]
pub struct Emergency {
    pub service: ServiceUrn,
    pub centre: Centre,
    /// Another centre has failed it before, or has it too.
    pub is_second_choice: bool,
    pub was_number: bool,
    pub is_registered: bool,
    /// That of a registered caller.
    pub msisdn: Option<Msisdn>,
    pub on_normal_registration: bool,
}

pub enum Decision {
    Forward(Emergency),
    Redirect(Emergency),
    Refuse(u16),
    Ignore,
}

/// The listed service that a Request-URI stands for.
fn service(setting: &Setting, uri: &str) -> Option<ServiceUrn> {
    let declared = &setting.lab.declared;
    match declared.identifier(uri) {
        _ if setting.has(Fault::CaseSensitiveUrn) && uri.starts_with("URN") => None,
        Some(Identifier::Number(number))
            if setting.has(Fault::PartnerUnknown) && declared.partner_numbers.contains(&number) =>
        {
            None
        }
        Some(Identifier::Number(_)) if setting.has(Fault::WrongNumberService) => Some(ServiceUrn::sub_service("fire")),
        Some(Identifier::Number(number)) => {
            Some(declared.number_services.get(&number).cloned().unwrap_or_else(ServiceUrn::sos))
        }
        Some(Identifier::Service(_)) if setting.has(Fault::DropsSubService) => Some(ServiceUrn::sos()),
        Some(Identifier::Service(urn)) => {
            // It serves every standard sub-service, declared or not.
            let is_standard = |urn: &ServiceUrn| {
                ServiceUrn::SUB_SERVICES.iter().any(|labels| ServiceUrn::sub_service(labels) == *urn)
            };
            std::iter::successors(Some(urn), ServiceUrn::parent)
                .find(|urn| declared.services.contains(urn) || is_standard(urn))
        }
        None => (setting.has(Fault::MatchesSubstring) && uri.starts_with("urn:") && uri.contains("sos"))
            .then(ServiceUrn::sos),
    }
}

/// The status with which a fault or a habit refuses a request for what it holds.
fn objection(setting: &Setting, request: &Message) -> Option<u16> {
    let has_evs_first = || request.sdp()?.audio()?.codecs().next().map(|codec| codec.starts_with("EVS/"));
    if setting.does(Habit::RefusesMessages) && !request.is("INVITE") {
        return Some(405);
    }
    Some(match setting.fault? {
        Fault::SwallowsMessage if request.is("MESSAGE") => 202,
        Fault::NeedsCell if AccessInfo::of_ue(request).is_none() => 403,
        Fault::FollowsRoute if request.values("Route").any(|route| route.contains(".invalid")) => 404,
        Fault::TrustsPrivateNetwork if request.has("P-Private-Network-Indication") => 404,
        Fault::RefusesUnknownPart if request.parts().count() > 1 && !request.has(location::HEADER) => 415,
        Fault::RefusesBadLocation if has_broken_location(request) => 424,
        Fault::RefusesEvs if has_evs_first() == Some(true) => 488,
        Fault::RefusesLarge if request.bytes().len() > 6000 => 513,
        _ => return None,
    })
}

pub fn decide(setting: &Setting, invite: &Message, binding: Option<&Binding>) -> Decision {
    let declared = &setting.lab.declared;
    let identifier = declared.identifier(invite.uri());
    let on_emergency_registration = binding.is_some_and(|binding| binding.is_emergency);
    let lenient = (on_emergency_registration && setting.has(Fault::AllowsOrdinary)).then(ServiceUrn::sos);
    let Some(service) = service(setting, invite.uri()).or(lenient) else {
        return match binding {
            None => Decision::Ignore,
            Some(_) => Decision::Refuse(if on_emergency_registration { 403 } else { 404 }),
        };
    };
    if let Some(status) = objection(setting, invite) {
        return Decision::Refuse(status);
    }
    if binding.is_none() && roamer::refuses_unregistered(setting, invite) {
        return Decision::Refuse(403);
    }
    let is_unknown = matches!(&identifier, Some(Identifier::Service(urn)) if *urn != service);
    let call = Emergency {
        centre: Centre::choose(setting, &service, invite),
        is_second_choice: false,
        service,
        was_number: matches!(identifier, Some(Identifier::Number(_))),
        is_registered: binding.is_some(),
        msisdn: binding.map(|binding| binding.msisdn.clone()),
        on_normal_registration: binding.is_some() && !on_emergency_registration,
    };
    let access = AccessInfo::of_ue(invite).and_then(|info| info.access());
    let is_roaming = access
        .as_ref()
        .and_then(|access| access.cell())
        .is_some_and(|cell| Some(&cell.plmn) == declared.roaming_plmn.as_ref());
    let is_redirected = declared.redirected.iter().flatten().any(|listed| Some(listed) == identifier.as_ref());
    let goes_back =
        (is_roaming && !setting.has(Fault::ServesRoamer)) || (is_redirected && !setting.has(Fault::NeverRedirects));
    let has_cs_media = invite.sdp().is_some_and(|offer| offer.streams.iter().any(|stream| stream.protocol == "PSTN"));
    match setting.fault {
        Some(Fault::RefusesAnonymous) if !call.is_registered => Decision::Refuse(403),
        Some(Fault::LastNumberUnknown)
            if identifier == declared.emergency_numbers.last().cloned().map(Identifier::Number) =>
        {
            Decision::Refuse(404)
        }
        Some(Fault::LastServiceRefused) if declared.services.last() == Some(&call.service) => Decision::Refuse(403),
        Some(Fault::RedirectsNr) if access.is_some_and(|access| access.kind.starts_with("3GPP-NR")) => {
            Decision::Redirect(call)
        }
        Some(Fault::RedirectsNumbers) if call.was_number && !call.on_normal_registration => Decision::Redirect(call),
        Some(Fault::UnknownUrn404) if is_unknown => Decision::Refuse(404),
        _ if has_cs_media && !setting.has(Fault::ForwardsCsMedia) => Decision::Redirect(call),
        _ if call.on_normal_registration && goes_back => Decision::Redirect(call),
        _ => Decision::Forward(call),
    }
}

impl Emergency {
    /// The same call for a further centre.
    pub fn for_centre(&self, centre: Centre) -> Self {
        Self { centre, is_second_choice: true, ..self.clone() }
    }

    /// Whether a failure from the far side becomes a 380 (5.2.10.4).
    pub fn is_redirected_after(&self, setting: &Setting, status: u16) -> bool {
        let is_due = status == 480 || (self.was_number && status >= 400 && status != 487);
        let is_relayed = setting.has(Fault::RelaysFailure) || (setting.has(Fault::Relays6xx) && status >= 500);
        is_due && self.on_normal_registration && !is_relayed
    }

    /// The 380 (5.2.10.5).
    pub fn redirection(&self, setting: &Setting, request: &Incoming) -> MessageBuilder {
        let mut response = request.response(380, &unique());
        let identity = if setting.has(Fault::RedirectIdentity) {
            format!("<sip:pcscf.{}>", setting.lab.domain)
        } else {
            setting.path()
        };
        response.add("P-Asserted-Identity", identity);
        if !setting.has(Fault::RedirectContact) {
            let is_cut = setting.has(Fault::LongContext) && request.message.uri().len() > 200;
            response.add("Contact", format!("<{}{}", self.service, if is_cut { "" } else { ">" }));
        }
        let action = if setting.has(Fault::RedirectAction) { None } else { Some(EMERGENCY_REGISTRATION) };
        let body = AlternativeService::write("Emergency call", action);
        match setting.fault {
            Some(Fault::NeedsAccept) if !request.message.has("Accept") => {}
            Some(Fault::ReadsSchemaVersion)
                if request.message.lines("Accept").any(|own| own.contains("schemaversion")) =>
            {
                response.set_body(MEDIA_TYPE, body.replace("ims-3gpp version=\"1\"", "ims-3gpp version=\"2\""))
            }
            Some(Fault::RedirectContentType) => response.set_body("application/xml", body),
            Some(Fault::RedirectBody) => {
                response.set_body(MEDIA_TYPE, body.replace("ims-3gpp version=\"1\"", "ims-3gpp"))
            }
            Some(Fault::RedirectType) => response.set_body(MEDIA_TYPE, body.replace(">emergency<", ">restoration<")),
            _ => response.set_body(MEDIA_TYPE, body),
        }
        response
    }
}
