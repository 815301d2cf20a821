//! Sits between the roles and the wire: it changes an input's step, and notes what the target does about it.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::input::{Action, Input};
use crate::roles::Endpoint;
use crate::sip::{Digest, Message};
use crate::stack::Outgoing;
use crate::trace::{Entry, Role, Trace};

/// The most messages of one trial that are kept for its capture.
const MAX_LOGGED: usize = 20_000;

/// What came of one input.
#[derive(Clone, Default)]
pub struct Reaction {
    /// The flow got to its end.
    pub is_complete: bool,
    /// The status of the last refusal.
    pub refusal: Option<u16>,
    /// What the target sent from the changed step on.
    pub kinds: BTreeSet<String>,
    /// The defects in what the target sent while all that we had sent was valid.
    pub syntax_errors: Vec<String>,
    /// The first message of each step, as it went out.
    pub steps: Vec<(String, Arc<Message>)>,
}

pub struct Tracked {
    input: Input,
    pub reaction: Reaction,
    /// A late message. It must leave by the socket of the role that wrote it.
    held: Option<(Role, Outgoing)>,
    is_changed: bool,
    is_malformed: bool,
}

pub type Track = Rc<RefCell<Tracked>>;

fn step_of(role: Role, message: &Message) -> String {
    let has_nonce = || {
        message
            .header("Authorization")
            .and_then(Digest::parse)
            .and_then(|fields| fields.get("nonce"))
            .is_some_and(|nonce| !nonce.is_empty())
    };
    match (message.status(), message.transaction_method()) {
        (Some(status), method) => format!("{status} to {method}"),
        (_, "REGISTER") if has_nonce() => "authorized REGISTER".to_owned(),
        (_, method) if role == Role::Msc => format!("MSC {method}"),
        (_, method) => method.to_owned(),
    }
}

impl Tracked {
    pub fn new(input: &Input) -> Track {
        Rc::new(RefCell::new(Self {
            input: input.clone(),
            reaction: Reaction::default(),
            held: None,
            is_changed: false,
            is_malformed: false,
        }))
    }

    /// Only a step's first copy is changed: a retransmission is the valid message.
    fn pass(&mut self, role: Role, mut transmit: Outgoing) -> Vec<Outgoing> {
        let step = step_of(role, &transmit.message);
        let overtaken = self.held.take_if(|(sender, _)| *sender == role).map(|(_, late)| late);
        let is_first = self.reaction.steps.iter().all(|(known, _)| *known != step);
        let is_due = is_first && step == self.input.step;
        if is_due {
            transmit.message = Arc::new(self.input.apply(&transmit.message));
            (self.is_changed, self.is_malformed) = (true, !transmit.message.syntax_errors().is_empty());
        }
        self.reaction.steps.extend(is_first.then(|| (step, transmit.message.clone())));
        let has = |action| is_due && self.input.has(action);
        let copies = if has(Action::Drop) || has(Action::Late) { 0 } else { 1 + usize::from(has(Action::Twice)) };
        if has(Action::Late) {
            self.held = Some((role, transmit.clone()));
        }
        std::iter::repeat_n(transmit, copies).chain(overtaken).collect()
    }

    fn hear(&mut self, role: Role, message: &Message) {
        let reaction = &mut self.reaction;
        if self.is_changed {
            reaction.kinds.insert(format!("{} at the {role}", step_of(Role::Core, message)));
        }
        reaction.refusal = message.status().filter(|status| *status >= 300).or(reaction.refusal);
        if !self.is_malformed {
            // A registrar lists the contacts that it has stored, from any input of any run.
            let is_stored = |what: &String| {
                message.is_success() && message.transaction_method() == "REGISTER" && what.starts_with("Contact:")
            };
            reaction.syntax_errors.extend(
                message
                    .syntax_errors()
                    .iter()
                    .map(|syntax_error| syntax_error.what.clone())
                    .find(|what| !is_stored(what)),
            );
            reaction.syntax_errors.dedup();
        }
    }
}

#[derive(Default)]
pub struct Mutator {
    by_call: RefCell<HashMap<String, Track>>,
    /// Whose the next new Call-ID is.
    next: RefCell<Option<Track>>,
    /// The messages since they were last taken.
    log: RefCell<Vec<Entry>>,
}

impl Mutator {
    pub fn install(self: &Rc<Self>, endpoint: &Endpoint) {
        let (mutator, role) = (self.clone(), endpoint.role);
        endpoint.driver.intercept(move |transmit| match mutator.owner(&transmit.message, true) {
            Some(track) => track.borrow_mut().pass(role, transmit),
            None => vec![transmit],
        });
    }

    /// Each new Call-ID that a role sends from now on belongs to this input, or to none.
    pub fn follow(&self, track: Option<&Track>) {
        self.next.replace(track.cloned());
    }

    pub fn bind(&self, call_id: &str, track: &Track) {
        self.by_call.borrow_mut().insert(call_id.to_owned(), track.clone());
    }

    pub fn clear(&self) {
        self.follow(None);
        self.by_call.borrow_mut().clear();
    }

    fn owner(&self, message: &Message, may_be_new: bool) -> Option<Track> {
        let mut by_call = self.by_call.borrow_mut();
        by_call.get(message.call_id()).cloned().or_else(|| {
            if !may_be_new {
                return None;
            }
            let track = self.next.borrow().clone()?;
            by_call.insert(message.call_id().to_owned(), track.clone());
            Some(track)
        })
    }

    /// Gets each message that a role sends or receives.
    pub fn note(&self, entry: &Entry, sent: bool, may_be_new: bool) {
        let mut log = self.log.borrow_mut();
        if log.len() < MAX_LOGGED {
            log.push(entry.clone());
        }
        if let Some(track) = (!sent).then(|| self.owner(&entry.message, may_be_new)).flatten() {
            track.borrow_mut().hear(entry.to.role, &entry.message);
        }
    }

    pub fn take_trace(&self, target: Role) -> Trace {
        let mut entries = self.log.take();
        let mut elapsed = Duration::ZERO;
        // A handset's clock starts again with each flow.
        for at in (0..entries.len()).rev() {
            let step =
                at.checked_sub(1).map_or(Duration::ZERO, |before| entries[at].at.saturating_sub(entries[before].at));
            entries[at].at = step;
        }
        for (index, entry) in entries.iter_mut().enumerate() {
            elapsed += entry.at;
            (entry.index, entry.at) = (index, elapsed);
        }
        Trace { entries, began: SystemTime::now() - elapsed, ..Trace::new(target) }
    }
}

#[cfg(test)]
mod tests {
    use super::super::input::{Change, Flow};
    use super::*;
    use crate::stack::Path;
    use crate::trace::Transport;

    #[test]
    fn a_late_message_follows_the_next_one_of_its_own_role() {
        let late = Change { action: Action::Late, field: String::new(), text: String::new(), times: 1 };
        let track = Tracked::new(&Input { flow: Flow::Transfer, step: "MSC INVITE".to_owned(), changes: vec![late] });
        let sent = |role: Role, method: &str| {
            let message =
                Arc::new(Message::parse(format!("{method} tel:+15555550199 SIP/2.0\r\nCSeq: 1 {method}\r\n\r\n")));
            let path = Path::plain(Transport::Udp, ([127, 0, 0, 1], 5060).into());
            let passed = track.borrow_mut().pass(role, Outgoing { message, path });
            Vec::from_iter(passed.iter().map(|outgoing| outgoing.message.transaction_method().to_owned()))
        };
        assert!(sent(Role::Msc, "INVITE").is_empty());
        assert_eq!(sent(Role::Ue, "ACK"), ["ACK"]);
        assert_eq!(sent(Role::Msc, "CANCEL"), ["CANCEL", "INVITE"]);
        assert_eq!(sent(Role::Msc, "BYE"), ["BYE"]);
    }
}
