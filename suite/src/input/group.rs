//! The messages of one registration or call, and the trace that they make.

use crate::trace::{CaptureContext, Entry, Role, SentOn, Trace};
use std::sync::Arc;
use std::time::SystemTime;

use super::parties::{self, is_first_hop};
use crate::ims::alternative_service::{self, AlternativeService};
use crate::ims::{Imei, ServiceUrn, contact};
use crate::lab::Lab;
use crate::sip::{Message, MessageBuilder, Uri};

/// A list that has room for its first item in itself. Thousands of groups wait at a time, so their size counts.
pub type OftenOne<T> = smallvec::SmallVec<[T; 1]>;

/// One registration or call, on all its hops.
#[derive(Default)]
pub struct CallGroup {
    pub entries: OftenOne<Entry>,
    /// Its first Call-ID, and the Call-IDs of the legs that B2BUAs and transfers have added.
    pub call_ids: OftenOne<Arc<str>>,
    /// The first request of the UE, and of each MSC.
    pub callers: OftenOne<(Role, Entry)>,
    /// Messages of other groups that its rules need.
    pub context: Vec<Entry>,
    /// The registration that each of the UE's initial requests was sent on, by the messages' numbers in the file.
    pub registrations: Vec<SentOn>,
    /// It begins with a P-CSCF's SUBSCRIBE for an emergency registration, whose 200 is all of `context`.
    pub is_pcscf_subscription: bool,
    pub has_unknown_registration: bool,
    pub is_on_emergency_registration: bool,
    pub imei: Option<Imei>,
    /// The Call-IDs of the legs that have had an INVITE, and no BYE or failure since.
    pub open_legs: OftenOne<Arc<str>>,
    /// A BYE has come, or a refusal has reached the caller. One branch of a fork may refuse while another rings.
    pub has_ended: bool,
    pub has_emergency_invite: bool,
    pub bytes: usize,
}

fn says_emergency(response: &Message) -> bool {
    response.status() == Some(380)
        && AlternativeService::of(response)
            .is_some_and(|body| body.is_ok_and(|body| body.kind() == Some(alternative_service::EMERGENCY)))
}

/// With no lab file, the numbers are the two that every handset knows.
pub fn is_emergency(lab: Option<&Lab>, uri: &str) -> bool {
    match lab {
        Some(lab) => lab.declared.identifier(uri).is_some(),
        None => {
            ServiceUrn::is_emergency_uri(uri)
                || matches!(Uri::parse(uri).ok().and_then(Uri::number).as_deref(), Some("112" | "911"))
        }
    }
}

impl CallGroup {
    pub fn add(&mut self, entry: Entry) {
        // A registration has four messages, and a call a dozen or more. Growing in these steps spares copies.
        match self.entries.len() {
            1 => self.entries.reserve_exact(3),
            4 => self.entries.reserve_exact(12),
            _ => {}
        }
        self.entries.push(entry);
    }

    pub fn is_live_emergency(&self) -> bool {
        (self.has_emergency_invite || self.is_on_emergency_registration) && !self.open_legs.is_empty()
    }

    /// Whether it is a call that has ended on every leg, or a registration whose last REGISTER has been granted.
    pub fn is_complete(&self) -> bool {
        let is_grant = |last: &Entry| last.message.is_success() && last.message.transaction_method() == "REGISTER";
        self.open_legs.is_empty() && (self.has_ended || self.entries.last().is_some_and(is_grant))
    }

    /// Notes what a message does to the state of its leg.
    pub fn follow(&mut self, message: &Message) {
        let Some(call_id) = self.call_ids.iter().find(|own| ***own == *message.call_id()) else { return };
        let (method, is_open) = (message.transaction_method(), self.open_legs.contains(call_id));
        let is_first = message.is_initial_invite();

        // A re-INVITE that fails leaves its call up.
        let is_refusal = || {
            let is_answered = |entry: &Entry| {
                entry.message.is_success()
                    && entry.message.transaction_method() == "INVITE"
                    && entry.message.call_id() == message.call_id()
            };
            method == "INVITE" && message.status() >= Some(300) && !self.entries.iter().any(is_answered)
        };
        if !is_open && (is_first || (method == "INVITE" && message.is_success())) {
            self.open_legs.push(call_id.clone());
            self.has_ended = false;
        } else if is_open && (method == "BYE" || is_refusal()) {
            self.open_legs.retain(|own| own != call_id);
        }
        self.has_ended |=
            method == "BYE" || (method == "INVITE" && message.status() >= Some(300) && message.vias().len() == 1);
    }

    /// Whether a request may be the UE's first, or a later one with the same Call-ID, as after a 380 or a challenge.
    pub fn is_new_try(&self, request: &Entry) -> bool {
        self.callers.iter().rfind(|(party, _)| *party == Role::Ue).is_none_or(|(_, last)| {
            last.source.ip() == request.source.ip()
                && last.message.call_id() == request.message.call_id()
                && last.message.cseq() != request.message.cseq()
                && (request.message.is("INVITE") || self.callers.len() < 4)
        })
    }

    pub fn into_trace(mut self: Box<Self>, lab: Option<&Lab>) -> Trace {
        let shows_emergency = |entry: &Entry| {
            let message = &entry.message;
            let has_sos = || message.address("Contact").is_some_and(contact::is_meant_as_emergency);
            let is_to_emergency = || message.address("To").is_some_and(|to| is_emergency(lab, to.uri));
            match (message.method(), message.status()) {
                (Some("REGISTER"), _) => has_sos(),
                (Some("INVITE"), _) => is_emergency(lab, message.uri()),
                (_, Some(380)) => says_emergency(message) || is_to_emergency(),
                _ => false,
            }
        };
        let is_emergency =
            self.is_on_emergency_registration || self.is_pcscf_subscription || self.entries.iter().any(shows_emergency);
        if is_emergency && self.callers.is_empty() {
            self.assume_request();
        }
        let mut psaps = lab.map_or(Vec::new(), Lab::psap_addresses);
        // A wildcard does not say which address in the capture is the PSAP's.
        // Nor does a PSAP on loopback, in a lab file that is given for its keys, say that of another network's capture.
        let is_on_loopback = self.entries[0].source.ip().is_loopback();
        if psaps.iter().any(|psap| psap.ip().is_unspecified() || (psap.ip().is_loopback() && !is_on_loopback)) {
            psaps.clear();
        }
        let inside = if is_emergency || !self.callers.is_empty() { Role::Core } else { Role::Unknown };
        parties::assign(&mut self.entries, &self.callers, &psaps, inside);

        self.context.sort_by_key(|entry| entry.index);
        self.context.dedup_by_key(|entry| entry.index);
        let start = self.context.iter().chain(&self.entries[..1]).map(|entry| entry.at).min().unwrap_or_default();
        let index_in_trace = |number| self.context.iter().chain(&self.entries).position(|entry| entry.index == number);
        let renumber =
            |own: &SentOn| Some(SentOn { request: index_in_trace(own.request)?, ok: index_in_trace(own.ok)? });
        let registrations = self.registrations.iter().filter_map(renumber).collect();
        let mut trace = Trace::new(Role::Core);
        trace.under_test.push(Role::Ue.into());
        trace.began = SystemTime::UNIX_EPOCH.checked_add(start).unwrap_or(trace.began);
        trace.inherited = self.context.len();
        trace.entries.reserve_exact(self.context.len() + self.entries.len());
        for entry in self.context.drain(..).chain(self.entries.drain(..)) {
            trace.add(Entry { at: entry.at.saturating_sub(start), ..entry });
        }
        let is_subscriber =
            |lab: &Lab| self.callers.first().is_some_and(|(_, first)| lab.is_subscriber_in(&first.message));
        let capture = CaptureContext {
            is_emergency,
            registrations,
            pcscf_subscription: self.is_pcscf_subscription.then_some(SentOn { request: trace.inherited, ok: 0 }),
            knows_registration: !self.has_unknown_registration,
            knows_subscriber: lab.is_some_and(is_subscriber),
            knows_core: lab.is_some_and(|lab| lab.ims.is_some()),
            knows_psap: !psaps.is_empty(),
        };
        // A file need not hold all that was sent, so nothing counts as missing.
        Trace { capture: Some(capture), is_complete: false, ..trace }
    }

    /// A 380 with one Via is on its way to the caller. If the file lacks the INVITE, the 380 tells enough of it.
    fn assume_request(&mut self) {
        let is_redirect = |entry: &&mut Entry| entry.message.status() == Some(380) && is_first_hop(&entry.message);
        let has_request = self.entries.iter().any(|entry| entry.message.is("INVITE"));
        if has_request {
            return;
        }
        let Some(response) = self.entries.iter_mut().find(is_redirect) else { return };
        let to = response.message.address("To").map_or("", |to| to.uri);
        let mut invite = MessageBuilder::request("INVITE", to).with("To", format!("<{to}>"));
        for name in ["Via", "From", "Call-ID", "CSeq"] {
            invite.copy(&response.message, name);
        }
        let (ue, core) = ((Role::Ue, response.destination), (Role::Core, response.source));
        let request = Entry { at: response.at, ..Entry::new(ue, core, Arc::new(invite.build())) };
        self.callers.push((Role::Ue, request.clone()));
        self.context.push(request);
        self.has_unknown_registration = true;
    }
}
