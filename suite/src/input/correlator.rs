//! Groups a stream of messages into registrations and calls, within a bounded memory.

use crate::trace::{Entry, Role, SentOn};
use foldhash::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use super::CapturedMessage;
use super::crowding::Crowding;
use super::group::{CallGroup, is_emergency};
use super::initial_request::InitialRequest;
use super::loss::{Loss, Losses};
use super::parties::{self, is_first_hop, is_initial};
use super::registrations::{Granted, Registrations};
use crate::analysis::RegEventWatch;
use crate::ims::access::AccessInfo;
use crate::ims::{Imei, contact};
use crate::lab::Lab;
use crate::sip::Uri;

/// The most messages of one group. It is judged then, and what follows is another.
const MAX_ENTRIES: usize = 2000;
/// The most servers, and the most recent 380s, that are remembered.
const MAX_REMEMBERED: usize = 1000;
/// A call within this time after a 380 is the one that follows from it.
const FOLLOW_UP: Duration = Duration::from_secs(30);
/// The longest that an INVITE takes through a core.
const PASSAGE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Correlator<'a> {
    lab: Option<&'a Lab>,
    open: HashMap<usize, Box<CallGroup>>,
    by_call_id: HashMap<Arc<str>, usize>,
    crowding: Crowding,
    losses: Losses,
    /// The latest emergency call of each handset.
    by_imei: HashMap<Imei, usize>,
    registrations: Registrations,
    reg_event: RegEventWatch,
    /// Where registrations and emergency calls have been sent to. None of these is a handset.
    servers: HashSet<SocketAddr>,
    /// Each handset's latest 380, with its call and what that was made on.
    redirected: HashMap<IpAddr, CallGroup>,
    count: usize,
}

impl<'a> Correlator<'a> {
    pub fn new(lab: Option<&'a Lab>) -> Self {
        Self { lab, ..Self::default() }
    }

    /// Takes a message, and hands over the groups that make room for it.
    pub fn add(&mut self, captured: CapturedMessage, done: &mut dyn FnMut(Box<CallGroup>)) {
        self.count += 1;
        let size = captured.size;
        let entry = Entry { index: self.count, ..captured.into_entry() };
        let message = &*entry.message;
        let known = if message.call_id().is_empty() { None } else { self.by_call_id.get(message.call_id()).copied() };
        let initial = InitialRequest::of(&entry);
        let linked = if known.is_none() { initial.as_ref().and_then(|request| self.link(request)) } else { None };
        let id = known.or(linked.map(|(id, _)| id)).unwrap_or(self.count);
        let mut group = self.open.remove(&id).unwrap_or_default();
        if !group.entries.is_empty() {
            self.crowding.remove(id, &group);
        }
        if known.is_none() {
            self.count_if_cut(&entry, initial.as_ref(), linked.is_some());
            group.call_ids.push(message.call_id().into());
            self.by_call_id.insert(group.call_ids[group.call_ids.len() - 1].clone(), id);
        }
        if let Some(request) = &initial {
            match linked {
                Some((_, Role::Msc)) => group.callers.push((Role::Msc, entry.clone())),
                None if group.is_pcscf_subscription => {}
                None if request.is_first_hop && group.is_new_try(&entry) => self.find_handset(id, &mut group, request),
                _ => {}
            }
            if entry.has_addresses()
                && self.servers.len() < MAX_REMEMBERED
                && (message.is("REGISTER") || request.is_emergency_invite)
            {
                self.servers.insert(entry.destination);
            }
        } else if message.is_final() {
            self.learn(&group, &entry);
        }

        if message.transaction_method() == "REGISTER" {
            self.reg_event.note(&entry, &group.entries);
        } else if known.is_none()
            && group.callers.is_empty()
            && let Some(ok) = self.reg_event.emergency_cause(&entry)
        {
            group.is_pcscf_subscription = true;
            group.context.push(Entry { from: Role::Core.into(), to: Role::Core.into(), ..ok.clone() });
        }

        group.has_emergency_invite |= initial.is_some_and(|request| request.calls_emergency(self.lab));
        group.follow(message);
        group.bytes += size;
        let now = entry.at;
        group.add(entry);
        let is_full = group.entries.len() >= MAX_ENTRIES;
        self.crowding.insert(id, &group);
        self.open.insert(id, group);
        if is_full {
            self.close_early(id, done);
        }
        while let Some(surplus) = self.crowding.surplus(now) {
            self.close_early(surplus, done);
        }
    }

    /// Hands over the remaining groups, and returns what could not be judged whole.
    pub fn finish(mut self, done: &mut dyn FnMut(Box<CallGroup>)) -> Losses {
        let mut ids = Vec::from_iter(self.open.keys().copied());
        ids.sort_unstable();
        for id in ids {
            self.close(id, done);
        }
        self.losses
    }

    /// Counts a message that goes on with an emergency call which has been judged already: by its Call-ID, or as a
    /// transfer or a further leg by its IMEI. A new call of the same handset is none.
    fn count_if_cut(&mut self, entry: &Entry, initial: Option<&InitialRequest>, is_linked: bool) {
        if !self.crowding.has_cut_any() {
            return;
        }
        let message = &entry.message;
        let imei = match initial {
            _ if is_linked || !message.is("INVITE") => None,
            Some(request) if request.is_emergency_invite && request.is_first_hop && request.is_from_handset() => None,
            Some(request) => request.imei,
            None => Imei::of(message),
        };
        let is_cut = self.crowding.was_cut(message.call_id()) || imei.is_some_and(|imei| self.crowding.was_cut(imei));
        if let Some(place) = entry.place
            && is_cut
        {
            self.losses.count(Loss::Crowded, place);
        }
    }

    /// Judges a group before the end of the file, and remembers an emergency call that is still up.
    fn close_early(&mut self, id: usize, done: &mut dyn FnMut(Box<CallGroup>)) {
        if let Some(group) = self.open.get(&id).filter(|group| group.is_live_emergency()) {
            let mut is_remembered = group.imei.is_none_or(|imei| self.crowding.note_cut(imei));
            for call_id in &group.call_ids {
                is_remembered &= self.crowding.note_cut(&**call_id);
            }
            if let Some(place) = group.entries[0].place
                && !is_remembered
            {
                self.losses.count(Loss::Crowded, place);
            }
        }
        self.close(id, done);
    }

    /// The emergency call that an INVITE with a new Call-ID belongs to: as the next leg of a B2BUA, or as a transfer.
    fn link(&self, request: &InitialRequest) -> Option<(usize, Role)> {
        let entry = request.entry;
        let message = &entry.message;
        let id = *self.by_imei.get(&request.imei?)?;
        let group = self.open.get(&id)?;
        let invites = || group.entries.iter().filter(|old| old.message.is("INVITE") && is_initial(&old.message));
        let is_sender = |node| entry.has_addresses() && (node == entry.source || Some(node) == request.sent_by);
        let is_answered =
            group.entries.iter().any(|old| old.message.is_success() && old.message.transaction_method() == "INVITE");
        if invites().any(|old| is_sender(old.destination)) {
            return (!is_answered || group.callers.iter().any(|(party, _)| *party == Role::Msc))
                .then_some((id, Role::Core));
        }
        let (_, first) = group.callers.first()?;
        let is_other = request.sent_by != parties::sent_by(&first.message);
        // A capture at the edges does not show the way to the B2BUA. No handset calls twice at once.
        let is_new = group.entries.iter().all(|old| old.message.status() <= Some(100));
        let is_onward = request.is_emergency_invite || message.has("Resource-Priority");
        if is_other && is_new && is_onward && entry.has_addresses() && entry.at.saturating_sub(first.at) < PASSAGE {
            return Some((id, Role::Core));
        }
        if !is_other || !request.is_first_hop {
            return None;
        }
        let number = Uri::parse(message.uri()).ok()?.number()?;
        let e_stn_sr = self.lab.and_then(|lab| lab.ims.as_ref()?.e_stn_sr.as_ref());
        let is_in_cs = AccessInfo::of_ue(message)
            .is_none_or(|info| ["3GPP-GERAN", "3GPP-UTRAN"].iter().any(|kind| info.kind.starts_with(kind)));
        let is_transfer = e_stn_sr.map_or(number.starts_with('+') && is_in_cs, |own| own.as_str() == number);
        is_transfer.then_some((id, Role::Msc))
    }

    /// Decides whether a request comes from a handset, and on which registration.
    fn find_handset(&mut self, id: usize, group: &mut CallGroup, request: &InitialRequest) {
        let entry = request.entry;
        let message = &*entry.message;
        let fitting = if message.is("REGISTER") { Vec::new() } else { self.registrations.fitting(entry) };
        let is_for_pcscf = self.lab.is_some_and(|lab| lab.listen.pcscfs().any(|pcscf| pcscf == entry.destination));
        let is_server = [Some(entry.source), request.sent_by].iter().flatten().any(|own| self.servers.contains(own));
        if is_server || !(is_for_pcscf || !fitting.is_empty() || request.is_from_handset()) {
            return;
        }
        group.callers.push((Role::Ue, entry.clone()));
        if message.is_anonymous() {
            // A registered handset may hide its name, and one that is not has nothing that a registration gives.
            let has_some = message.has("Security-Verify") || message.values("Route").count() > 1;
            group.has_unknown_registration |= !fitting.is_empty() || has_some || message.has("Privacy");
        } else if let Some(used) =
            fitting.first().filter(|used| fitting.iter().all(|other| other.is_emergency() == used.is_emergency()))
        {
            group.is_on_emergency_registration |= used.is_emergency();
            group.registrations.push(SentOn { request: entry.index, ok: used.ok.index });
            group.context.reserve_exact(2);
            group.context.extend([used.request.clone(), used.ok.clone()]);
        } else {
            group.has_unknown_registration = true;
            let is_forgotten = fitting.is_empty() && self.registrations.may_have_forgotten(entry.source.ip());
            if let Some(place) = entry.place
                && is_forgotten
                && is_emergency(self.lab, message.uri())
            {
                self.losses.count(Loss::Registration, place);
            }
        }
        if message.is("REGISTER") && group.entries.is_empty() {
            return self.continue_registration(group, entry);
        }
        if !message.is("INVITE") {
            return;
        }
        group.imei = request.imei.or_else(|| Imei::of(&fitting.first()?.request.message));
        if let Some(imei) = group.imei
            && request.calls_emergency(self.lab)
        {
            self.by_imei.insert(imei, id);
        }
        let is_recent =
            |before: &CallGroup| before.context.last().is_some_and(|sent| entry.at.saturating_sub(sent.at) < FOLLOW_UP);
        if let Some(before) = self.redirected.remove(&entry.source.ip()).filter(|before| {
            is_recent(before) && group.callers.len() == 1 && before.imei == group.imei && request.is_emergency_invite
        }) {
            group.context.extend(before.context);
            group.registrations.extend(before.registrations);
            group.has_unknown_registration |= before.has_unknown_registration;
        }
    }

    /// Gives a refresh or a removal the registration that it is about, if that has been judged already.
    fn continue_registration(&mut self, group: &mut CallGroup, register: &Entry) {
        for earlier in self.registrations.continued_by(register) {
            group.is_on_emergency_registration |= earlier.is_emergency();
            group.context.extend([earlier.request.clone(), earlier.ok.clone()]);
        }
        let message = &register.message;
        let is_emergency_removal = |own| contact::is_emergency(own) && message.expiry(own) == Some(0);
        if let Some(place) = register.place
            && group.context.is_empty()
            && self.registrations.may_have_forgotten(register.source.ip())
            && message.address("Contact").is_some_and(is_emergency_removal)
        {
            self.losses.count(Loss::Registration, place);
        }
    }

    /// Remembers a response to a handset that bears on its later calls.
    fn learn(&mut self, group: &CallGroup, response: &Entry) {
        let message = &response.message;
        let is_grant = message.is_success() && message.transaction_method() == "REGISTER";
        if !is_grant && message.status() != Some(380) {
            return;
        }
        let Some((_, first)) = group.callers.first() else { return };
        let is_request = |request: &&Entry| {
            request.source.ip() == first.source.ip()
                && is_first_hop(&request.message)
                && message.answers(&request.message)
        };
        let Some(request) = group.entries.iter().rfind(is_request) else { return };
        let request = Entry { from: Role::Ue.into(), to: Role::Core.into(), ..request.clone() };
        let response = Entry { from: Role::Core.into(), to: Role::Ue.into(), ..response.clone() };
        if is_grant {
            return self.registrations.note(Granted { request, ok: response });
        }
        if self.redirected.len() == MAX_REMEMBERED {
            self.redirected.clear();
        }
        let own = group.context.iter().take(2).filter(|entry| entry.message.transaction_method() == "REGISTER");
        let (context, registrations) =
            (own.cloned().chain([request, response]).collect(), group.registrations.iter().take(1).cloned().collect());
        self.redirected.insert(
            first.source.ip(),
            CallGroup {
                context,
                registrations,
                imei: group.imei,
                has_unknown_registration: group.has_unknown_registration,
                ..CallGroup::default()
            },
        );
    }

    fn close(&mut self, id: usize, done: &mut dyn FnMut(Box<CallGroup>)) {
        let Some(group) = self.open.remove(&id) else { return };
        self.crowding.remove(id, &group);
        for call_id in &group.call_ids {
            self.by_call_id.remove(call_id);
        }
        if let Some(imei) = group.imei.filter(|imei| self.by_imei.get(imei) == Some(&id)) {
            self.by_imei.remove(&imei);
        }
        done(group);
    }
}
