//! What came of one input.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use memchr::memmem;

use crate::sip::grammar::TOKEN;
use crate::sip::{Header, Message, SyntaxClass, SyntaxError, long_name};
use crate::stack::Path;
use crate::trace::Role;

/// What became of one change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// The flow did not get to its step.
    NotReached,
    /// It found no field, could not be carried, or was held back by the guard.
    LeftOut,
    Sent,
}

/// The message of one step.
#[derive(Clone)]
pub struct Sent {
    pub step: String,
    pub role: Role,
    pub path: Path,
    pub original: Arc<Message>,
    /// Its first copy, as it went out.
    pub message: Arc<Message>,
    /// The target has passed the first copy on, or granted it.
    pub is_taken: bool,
    pub is_repeated: bool,
}

#[derive(Clone, Default)]
pub struct Reaction {
    /// The flow got to its end.
    pub is_complete: bool,
    /// The call was answered, or rightly sent elsewhere by a 380.
    pub is_through: bool,
    /// The status of the last refusal, other than a challenge.
    pub refusal: Option<u16>,
    /// The target has refused the call itself, before anything was changed.
    pub is_refused_unchanged: bool,
    /// What the target sent from the first changed step on.
    pub kinds: BTreeSet<String>,
    /// The defects in what the target sent while all that we had sent was well-formed.
    pub syntax_errors: Vec<String>,
    /// The same, where the defect lies in bytes of ours that the target has copied.
    pub copied_defects: Vec<String>,
    pub sent: Vec<Sent>,
    /// One for each change of the input.
    pub fates: Vec<Fate>,
    /// The first INVITE that came to the PSAP.
    pub at_psap: Option<Arc<Message>>,
    /// The longest time that a handset took to answer OPTIONS after a changed message.
    pub silence: Duration,
}

/// The token that a defect begins in.
fn word_around<'a>(message: &'a Message, defect: &SyntaxError) -> &'a [u8] {
    let (before, after) = message.bytes().split_at(defect.span.start);
    let start = before.len() - before.iter().rev().take_while(|byte| TOKEN.has(**byte)).count();
    &message.bytes()[start..before.len() + after.iter().take_while(|byte| TOKEN.has(**byte)).count()]
}

/// The header fields that do not stand in the original as they are.
fn changed_fields<'a>(original: &'a Message, changed: &'a Message) -> impl Iterator<Item = Header<'a>> {
    changed.headers().filter(|field| {
        let line = changed.span_of(field.name).start..changed.span_of(field.value).end;
        let with_line_end = changed.bytes().get(line.start..line.end + 2).unwrap_or(&changed.bytes()[line]);
        memmem::find(original.bytes(), with_line_end).is_none()
    })
}

/// Whether the defect is in what the target has made of this field of ours. A value that it has cut short is left to
/// be a finding, since that shows a buffer that is too small.
fn is_mangled(message: &Message, defect: &SyntaxError, ours: Header) -> bool {
    let name = long_name(ours.name);
    let named = defect.what.strip_prefix("there is no ").unwrap_or_else(|| defect.what.split(':').next().unwrap_or(""));
    let is_cut_short = |theirs: &str| !theirs.is_empty() && theirs != ours.value && ours.value.starts_with(theirs);
    named.eq_ignore_ascii_case(name) && !message.lines(name).any(is_cut_short)
}

/// Whether the defect is in what the target has made of a body that we have changed.
fn is_in_changed_body(defect: &SyntaxError, original: &Message, changed: &Message) -> bool {
    matches!(defect.kind, SyntaxClass::Sdp | SyntaxClass::Multipart) && original.body() != changed.body()
}

/// Whether the defect is in a Request-URI that the target has taken whole from a field that we have changed.
fn is_in_changed_target(message: &Message, defect: &SyntaxError, original: &Message, changed: &Message) -> bool {
    let target = message.uri();
    let names_target = |sent: &Message| {
        let mut values = sent.headers().map(|field| field.value);
        !target.is_empty() && values.any(|value| value.contains(&format!("{target}>")) || value.ends_with(target))
    };
    defect.span.start < message.span_of(message.start_line()).end && names_target(changed) && !names_target(original)
}

fn method_in_cseq(message: &Message) -> Option<&str> {
    message.cseq().map(|(_, method)| method)
}

impl Reaction {
    pub fn step(&self, name: &str) -> Option<&Sent> {
        self.sent.iter().find(|sent| sent.step == name)
    }

    /// Whether the flow's first message had to be sent again. `None` if that was changed, and so may have been refused.
    pub fn has_lost_first_message(&self) -> Option<bool> {
        self.sent.first().filter(|first| Arc::ptr_eq(&first.original, &first.message)).map(|first| first.is_repeated)
    }

    /// Whether a defect in a message of the target's may stem from bytes that a change has brought in.
    fn is_copied(&self, message: &Message, defect: &SyntaxError) -> bool {
        let word = word_around(message, defect);
        let is_in_word = defect.span.len() < word.len().max(2);
        for Sent { original, message: changed, .. } in &self.sent {
            if Arc::ptr_eq(original, changed) {
                continue;
            }
            let count = |sent: &Message| memmem::find_iter(sent.bytes(), word).count();
            let has_new_word = is_in_word && !word.is_empty() && count(changed) > count(original);
            let is_in_changed_field = changed_fields(original, changed).any(|field| is_mangled(message, defect, field));
            // Each hop adds to the Via that it gets, and takes its own away. So whose a defect is cannot be told where
            // that was changed, or has ended up in another transaction.
            let has_other_via = !original.values("Via").eq(changed.values("Via"))
                || method_in_cseq(original) != method_in_cseq(changed);
            let is_passed_on = is_in_changed_body(defect, original, changed)
                || is_in_changed_target(message, defect, original, changed);
            if has_new_word || is_in_changed_field || has_other_via || is_passed_on {
                return true;
            }
        }
        false
    }

    /// Notes the first defect in a message of the target's.
    pub(super) fn note_defects(&mut self, message: &Message) {
        // A registrar lists the contacts that it has stored, from any input of any run.
        let lists_bindings = message.is_success() && message.transaction_method() == "REGISTER";
        let is_stored = |defect: &&SyntaxError| lists_bindings && defect.what.starts_with("Contact:");
        let Some(defect) = message.syntax_errors().iter().find(|defect| !is_stored(defect)) else { return };
        let list = if self.is_copied(message, defect) { &mut self.copied_defects } else { &mut self.syntax_errors };
        if !list.contains(&defect.what) {
            list.push(defect.what.clone());
        }
    }

    /// Whether our PSAP has sent a response after which a core may take it out of service (RFC 3261 21.5.4), or a
    /// provisional one in the place of its final one, so that the call times out.
    pub fn has_psap_failure(&self) -> bool {
        let is_failure = |sent: &Sent| match sent.message.status() {
            Some(100..200) => sent.original.is_final(),
            status => matches!(status, Some(408 | 480 | 500..600)),
        };
        self.sent.iter().any(|sent| sent.role == Role::Psap && is_failure(sent))
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;
    use crate::trace::Transport;

    /// We send the INVITE with one piece replaced, and the target sends it on with another.
    #[rstest]
    #[case::word_in_another_field(";tag=", ";tag=%", "<sip:ue@", "<sip:%@", true)]
    #[case::whole_value(
        "To: <urn:service:sos.police>",
        "To: <sip:a@ims.test>\r ",
        "To: <urn:service:sos.police>",
        "To: <sip:a@ims.test>\r;tag=1",
        true
    )]
    #[case::folded("CSeq: 1", "CSeq:\r\n 1", "1 INVITE", "INVITE", true)]
    #[case::other_transaction("1 INVITE", "1 CANCEL", "Via:", "X-Via:", true)]
    #[case::changed_body("s=-", "s=é", "t=0 0", "t:0 0", true)]
    #[case::body_that_was_not_changed("Max-Forwards: 70", "Max-Forwards: 9", "t=0 0", "t:0 0", false)]
    #[case::contact_as_target(
        ";sos>",
        "?Subject=a>",
        "urn:service:sos.police SIP",
        "sip:ue@192.0.2.7:5060?Subject=a SIP",
        true
    )]
    #[case::target_of_its_own(";sos>", ">", "urn:service:sos.police SIP", "sip:ue@192.0.2.7:5060?Subject=a SIP", false)]
    #[case::value_cut_short(
        "To: <urn:service:sos.police>",
        "To: <sip:a@ims.test>",
        "To: <urn:service:sos.police>",
        "To: <sip:a@ims.t",
        false
    )]
    #[case::field_that_was_not_changed("Max-Forwards: 70", "Max-Forwards: 9", ";sos>", ";sos", false)]
    fn a_defect_is_the_targets_own_unless_it_has_copied_it(
        #[case] old: &str,
        #[case] ours: &str,
        #[case] passed: &str,
        #[case] theirs: &str,
        #[case] is_copied: bool,
    ) {
        let text = std::fs::read_to_string(crate::vectors::path("messages/invite.sip")).unwrap();
        let with = |old: &str, new: &str| Arc::new(Message::parse(text.replacen(old, new, 1)));
        let (path, step) = (Path::plain(Transport::Udp, ([127, 0, 0, 1], 5060).into()), "INVITE".to_owned());
        let (original, message) = (with(old, old), with(old, ours));
        let sent = Sent { step, role: Role::Ue, path, original, message, is_taken: true, is_repeated: false };
        let mut reaction = Reaction { sent: vec![sent], ..Reaction::default() };
        reaction.note_defects(&with(passed, theirs));
        let counts = (reaction.copied_defects.len(), reaction.syntax_errors.len());
        assert_eq!(counts, if is_copied { (1, 0) } else { (0, 1) });
    }
}
