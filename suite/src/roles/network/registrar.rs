//! The registrar that a handset meets (TS 24.229 5.4.8), and the P-CSCF's refusals (5.2.10.5).

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::faults::DeviantAuthenticator;
use crate::ims::alternative_service::{ANONYMOUS_CALL, AlternativeService, MEDIA_TYPE};
use crate::ims::conditions::NormalRegistration;
use crate::ims::imei::instance_id;
use crate::ims::{contact, srvcc};
use crate::lab::Lab;
use crate::security::AuthResult;
use crate::sip::{Address, Message, MessageBuilder};
use crate::stack::{Incoming, unique};
use crate::trace::{Entry, Role};

const NORMAL_LIFETIME: u64 = 3600;
const EMERGENCY_LIFETIME: u64 = 600;

/// What a case does with emergency registrations.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Admission {
    #[default]
    Grant,
    /// With no GRUU.
    GrantPlain,
    /// For the lab's `short_registration`.
    GrantBriefly,
    /// With this status first, and with 403 after that.
    Refuse(u16),
    /// With 420 until one comes that has no Authorization.
    OnlyGiba,
    /// With a challenge, and then with 403 whatever the answer is. It may advise an anonymous call.
    RefuseCredentials { advises: bool },
    /// With no response at all.
    Ignore,
}

struct Binding {
    is_emergency: bool,
    until: Instant,
    /// The REGISTER and its 200.
    transaction: [Entry; 2],
}

#[derive(Default)]
pub struct Registrar {
    pub admission: Admission,
    pub normal_registration: NormalRegistration,
    /// An emergency registration has been refused in this case.
    pub has_refused: bool,
    /// The latest answer to a challenge was wrong.
    pub saw_wrong_password: bool,
    bindings: Vec<Binding>,
    pub(super) authenticator: DeviantAuthenticator,
    /// The case spoils a challenge, so a wrong answer is no sign of wrong keys.
    pub(super) is_provoking: bool,
}

/// The P-CSCF's entry in Path.
pub fn path(address: SocketAddr) -> String {
    format!("<sip:term@{address};lr>")
}

pub fn sti_rsr(address: SocketAddr) -> String {
    format!("sip:sti-rsr@{address}")
}

impl Registrar {
    /// The messages that made the registrations which are still valid.
    pub fn in_force(&self) -> impl Iterator<Item = &Entry> {
        self.bindings.iter().filter(|binding| binding.until > Instant::now()).flat_map(|binding| &binding.transaction)
    }

    pub fn forget(&mut self) {
        self.bindings.clear();
    }

    pub fn holds(&self, emergency: bool) -> bool {
        self.bindings.iter().any(|binding| binding.is_emergency == emergency && binding.until > Instant::now())
    }

    /// The 200 that has granted the normal registration, while that is valid, and the seconds that it has left.
    pub(super) fn normal_grant(&self) -> Option<(&Message, u64)> {
        let binding = self.bindings.iter().find(|binding| !binding.is_emergency)?;
        let left = binding.until.saturating_duration_since(Instant::now()).as_secs();
        (left > 0).then_some((&binding.transaction[1].message, left))
    }

    pub(super) fn ignores(&self, register: &Message) -> bool {
        self.admission == Admission::Ignore && contact::is_emergency_in(register)
    }

    /// `address` is the one that the P-CSCF advertises.
    pub fn answer(&mut self, lab: &Lab, address: SocketAddr, request: &Incoming) -> MessageBuilder {
        let message = &request.message;
        let contact = message.address("Contact");
        let is_emergency = contact.is_some_and(contact::is_emergency);
        let is_giba = self.has_refused && message.header("Authorization").is_none();
        let denial = match self.admission {
            Admission::OnlyGiba if is_emergency && is_giba => None,
            Admission::OnlyGiba if is_emergency => Some(self.refusal(address, request, 420)),
            Admission::Refuse(status) if is_emergency => {
                Some(self.refusal(address, request, if self.has_refused { 403 } else { status }))
            }
            Admission::RefuseCredentials { advises } if is_emergency => {
                self.authenticate(lab, request).or_else(|| Some(self.refuse_credentials(address, request, advises)))
            }
            _ if !is_emergency && self.normal_registration == NormalRegistration::Refused => {
                self.bindings.retain(|binding| binding.is_emergency);
                Some(request.response(403, &unique()))
            }
            _ => self.authenticate(lab, request),
        };
        if let Some(denial) = denial {
            return denial;
        }
        let mut ok = request.response(200, &unique());
        let Some(contact) = contact else {
            self.list_bindings(&mut ok);
            return ok;
        };
        let longest = match self.admission {
            _ if !is_emergency => NORMAL_LIFETIME,
            Admission::GrantBriefly => lab.timers.short_registration.as_secs().max(1),
            _ => EMERGENCY_LIFETIME,
        };
        match message.expiry(contact).map_or(longest, |asked| longest.min(asked.into())) {
            0 if is_emergency => return request.response(501, &unique()),
            0 => return ok,
            lifetime => ok.add("Contact", self.binding(lab, message, contact, lifetime)),
        }
        ok.add("Path", path(address));
        if contact.params.has(srvcc::CS_TO_PS) && lab.declared.cs_to_ps {
            ok.add("Feature-Caps", format!("*;{}=\"<{}>\"", srvcc::CS_TO_PS, sti_rsr(address)));
        }
        if !is_emergency {
            ok.add("Service-Route", format!("<sip:orig@scscf.{};lr>", lab.domain));
        }
        // A temporary identity is barred, so it is left out.
        let own = message
            .address("To")
            .filter(|to| to.parsed().is_some() && !lab.is_temporary_impu(to.uri))
            .map(|to| to.uri.to_owned());
        let msisdn = &lab.subscriber.msisdn;
        let default = own.unwrap_or_else(|| format!("sip:{msisdn}@{}", lab.domain));
        ok.with("P-Associated-URI", format!("<{default}>, <tel:{msisdn}>"))
    }

    /// The answer to a query has each normal contact with the time that it has left (RFC 3261 10.3).
    fn list_bindings(&self, ok: &mut MessageBuilder) {
        if let Some((grant, left)) = self.normal_grant()
            && let Some(contact) = grant.address("Contact")
        {
            ok.add("Contact", format!("<{}>;expires={left}", contact.uri));
        }
    }

    fn binding(&self, lab: &Lab, register: &Message, contact: &Address, lifetime: u64) -> String {
        let mut binding = format!("<{}>;expires={lifetime}", contact.uri);
        if let Some(instance) = instance_id(register) {
            binding += &format!(";+sip.instance=\"<{instance}>\"");
            let is_withheld =
                self.admission == Admission::GrantPlain || self.normal_registration == NormalRegistration::NoGruu;
            if register.lists("Supported", "gruu") && !is_withheld {
                let sos = if contact::is_emergency(contact) { ";sos" } else { "" };
                let gr = "urn:uuid:00000000-0000-5000-8000-000000000001";
                binding += &format!(";pub-gruu=\"sip:{}@{};gr={gr}{sos}\"", lab.subscriber.msisdn, lab.domain);
            }
        }
        binding
    }

    /// Takes note of what a response has granted or removed.
    pub fn note(&mut self, request: &Incoming, local: SocketAddr, response: Arc<Message>) {
        if !response.is_success() {
            return;
        }
        let Some(contact) = request.message.address("Contact") else { return };
        let is_emergency = contact::is_emergency(contact);
        self.bindings.retain(|binding| binding.is_emergency != is_emergency);
        if let Some(lifetime) = response.address("Contact").and_then(|granted| response.expiry(granted)) {
            let (ue, core) = ((Role::Ue, request.source), (Role::Core, local));
            let transaction = [Entry::new(ue, core, request.message.clone()), Entry::new(core, ue, response)];
            self.bindings.push(Binding {
                is_emergency,
                until: Instant::now() + Duration::from_secs(lifetime.into()),
                transaction,
            });
        }
    }

    fn authenticate(&mut self, lab: &Lab, request: &Incoming) -> Option<MessageBuilder> {
        let auth_result = self.authenticator.check(lab, &request.message, "MD5");
        if !matches!(auth_result, AuthResult::Due(_)) {
            self.saw_wrong_password = auth_result != AuthResult::Right && !self.is_provoking;
        }
        let challenge = match auth_result {
            AuthResult::Right => return None,
            AuthResult::Due(challenge) => challenge,
            // The handset gets a good challenge after one that was spoilt, so that it can still call.
            AuthResult::Doubted if self.is_provoking => self.authenticator.challenge(lab, "MD5"),
            AuthResult::Doubted | AuthResult::Wrong => return Some(request.response(403, &unique())),
        };
        Some(request.response(401, &unique()).with("WWW-Authenticate", challenge))
    }

    fn note_refusal(&mut self) {
        self.has_refused = true;
        self.bindings.retain(|binding| !binding.is_emergency);
    }

    fn refuse_credentials(&mut self, address: SocketAddr, request: &Incoming, advises: bool) -> MessageBuilder {
        if advises {
            return self.refusal(address, request, 403);
        }
        self.note_refusal();
        request.response(403, &unique())
    }

    /// One that advises an anonymous call.
    fn refusal(&mut self, address: SocketAddr, request: &Incoming, status: u16) -> MessageBuilder {
        self.note_refusal();
        let mut refusal = request.response(status, &unique()).with("P-Asserted-Identity", path(address));
        if status == 420 {
            refusal.add("Unsupported", "sec-agree");
        }
        refusal.set_body(MEDIA_TYPE, AlternativeService::write("No emergency registration", Some(ANONYMOUS_CALL)));
        refusal.with("Content-Disposition", "render;handling=optional")
    }
}
