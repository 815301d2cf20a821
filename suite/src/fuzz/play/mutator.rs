//! Sits between the roles and the wire, and hands each message to the input that it belongs to.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashMap, VecDeque};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use super::reaction::Fate;
use super::track::Track;
use crate::ims::location;
use crate::roles::RunContext;
use crate::sip::stream::METHODS;
use crate::sip::{Message, MessageBuilder, Uri, Via};
use crate::stack::{Outgoing, Recorder, Scope};
use crate::trace::{Entry, Role, Trace};

/// How many of the latest messages are kept for a finding's capture.
const MAX_LOGGED: usize = 4000;
/// With more marks than this, those of the inputs that are over are dropped.
const MAX_MARKS: usize = 20_000;

pub struct Mutator {
    recorder: Weak<Recorder>,
    domain: String,
    target: Role,
    /// The Call-IDs, branches, tags and cids by which the inputs' messages are known.
    marks: RefCell<HashMap<String, Weak<Track>>>,
    /// Whose a message is that has none of those.
    follows: RefCell<Option<Rc<Track>>>,
    /// The inputs whose INVITE is on its way, the newest last.
    on_their_way: RefCell<VecDeque<Weak<Track>>>,
    /// The changed messages that have not left yet.
    unwritten: RefCell<VecDeque<(Arc<Message>, Weak<Track>)>>,
    log: RefCell<VecDeque<(Instant, Entry)>>,
    /// A case or a handset's testbed reads the trace. The heartbeat stays out of it.
    pub keeps_trace: Cell<bool>,
}

fn alive(track: &Weak<Track>) -> Option<Rc<Track>> {
    track.upgrade().filter(|track| !track.is_over.get())
}

impl Mutator {
    pub fn install(context: &RunContext) -> Rc<Self> {
        context.is_fuzzing.set(true);
        let mutator = Rc::new(Self {
            recorder: Rc::downgrade(&context.recorder),
            domain: context.lab.domain.to_string(),
            target: context.lab.target(),
            marks: RefCell::default(),
            follows: RefCell::default(),
            on_their_way: RefCell::default(),
            unwritten: RefCell::default(),
            log: RefCell::default(),
            keeps_trace: Cell::new(false),
        });
        let (editor, observer) = (mutator.clone(), mutator.clone());
        context.recorder.set_editor(move |role, outgoing| editor.pass(role, outgoing));
        context.recorder.observe(move |entry, sent| observer.note(entry, sent));
        mutator
    }

    /// Each new Call-ID from now on belongs to this input, or to none.
    pub fn follow(&self, track: Option<&Rc<Track>>) {
        self.follows.replace(track.cloned());
    }

    /// Gives what `start` sends to this input.
    pub fn tracked<T>(&self, track: &Rc<Track>, start: impl FnOnce() -> T) -> T {
        let before = self.follows.replace(Some(track.clone()));
        let started = start();
        self.follows.replace(before);
        started
    }

    pub fn bind(&self, mark: &str, track: &Rc<Track>) {
        let mut marks = self.marks.borrow_mut();
        if marks.len() >= MAX_MARKS {
            marks.retain(|_, track| alive(track).is_some());
        }
        if !mark.is_empty() {
            marks.insert(mark.to_owned(), Rc::downgrade(track));
        }
    }

    fn marked(&self, mark: &str) -> Option<Rc<Track>> {
        alive(self.marks.borrow().get(mark)?)
    }

    /// What comes late for an input that is over belongs to none. Only a handset's registration outlives its input.
    fn followed(&self, message: &Message) -> Option<Rc<Track>> {
        let is_late = self.marks.borrow().contains_key(message.call_id()) && message.transaction_method() != "REGISTER";
        self.follows.borrow().clone().filter(|track| !is_late && !track.is_over.get())
    }

    /// A B2BUA gives a call a new Call-ID. If nothing else shows whose it is, the latest call is the likeliest.
    fn caller_of(&self, invite: &Message) -> Option<Rc<Track>> {
        let branches = invite.vias().iter().flatten().filter_map(Via::branch);
        let cid = invite.address(location::HEADER).map(|location| location.uri);
        let marks = self.marks.borrow();
        let mut known = branches.chain([invite.call_id()]).chain(cid).chain(invite.tag_of_from());
        let mut waiting = self.on_their_way.borrow_mut();
        let track = match known.find_map(|mark| marks.get(mark)) {
            Some(marked) => alive(marked)?,
            None => self.followed(invite).or_else(|| waiting.iter().rev().find_map(alive))?,
        };
        waiting.retain(|other| !std::ptr::eq(other.as_ptr(), &*track) && alive(other).is_some());
        Some(track)
    }

    fn owner(&self, message: &Message, sent: bool) -> Option<Rc<Track>> {
        let track = if !sent && message.is_initial_invite() {
            self.caller_of(message)?
        } else if let Some(track) = message.branch().and_then(|branch| self.marked(branch)) {
            return Some(track);
        } else if let Some(track) = self.marked(message.call_id()) {
            return Some(track);
        } else {
            self.followed(message)?
        };
        self.bind(message.call_id(), &track);
        Some(track)
    }

    fn mark_call(&self, invite: &Message, track: &Rc<Track>) {
        let cid = invite.address(location::HEADER).map(|location| location.uri);
        for mark in [invite.branch(), cid, invite.tag_of_from()].into_iter().flatten() {
            self.bind(mark, track);
        }
        self.on_their_way.borrow_mut().push_back(Rc::downgrade(track));
    }

    /// Keeps the guard on calls in step with a message that is changed, or sent out of turn.
    fn tell_guard(&self, role: Role, original: &Message, changed: &Message, track: &Track) {
        let Some(recorder) = self.recorder.upgrade() else { return };
        recorder.with_guard(|guard| {
            guard.set_scope(Scope::Every);
            // The target may still see a call in what we cannot read as one, unless it is plainly another request.
            let is_other_request =
                changed.method().is_some_and(|method| method != "INVITE" && METHODS.contains(&method));
            if original.is_initial_invite() && !changed.is_initial_invite() && !is_other_request {
                guard.note(role, original, true, Instant::now());
            }
            let reaction = track.reaction();
            if reaction.at_psap.is_none() {
                return;
            }
            for call in reaction.sent.iter().filter(|sent| sent.original.is_initial_invite()) {
                // If the INVITE's Call-ID was changed, it may be the valid retransmission that has arrived. If this
                // message's was, another input's INVITE may have got the same one.
                for call_id in BTreeSet::from([call.message.call_id(), call.original.call_id(), changed.call_id()]) {
                    // After a failure the core may try another centre, and that must not pass for our PSAP.
                    if changed.status() < Some(300) {
                        guard.allow_further_party(call_id);
                    } else {
                        guard.note_changed_refusal(call_id);
                    }
                }
            }
        });
    }

    /// Keeps the requests that follow a changed message from naming a next hop that is no host of the lab.
    fn keep_in_lab(mut outgoing: Outgoing, track: Option<&Track>) -> Outgoing {
        let message = &outgoing.message;
        let is_valid_flow = track.is_some_and(|track| track.input.changes.is_empty());
        if is_valid_flow || message.method().is_none() || message.tag_of_to().is_none() {
            return outgoing;
        }
        let identity = message.address("To").map(|to| to.uri);
        let is_hop = |uri: &str| {
            let has_host = |uri: &Uri| uri.sip().is_some_and(|uri| !uri.host.host.ends_with(".invalid"));
            Some(uri) != identity && Uri::parse(uri).is_ok_and(|uri| has_host(&uri))
        };
        // After a strict router the target stands last in Route (RFC 3261 12.2.1.1).
        let has_only_hops = message.addresses("Route").all(|route| is_hop(route.uri));
        if has_only_hops && is_hop(message.uri()) {
            return outgoing;
        }
        let follows_invite =
            |track: &Track| track.reaction().sent.iter().any(|sent| sent.original.branch() == message.branch());
        let mut builder = MessageBuilder::from_message(message);
        if message.is("ACK") && track.is_none_or(follows_invite) {
            // The ACK for a failure goes one hop. If it fits no transaction, a Route would take it on to its URN.
            builder.remove("Route");
        } else {
            // The peer's Contact was changed away, so the dialog has only its identity as a target.
            builder.set_uri(&format!("sip:{}", outgoing.path.remote));
            if !has_only_hops {
                builder.remove("Route");
            }
        }
        outgoing.message = Arc::new(builder.build());
        outgoing
    }

    fn pass(&self, role: Role, outgoing: Outgoing) -> Vec<Outgoing> {
        let track = self.owner(&outgoing.message, true);
        let outgoing = Self::keep_in_lab(outgoing, track.as_deref());
        let Some(track) = track else { return vec![outgoing] };
        let original = outgoing.message.clone();
        if original.is_initial_invite() && !self.marks.borrow().contains_key(original.branch().unwrap_or("")) {
            self.mark_call(&original, &track);
        }
        let passed = track.pass(role, outgoing, &self.domain);
        let is_out_of_turn = || {
            let reaction = track.reaction();
            track
                .input
                .changes
                .iter()
                .zip(&reaction.fates)
                .any(|(own, fate)| own.action.is_about_order() && *fate != Fate::NotReached)
        };
        for Outgoing { message, .. } in &passed {
            if !Arc::ptr_eq(message, &original) {
                let mut unwritten = self.unwritten.borrow_mut();
                unwritten.retain(|(_, track)| alive(track).is_some());
                unwritten.push_back((message.clone(), Rc::downgrade(&track)));
                self.bind(message.call_id(), &track);
                if message.method().is_some() {
                    self.bind(message.branch().unwrap_or(""), &track);
                }
            } else if !is_out_of_turn() {
                continue;
            }
            self.tell_guard(role, &original, message, &track);
        }
        passed
    }

    /// Gets each message that a role sends or receives, and says whether it goes into the trace.
    fn note(&self, entry: &Entry, sent: bool) -> bool {
        let mut log = self.log.borrow_mut();
        if log.len() == MAX_LOGGED {
            log.pop_front();
        }
        log.push_back((Instant::now(), entry.clone()));
        let message = &entry.message;
        let track = if sent { self.sender_of(message) } else { self.owner(message, false) };
        if let Some(track) = track.as_ref().filter(|_| !sent) {
            track.hear(entry.to.role, message);
        }
        let is_heartbeat =
            track.is_some_and(|track| track.input.flow.is_empty()) && message.transaction_method() == "OPTIONS";
        self.keeps_trace.get() && !is_heartbeat
    }

    /// A changed message may have lost each mark, so it is known as the very one that was passed.
    fn sender_of(&self, message: &Arc<Message>) -> Option<Rc<Track>> {
        let mut unwritten = self.unwritten.borrow_mut();
        let Some(at) = unwritten.iter().position(|(own, _)| Arc::ptr_eq(own, message)) else {
            return self.marked(message.call_id());
        };
        let track = alive(&unwritten.remove(at)?.1)?;
        track.note_written(message);
        Some(track)
    }

    pub fn take_trace(&self) -> Trace {
        let log = self.log.take();
        let began = log.front().map_or_else(Instant::now, |(at, _)| *at);
        let entries = log.into_iter().enumerate().map(|(index, (at, entry))| Entry { index, at: at - began, ..entry });
        Trace { entries: entries.collect(), began: SystemTime::now() - began.elapsed(), ..Trace::new(self.target) }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rstest::rstest;

    use super::*;
    use crate::fuzz::input::Input;
    use crate::fuzz::mutation::{Action, Change};
    use crate::lab::Lab;
    use crate::stack::{Path, Writing};
    use crate::trace::Transport;

    fn message(start_line: &str, call_id: &str, to_tag: &str) -> Arc<Message> {
        let fields = format!("To: <urn:service:sos>{to_tag}\r\nCall-ID: {call_id}\r\nCSeq: 1 INVITE");
        Arc::new(Message::parse(format!("{start_line}\r\n{fields}\r\n\r\n")))
    }

    /// One input's INVITE has got the Call-ID 0. Another input gives our PSAP's 200 that Call-ID, or another one.
    #[rstest]
    #[case::our_own_answer("0", false)]
    #[case::a_strangers_answer("1", true)]
    fn a_changed_answer_is_credited_to_the_call_whose_call_id_it_has(#[case] call_id: &str, #[case] is_stopped: bool) {
        const INVITE: &str = "INVITE urn:service:sos SIP/2.0";
        const ANSWER: &str = "SIP/2.0 200 OK";
        let context = RunContext::new(Lab::minimal(""), Role::Core);
        let mutator = Mutator::install(&context);
        let change = Change { step: "PSAP 200 to INVITE".to_owned(), ..Change::new(Action::Set, "Call-ID", call_id) };
        let track = Track::new(Input::of("call", vec![change]), Duration::ZERO);
        let send = |role: Role, message: Arc<Message>| {
            let path = Path::plain(Transport::Udp, ([127, 0, 0, 1], 5060).into());
            mutator.tracked(&track, || mutator.pass(role, Outgoing { message, path, writing: Writing::Usual }));
        };
        let show_to_guard = |message: Arc<Message>, sent: bool| {
            context.recorder.with_guard(|guard| guard.note(Role::Ue, &message, sent, Instant::now()));
        };

        show_to_guard(message(INVITE, "0", ""), true);
        send(Role::Ue, message(INVITE, "a", ""));
        track.hear(Role::Psap, &message(INVITE, "a", ""));
        send(Role::Psap, message(ANSWER, "a", ";tag=t"));
        show_to_guard(message(ANSWER, "0", ";tag=t"), false);
        assert_eq!(context.recorder.with_guard(|guard| guard.alarm(Instant::now()).is_some()), Some(is_stopped));
    }
}
