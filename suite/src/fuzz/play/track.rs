//! One input while it is played: it changes the messages of its flow, and notes what the target does about them.

use std::cell::{Cell, Ref, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::reaction::{Fate, Reaction, Sent};
use crate::fuzz::input::Input;
use crate::fuzz::mutation::{self, Action, Change, framing};
use crate::roles::{Abort, FlowResult, RunContext};
use crate::sip::{DEFAULT_PORT, Digest, Message};
use crate::stack::{Outgoing, Path, Writing, listen_for};
use crate::trace::{Role, Transport};

/// A target may close a connection that brings a larger message.
const LARGE: usize = 8000;

#[derive(Default)]
struct State {
    reaction: Reaction,
    /// A late message. It must leave by the socket of the role that wrote it.
    held: Option<(Role, Outgoing)>,
    /// A changed message that waits for its connection, with the numbers of its changes.
    unwritten: Vec<(Arc<Message>, Vec<usize>)>,
    /// The re-INVITEs that have come, each as the role that it came to and its CSeq.
    re_invites: Vec<(Role, Option<u32>)>,
    is_malformed: bool,
}

pub struct Track {
    pub input: Input,
    pub began: Instant,
    /// When its latest changed message left.
    pub changed: Cell<Option<Instant>>,
    /// How long the target may be silent after a changed message.
    patience: Cell<Duration>,
    /// The same before any.
    pub patience_unchanged: Cell<Duration>,
    pub latest_message: Cell<Instant>,
    /// It may have put a connection out of step that other messages use too.
    pub has_harmed_stream: Cell<bool>,
    pub is_started: Cell<bool>,
    pub is_over: Cell<bool>,
    /// It was cut short by a sign of harm.
    pub was_given_up: Cell<bool>,
    /// The INVITEs that have come for it, each with the role that it came to.
    pub(super) arrivals: RefCell<VecDeque<(Role, Arc<Message>)>>,
    /// The numbers of the changes whose message is due out of turn.
    pub(super) due: RefCell<Vec<usize>>,
    /// Signals each message, for the flow.
    pub(super) news: Notify,
    hurried: Notify,
    state: RefCell<State>,
}

fn sequence(message: &Message) -> Option<u32> {
    message.cseq().map(|(sequence, _)| sequence)
}

fn is_re_invite(message: &Message) -> bool {
    message.is("INVITE") && message.tag_of_to().is_some()
}

fn has_nonce(request: &Message) -> bool {
    let credentials = request.header("Authorization").and_then(Digest::parse);
    credentials.and_then(|fields| fields.get("nonce")).is_some_and(|nonce| !nonce.is_empty())
}

/// Whether the target may close a connection over this message, or lose its place in the stream.
fn harms_stream(message: &Message) -> bool {
    let is_framed = message.has("Content-Length") && message.surplus().is_empty();
    !is_framed || message.bytes().len() > LARGE || !message.syntax_errors().is_empty()
}

impl State {
    /// Such as `INVITE`, `PSAP 200 to re-INVITE` or `UPDATE #2`. The UE and a handset's network go unnamed.
    fn name_of_step(&self, role: Role, message: &Message) -> String {
        let what = match (message.status(), message.transaction_method()) {
            (Some(status), "INVITE") if self.re_invites.contains(&(role, sequence(message))) => {
                format!("{status} to re-INVITE")
            }
            (Some(status), method) => format!("{status} to {method}"),
            (None, "REGISTER") if has_nonce(message) => "authorized REGISTER".to_owned(),
            (None, _) if is_re_invite(message) => "re-INVITE".to_owned(),
            (None, method) => method.to_owned(),
        };
        let name = if matches!(role, Role::Psap | Role::Msc) { format!("{role} {what}") } else { what };
        match self.reaction.sent.iter().filter(|sent| sent.step.split(" #").next() == Some(&name)).count() {
            0 => name,
            earlier => format!("{name} #{}", earlier + 1),
        }
    }
}

impl Track {
    pub fn new(input: Input, patience: Duration) -> Rc<Self> {
        let reaction = Reaction { fates: vec![Fate::NotReached; input.changes.len()], ..Reaction::default() };
        Rc::new(Self {
            input,
            began: Instant::now(),
            changed: Cell::default(),
            patience: Cell::new(patience),
            patience_unchanged: Cell::new(Duration::from_secs(3600)),
            latest_message: Cell::new(Instant::now()),
            has_harmed_stream: Cell::default(),
            is_started: Cell::default(),
            is_over: Cell::default(),
            was_given_up: Cell::default(),
            arrivals: RefCell::default(),
            due: RefCell::default(),
            news: Notify::new(),
            hurried: Notify::new(),
            state: RefCell::new(State { reaction, ..State::default() }),
        })
    }

    /// Valid traffic that is no flow of its own.
    pub fn unchanged() -> Rc<Self> {
        Self::new(Input::valid(""), Duration::ZERO)
    }

    pub fn reaction(&self) -> Ref<'_, Reaction> {
        Ref::map(self.state.borrow(), |state| &state.reaction)
    }

    pub fn note(&self, change: impl FnOnce(&mut Reaction)) {
        change(&mut self.state.borrow_mut().reaction);
    }

    /// Drops its messages, and keeps what is needed to make it a suspect.
    pub fn take_reaction(&self) -> Reaction {
        let fates = self.reaction().fates.clone();
        self.state.replace(State { reaction: Reaction { fates, ..Reaction::default() }, ..State::default() }).reaction
    }

    pub(super) fn set_fate(&self, change: usize, fate: Fate) {
        self.note(|reaction| reaction.fates[change] = fate);
        if fate == Fate::Sent {
            self.changed.set(Some(Instant::now()));
            self.hurried.notify_one();
        }
    }

    /// Shortens its patience.
    pub fn hurry(&self, patience: Duration) {
        self.patience.set(patience.min(self.patience.get()));
        self.hurried.notify_one();
    }

    /// Whether the guard still waits for one of its calls to arrive. Hanging up now would raise the alarm.
    fn is_in_doubt(&self, context: &RunContext) -> bool {
        let has_deadline = |sent: &Sent| {
            context.recorder.with_guard(|guard| guard.deadline_of(sent.message.call_id())).flatten().is_some()
        };
        self.reaction().sent.iter().any(has_deadline)
    }

    async fn run_out_of_patience(&self, context: &RunContext) {
        const GUARD_POLL: Duration = Duration::from_millis(10);
        loop {
            let patience =
                if self.changed.get().is_some() { self.patience.get() } else { self.patience_unchanged.get() };
            let mut left = patience.saturating_sub(self.latest_message.get().elapsed());
            if left.is_zero() {
                if !self.is_in_doubt(context) {
                    return;
                }
                left = GUARD_POLL;
            }
            tokio::select! {
                () = self.hurried.notified() => {}
                () = listen_for(left) => {}
            }
        }
    }

    /// Plays the flow until it ends, or the target has been silent for too long.
    pub(super) async fn within_patience(
        &self,
        context: &RunContext,
        flow: impl Future<Output = FlowResult>,
    ) -> FlowResult {
        self.latest_message.set(Instant::now());
        tokio::select! {
            biased;
            end = flow => end,
            () = self.run_out_of_patience(context) => Err(Abort::Timeout("the target is silent".to_owned())),
        }
    }

    /// Keeps a message that could put a stream out of step away from the connection that the other calls use.
    /// Returns false if there is no way to carry it.
    fn spare_stream(&self, role: Role, outgoing: &mut Outgoing, was_over_udp: bool) -> bool {
        let is_framed = matches!(outgoing.writing, Writing::Segments(_));
        let is_request = outgoing.message.status().is_none();
        // A handset has one input at a time, and so has a framing inside ESP.
        if (role == Role::Core && !was_over_udp) || (is_framed && outgoing.path.sa.is_some()) {
            self.has_harmed_stream.set(true);
        } else if outgoing.path.sa.is_some() {
            outgoing.path.transport = Transport::Udp;
            return is_request;
        } else {
            outgoing.writing = match std::mem::replace(&mut outgoing.writing, Writing::Usual) {
                Writing::Segments(segments) => Writing::Apart(segments),
                _ => Writing::Apart(vec![outgoing.message.bytes().to_vec()]),
            };
        }
        true
    }

    /// The message with the edits and the framing of its step, and the numbers of the changes that were made.
    fn edit(
        &self,
        role: Role,
        original: &Outgoing,
        changes: &[(usize, &Change)],
        domain: &str,
    ) -> (Outgoing, Vec<usize>) {
        let (mut outgoing, was_over_udp) = (original.clone(), !original.path.transport.is_reliable());
        let is_request = original.message.method().is_some();
        let can_be_framed = |(_, change): &&(usize, &Change)| match framing::is_over_tcp(&change.text) {
            _ if change.action != Action::Frame => false,
            true => is_request || !was_over_udp,
            false => original.path.sa.is_some(),
        };
        let frame = changes.iter().find(can_be_framed);
        if frame.is_some_and(|(_, change)| framing::is_over_tcp(&change.text)) {
            outgoing.reroute(Path { transport: Transport::Tcp, ..original.path });
        }
        let (numbers, edits): (Vec<_>, Vec<_>) =
            changes.iter().copied().filter(|(_, change)| change.action.is_edit()).unzip();
        let mut made = Vec::new();
        if !edits.is_empty() {
            let changed = mutation::apply(&outgoing.message, &edits, domain);
            made.extend(
                numbers.into_iter().zip(changed.is_made).filter(|(_, is_made)| *is_made).map(|(number, _)| number),
            );
            outgoing.message = Arc::new(changed.message);
        }
        if let Some((number, change)) = frame
            && let Some(writing) = framing::writing(&change.text, outgoing.message.bytes(), change.at)
        {
            // A message of its own, so that it is known when it leaves.
            outgoing.message = Arc::new(Message::clone(&outgoing.message));
            outgoing.writing = writing;
            made.push(*number);
        }
        let is_risky = match outgoing.writing {
            Writing::Usual => {
                outgoing.path.transport.is_reliable() && !made.is_empty() && harms_stream(&outgoing.message)
            }
            Writing::Segments(_) => true,
            Writing::Apart(_) | Writing::Esp(_) => false,
        };
        if is_risky && !self.spare_stream(role, &mut outgoing, was_over_udp) {
            return (original.clone(), Vec::new());
        }
        // A new connection for a response goes to the port in Via (RFC 3261 18.2.2).
        if let (Writing::Apart(_), false, Some(via)) = (&outgoing.writing, is_request, original.message.via()) {
            outgoing.path.remote.set_port(via.sent_by.port.unwrap_or(DEFAULT_PORT));
        }
        (outgoing, made)
    }

    /// A retransmission is the valid message, unless the input only spells that in another way.
    fn pass_again(&self, role: Role, outgoing: &Outgoing) -> Option<Outgoing> {
        let mut state = self.state.borrow_mut();
        let is_same = |sent: &&mut Sent| sent.role == role && sent.original.bytes() == outgoing.message.bytes();
        let sent = state.reaction.sent.iter_mut().find(is_same)?;
        sent.is_repeated = true;
        let message = if self.input.is_respelling() { &sent.message } else { &outgoing.message };
        Some(Outgoing { message: message.clone(), ..outgoing.clone() })
    }

    /// What goes out in the place of a message of this input's flow.
    pub(super) fn pass(&self, role: Role, original: Outgoing, domain: &str) -> Vec<Outgoing> {
        let overtaken = self.state.borrow_mut().held.take_if(|(sender, _)| *sender == role).map(|(_, late)| late);
        if let Some(again) = self.pass_again(role, &original) {
            return [again].into_iter().chain(overtaken).collect();
        }
        self.latest_message.set(Instant::now());
        let step = self.state.borrow().name_of_step(role, &original.message);
        let of_step = |(_, change): &(usize, &Change)| self.input.step_of(change) == step;
        let changes = Vec::from_iter(self.input.changes.iter().enumerate().filter(of_step));
        let (outgoing, made) = self.edit(role, &original, &changes, domain);
        let mut copies = 1;
        for &(number, change) in &changes {
            self.set_fate(number, if change.action.is_about_order() { Fate::Sent } else { Fate::LeftOut });
            match change.action {
                Action::Drop => copies = 0,
                Action::Twice => copies *= 2,
                Action::Late => {
                    copies = 0;
                    self.state.borrow_mut().held = Some((role, outgoing.clone()));
                }
                Action::Then => {
                    self.set_fate(number, Fate::LeftOut);
                    self.due.borrow_mut().push(number);
                    self.news.notify_one();
                }
                _ => {}
            }
        }
        let (message, state) = (outgoing.message.clone(), &mut *self.state.borrow_mut());
        // A message that is not changed may still repeat something odd from one that was.
        if !state.is_malformed && (!made.is_empty() || self.changed.get().is_some()) {
            state.is_malformed = !matches!(outgoing.writing, Writing::Usual) || !message.syntax_errors().is_empty();
        }
        if !made.is_empty() {
            state.unwritten.push((message.clone(), made));
            self.changed.set(Some(Instant::now()));
            self.hurried.notify_one();
        }
        let Outgoing { message: original, path, .. } = original;
        state.reaction.sent.push(Sent { step, role, path, original, message, is_taken: false, is_repeated: false });
        std::iter::repeat_n(outgoing, copies).chain(overtaken).collect()
    }

    /// A message has left. Over TCP that may be long after it was passed, or never.
    pub(super) fn note_written(&self, message: &Arc<Message>) {
        let written =
            Vec::from_iter(self.state.borrow_mut().unwritten.extract_if(.., |(own, _)| Arc::ptr_eq(own, message)));
        for number in written.into_iter().flat_map(|(_, numbers)| numbers) {
            self.set_fate(number, Fate::Sent);
        }
    }

    /// A message of the target's has come to this role.
    pub(super) fn hear(&self, role: Role, message: &Arc<Message>) {
        self.latest_message.set(Instant::now());
        self.news.notify_one();
        let State { reaction, re_invites, is_malformed, .. } = &mut *self.state.borrow_mut();
        let (status, method) = (message.status(), message.transaction_method());
        if is_re_invite(message) {
            re_invites.push((role, sequence(message)));
        } else if message.is("INVITE") {
            self.arrivals.borrow_mut().push_back((role, message.clone()));
            if role == Role::Psap {
                reaction.at_psap.get_or_insert_with(|| message.clone());
            }
        }
        let is_granted = matches!(status, Some(101..=399 | 401 | 407));
        for sent in
            reaction.sent.iter_mut().filter(|sent| !sent.is_repeated && sent.original.transaction_method() == method)
        {
            let is_passed_on = sent.role != role && sent.message.status() == status;
            sent.is_taken |= is_passed_on || (sent.role == role && sent.original.method().is_some() && is_granted);
        }
        reaction.refusal = status.filter(|status| *status >= 300 && !is_granted || *status == 380).or(reaction.refusal);
        reaction.is_refused_unchanged |=
            self.changed.get().is_none() && reaction.refusal >= Some(400) && reaction.at_psap.is_none();
        if self.changed.get().is_some() {
            // The target may echo any method that it was sent.
            let method = if crate::sip::stream::METHODS.contains(&method) { method } else { "another method" };
            reaction.kinds.insert(format!("{} {method} at the {role}", status.unwrap_or(0)));
        }
        if !*is_malformed {
            reaction.note_defects(message);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_message_follows_the_next_one_of_its_own_role() {
        let late = Change { step: "MSC INVITE".to_owned(), ..Change::new(Action::Late, "", "") };
        let track = Track::new(Input::of("transfer", vec![late]), Duration::ZERO);
        let sent = |role: Role, method: &str| {
            let message =
                Arc::new(Message::parse(format!("{method} tel:+15555550199 SIP/2.0\r\nCSeq: 1 {method}\r\n\r\n")));
            let path = Path::plain(Transport::Udp, ([127, 0, 0, 1], 5060).into());
            let passed = track.pass(role, Outgoing { message, path, writing: Writing::Usual }, "ims.test");
            Vec::from_iter(passed.iter().map(|outgoing| outgoing.message.transaction_method().to_owned()))
        };
        assert!(sent(Role::Msc, "INVITE").is_empty());
        assert_eq!(sent(Role::Ue, "ACK"), ["ACK"]);
        assert_eq!(sent(Role::Msc, "CANCEL"), ["CANCEL", "INVITE"]);
        assert_eq!(sent(Role::Msc, "BYE"), ["BYE"]);
    }
}
