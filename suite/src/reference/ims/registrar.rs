//! Registration of the subscriber (TS 24.229 5.4.8).

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::fault::Fault;
use super::habit::Habit;
use super::roamer;
use super::setting::{SECOND_NUMBER, Setting};
use crate::faults::DeviantAuthenticator;
use crate::ims::alternative_service::{ANONYMOUS_CALL, AlternativeService, MEDIA_TYPE};
use crate::ims::{Imei, Msisdn, contact, srvcc};
use crate::lab::UeKind;
use crate::security::AuthResult;
use crate::sip::{Digest, Message, MessageBuilder, Uri};
use crate::stack::{Incoming, unique};
use crate::trace::Deviation;

/// The most bindings that are kept.
const MAX_KEPT: usize = 1000;
const LIFETIME: u32 = 3600;
/// The most emergency contacts of a core that caps them.
const MAX_CONTACTS: usize = 2;

pub struct Binding {
    pub uri: String,
    pub source: SocketAddr,
    pub is_emergency: bool,
    device: Option<Imei>,
    /// The subscriber's number.
    pub msisdn: Msisdn,
    lifetime: u32,
    pub expires: Instant,
    /// The same contact was registered before, with the same Call-ID.
    pub is_refreshed: bool,
    call_id: String,
}

impl Binding {
    fn instance(&self) -> String {
        format!("urn:uuid:00000000-0000-5000-8000-{:012x}", self.source.port())
    }
}

#[derive(Default)]
pub struct Registrar {
    bindings: VecDeque<Binding>,
    authenticator: DeviantAuthenticator,
    /// How many challenges in a row have had no answer.
    unanswered: usize,
}

impl Registrar {
    pub fn binding_at(&self, source: SocketAddr) -> Option<&Binding> {
        self.bindings.iter().find(|binding| binding.source == source)
    }

    /// The registration that a call from `source` is taken to be on.
    pub fn caller(&self, setting: &Setting, source: SocketAddr) -> Option<&Binding> {
        let by_address = || self.bindings.iter().find(|binding| binding.source.ip() == source.ip());
        match self.binding_at(source) {
            None if setting.does(Habit::SeparateAddresses) => by_address(),
            binding => binding,
        }
    }

    /// The contact that one of our public GRUUs stands for (RFC 5627 6.1).
    pub fn behind_gruu(&self, uri: &str) -> Option<&Binding> {
        let instance = Uri::parse(uri).ok()?.sip()?.param("gr")?.value?;
        self.bindings.iter().find(|binding| binding.instance() == instance)
    }

    /// Whether policy refuses this contact, whatever its credentials.
    fn is_barred(&self, setting: &Setting, request: &Incoming, uri: &str, is_emergency: bool) -> bool {
        let pool = setting.lab.listen.ue_for(if is_emergency { UeKind::Emergency } else { UeKind::Normal });
        let others = self.bindings.iter().filter(|binding| binding.is_emergency && !Uri::same_text(&binding.uri, uri));
        match setting.habit {
            Some(Habit::SeparateAddresses) => pool.is_some_and(|(_, pool)| pool.ip != Some(request.source.ip())),
            Some(Habit::ContactCap) => is_emergency && others.count() >= MAX_CONTACTS,
            _ => false,
        }
    }

    pub fn normal(&self) -> impl Iterator<Item = &Binding> {
        self.bindings.iter().filter(|binding| !binding.is_emergency)
    }

    pub fn emergency(&self) -> impl Iterator<Item = &Binding> {
        self.bindings.iter().filter(|binding| binding.is_emergency)
    }

    pub fn register(&mut self, setting: &Setting, request: &Incoming, now: Instant) -> MessageBuilder {
        let message = &request.message;
        let contact = message.address("Contact");
        let is_emergency = contact.is_some_and(contact::is_emergency);
        let home = Uri::parse(message.uri()).ok().and_then(Uri::sip).map_or("", |uri| uri.host.host);
        let is_giba = setting.lab.declared.giba && setting.lab.declared.is_for_giba(message);
        if is_giba && roamer::refuses_registration(setting, message) {
            return request.response(403, &unique());
        }
        if is_emergency
            && !is_giba
            && let Some(status) = setting.lab.declared.refusal(home)
        {
            return refusal(setting, request, status);
        }
        if is_emergency
            && !is_giba
            && (setting.has(Fault::RefusesRegistration) || setting.does(Habit::NoEmergencyRegistration))
        {
            return refusal(setting, request, 403);
        }
        let is_trusted =
            (is_emergency && setting.has(Fault::NoChallenge)) || (is_giba && !setting.has(Fault::GibaChallenged));
        if !is_trusted && let Some(denial) = self.authenticate(setting, request, is_emergency) {
            return denial;
        }
        if contact.is_some_and(|contact| self.is_barred(setting, request, contact.uri, is_emergency)) {
            return request.response(403, &unique());
        }
        let is_removal = contact.and_then(|contact| message.expiry(contact)) == Some(0);
        if is_removal && is_emergency && !setting.has(Fault::AllowsDeregistration) {
            if setting.has(Fault::RemovesAfter501) {
                self.bindings.retain(|binding| binding.source != request.source);
            }
            return request.response(501, &unique());
        }
        if let Some(contact) = contact {
            let device = Imei::of(message);
            let is_replaced = |old: &Binding| {
                if (setting.does(Habit::ContactCap) || setting.has(Fault::KeepsOldContact)) && is_emergency {
                    Uri::same_text(&old.uri, contact.uri)
                } else {
                    let takes_all =
                        setting.has(Fault::DropsNormal) || (is_removal && setting.has(Fault::EndsWithNormal));
                    old.is_emergency == is_emergency || takes_all
                }
            };
            let is_refreshed = self.bindings.iter().any(|old| old.call_id == message.call_id());
            self.bindings.retain(|old| old.device != device || !is_replaced(old));
            if !is_removal {
                let longest = if is_emergency && setting.has(Fault::FixedLifetime) { 600 } else { LIFETIME };
                let lifetime = message.expiry(contact).map_or(longest, |asked| asked.min(longest));
                let binding = Binding {
                    uri: contact.uri.to_owned(),
                    source: request.source,
                    is_emergency,
                    device,
                    msisdn: msisdn_of(setting, message),
                    lifetime,
                    expires: now + Duration::from_secs(lifetime.into()),
                    is_refreshed,
                    call_id: message.call_id().to_owned(),
                };
                self.bindings.push_front(binding);
                self.bindings.truncate(MAX_KEPT);
            }
        }
        let mut ok = self.confirm(setting, request, is_emergency);
        if is_giba {
            ok.set("P-Associated-URI", roamer::identities(setting));
        }
        ok
    }

    /// A challenge or a refusal, unless the request holds the right answer.
    fn authenticate(&mut self, setting: &Setting, request: &Incoming, is_emergency: bool) -> Option<MessageBuilder> {
        self.authenticator.set_deviation(setting.fault.and_then(Fault::deviation));
        let is_first = Digest::all(&request.message, "Authorization").all(|fields| fields.get("nonce") == Some(""));
        self.unanswered = if is_first { self.unanswered + 1 } else { 0 };
        // The fourth challenge in a row has a zero byte in RES, so that a case that waits for one ends soon.
        if self.unanswered == 4 {
            self.authenticator.set_deviation(Some(Deviation::ZeroInRes));
        }
        // The two kinds of registration use different algorithms, so that both are exercised.
        match self.authenticator.check(&setting.lab, &request.message, if is_emergency { "SHA-256" } else { "MD5" }) {
            AuthResult::Right => None,
            AuthResult::Due(challenge) => Some(request.response(401, &unique()).with("WWW-Authenticate", challenge)),
            AuthResult::Wrong | AuthResult::Doubted => Some(request.response(403, &unique())),
        }
    }

    fn confirm(&self, setting: &Setting, request: &Incoming, is_emergency: bool) -> MessageBuilder {
        let mut ok = request.response(200, &unique());
        let is_listed = |binding: &&Binding| {
            if binding.is_emergency && setting.has(Fault::KeepsOldContact) && !request.message.has("Contact") {
                true
            } else if binding.is_emergency {
                is_emergency && request.message.address("Contact").is_some_and(|contact| contact.uri == binding.uri)
            } else {
                !is_emergency || setting.has(Fault::AllContacts)
            }
        };
        for binding in self.bindings.iter().filter(is_listed) {
            let sos = if binding.is_emergency { ";sos" } else { "" };
            let lifetime = if binding.is_emergency && setting.has(Fault::ZeroLifetime) { 0 } else { binding.lifetime };
            let mut contact = format!("<{}>;expires={lifetime}", binding.uri);
            let takes_gruu = request.message.lists("Supported", "gruu");
            if takes_gruu && let Some(device) = binding.device {
                let identity = setting.sip_identity();
                let gruu = format!("{};gr={}", identity.trim_matches(['<', '>']), binding.instance());
                contact += &format!("{};pub-gruu=\"{gruu}{sos}\"", device.instance_param());
            }
            if takes_gruu && (!binding.is_emergency || setting.has(Fault::TempGruu)) {
                contact += &format!(";temp-gruu=\"sip:{}@{};gr\"", unique(), setting.lab.domain);
            }
            ok.add(
                "Contact",
                if setting.has(Fault::ContactWithoutSos) { contact.replace(";sos", "") } else { contact },
            );
        }
        if !setting.has(Fault::NoPath) {
            ok.add("Path", setting.path());
        }
        if !is_emergency || setting.has(Fault::ServiceRoute) {
            ok.add("Service-Route", format!("<sip:orig@{};lr>", setting.scscf()));
        }
        let asks = request.message.address("Contact").is_some_and(|contact| contact.params.has(srvcc::CS_TO_PS));
        if asks && !setting.has(Fault::NoStiRsr) {
            ok.add("Feature-Caps", format!("*;{}=\"<{}>\"", srvcc::CS_TO_PS, setting.sti_rsr()));
        }
        let (sip, tel) = setting.identities_of(&msisdn_of(setting, &request.message));
        match setting.fault {
            Some(Fault::NoAssociatedUri) => {}
            Some(Fault::SecondNumber) => ok.add("P-Associated-URI", format!("{sip}, {tel}, <{SECOND_NUMBER}>")),
            Some(Fault::NoTelUri) => ok.add("P-Associated-URI", sip),
            _ => ok.add("P-Associated-URI", format!("{sip}, {tel}")),
        }
        ok
    }
}

/// The second subscriber's number, if the lab has one and this REGISTER names it. Otherwise the first one's.
fn msisdn_of(setting: &Setting, register: &Message) -> Msisdn {
    let second = if setting.lab.subscriber.count > 1 { setting.lab.of_subscriber(1).ok() } else { None };
    let named = second.filter(|second| register.address("To").is_some_and(|to| second.has_imsi_as_user(to.uri)));
    named.map_or(setting.lab.subscriber.msisdn.clone(), |second| second.subscriber.msisdn)
}

/// The P-CSCF's refusal by policy (5.2.10.5).
fn refusal(setting: &Setting, request: &Incoming, status: u16) -> MessageBuilder {
    let mut refusal = request.response(if setting.has(Fault::RefusalStatus) { 480 } else { status }, &unique());
    if status == 420 {
        refusal.add("Unsupported", "sec-agree");
    }
    if !setting.has(Fault::RefusalWithoutBody) {
        refusal.add("P-Asserted-Identity", setting.path());
        refusal.add("Content-Disposition", "render;handling=optional");
        refusal.set_body(MEDIA_TYPE, AlternativeService::write("No emergency registration", Some(ANONYMOUS_CALL)));
    }
    refusal
}
