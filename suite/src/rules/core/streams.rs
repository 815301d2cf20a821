//! What becomes of the streams that an end offers: hold, DTMF, real-time text, video and codecs.

use crate::analysis::{Attempt, Delivery, Leg, Transaction};
use crate::rules::Level::{Note, Shall, Should};
use crate::rules::{Caveat, Check, Checker, Needs, Rule, RuleContext};
use crate::sip::grammar::strip_prefix;
use crate::sip::sdp::{Sdp, Stream};
use crate::trace::{Entry, EventKind, Medium, Role};

pub const RULES: &[Rule] = &[STREAMS, DIRECTION, TEXT_KEPT, VIDEO_KEPT, TONES_KEPT, TEXT, DIGITS, G711_PSAP];

/// An offer of one end, with the response in which it has got its answer.
struct Exchange<'a> {
    transaction: &'a Transaction<'a>,
    offer: &'a Sdp<'a>,
    response: &'a Entry,
    answer: &'a Sdp<'a>,
}

impl<'a> Exchange<'a> {
    fn of(transaction: &'a Transaction<'a>) -> Option<Self> {
        let offer = transaction.request.message.sdp()?;
        let response = transaction
            .response(|own| own.sdp().is_some() && (own.is_success() || (own.has("RSeq") && !own.is_final())))?;
        Some(Self { transaction, offer, response, answer: response.message.sdp()? })
    }
}

/// The offers that the end of this leg has made and had answered, in order.
fn exchanges<'a>(leg: &'a Leg<'a>) -> impl Iterator<Item = Exchange<'a>> {
    let own = [&leg.invite].into_iter().chain(&leg.later).filter(|own| own.request.from == leg.outer_end());
    own.filter_map(Exchange::of)
}

/// The caller's leg and the PSAP's, each with the other, if the PSAP has answered and the call has stayed where it is.
fn sides<'a>(context: &RuleContext, delivery: &Delivery<'a>) -> Vec<(&'a Leg<'a>, &'a Leg<'a>)> {
    let (caller, psap) = (&delivery.attempt.call.caller, delivery.leg);
    if psap.invite.success().is_none() || context.is_source(caller) {
        return Vec::new();
    }
    vec![(caller, psap), (psap, caller)]
}

const STREAMS: Rule = Rule {
    id: "sdp.streams",
    level: Shall,
    clause: "RFC 3264 6",
    meaning: "An answer has the streams of its offer, in their order. One that is refused has port 0.",
    needs: Needs::LiveRun,
    check: Check::Delivery(streams),
};

fn streams(context: &RuleContext, delivery: &Delivery, checker: &mut Checker) {
    let kinds = |description: &Sdp| Vec::from_iter(description.streams.iter().map(|stream| stream.kind)).join(", ");
    for Exchange { offer, response, answer, .. } in
        sides(context, delivery).into_iter().flat_map(|(own, _)| exchanges(own))
    {
        if offer.streams.iter().map(|own| own.kind).eq(answer.streams.iter().map(|own| own.kind)) {
            checker.mark_applied();
        } else {
            let last = answer.streams.last().map_or(answer.origin, |stream| stream.line);
            checker.at(response, last).fail(format_args!("the streams {}", kinds(offer)), kinds(answer));
        }
    }
}

const DIRECTION: Rule = Rule {
    id: "sdp.direction",
    level: Shall,
    clause: "RFC 3264 6.1, 8.4",
    meaning: "The answer to an offer of hold takes no voice from the end that is held. After the offer that \
              resumes, the voice goes both ways at both ends.",
    needs: Needs::LiveRun,
    check: Check::Delivery(direction),
};

fn direction(context: &RuleContext, delivery: &Delivery, checker: &mut Checker) {
    let is_held = |description: &Sdp| description.audio().is_some_and(|voice| voice.direction() != "sendrecv");
    for (own, other) in sides(context, delivery) {
        let mut holds = false;
        for Exchange { transaction, offer, response, answer } in exchanges(own) {
            let resumes = std::mem::replace(&mut holds, is_held(offer)) && !holds;
            let (Some(offered), Some(answered)) = (offer.audio(), answer.audio()) else { continue };
            let allowed: &[&str] = match offered.direction() {
                "sendonly" => &["recvonly", "inactive"],
                "recvonly" => &["sendonly", "inactive"],
                "inactive" => &["inactive"],
                // An end that holds too stays so.
                _ if resumes && !exchanges(other).any(|theirs| is_held(theirs.offer)) => &["sendrecv"],
                _ => continue,
            };
            has_direction(checker, response, answered, allowed);
            // What the far end was told last, unless it is held again.
            let is_last = exchanges(own).last().is_some_and(|last| std::ptr::eq(last.transaction, transaction));
            let mut told = other.later.iter().map(|later| later.request).filter(|later| later.from == Role::Core);
            if resumes
                && is_last
                && let Some(last) = told.rfind(|later| later.message.sdp().is_some())
                && let Some(voice) = last.message.sdp().and_then(Sdp::audio)
            {
                has_direction(checker, last, voice, allowed);
            }
        }
    }
}

fn has_direction(checker: &mut Checker, entry: &Entry, voice: &Stream, allowed: &[&str]) {
    let is_stated = voice.attributes.contains(&voice.direction());
    let place = if is_stated { voice.direction() } else { voice.line };
    checker.at(entry, place).require(allowed.contains(&voice.direction()), allowed.join(" or "), voice.direction());
}

/// An offer for which `has` holds must get an answer for which it does. The far end accepts all that it is offered.
fn stays_in_session(
    context: &RuleContext,
    delivery: &Delivery,
    checker: &mut Checker,
    what: &str,
    has: impl Fn(&Sdp) -> bool,
) {
    checker.set_caveat(Caveat::OwnCaseOnly);
    for (own, other) in sides(context, delivery) {
        let offers = [&own.invite].into_iter().chain(&own.later).filter(|sent| sent.request.from == own.outer_end());
        let Some(first) = offers.into_iter().find(|sent| sent.request.message.sdp().is_some_and(&has)) else {
            continue;
        };
        let expected = format_args!("{what} in the session at both ends");
        let mut onward = [&other.invite].into_iter().chain(&other.later).map(|seen| seen.request);
        let has_arrived = onward.any(|seen| seen.from == Role::Core && seen.message.sdp().is_some_and(&has));
        match (Exchange::of(first), first.outcome()) {
            (Some(Exchange { response, answer, .. }), _) => {
                let actual = if has_arrived {
                    "an answer without it".to_owned()
                } else {
                    format!("no offer of it at the {}", other.outer_end())
                };
                checker.at(response, response.message.body()).require(has_arrived && has(answer), expected, actual);
            }
            (None, Some(refusal)) => checker.message(false, refusal, expected),
            (None, None) => {}
        }
    }
}

fn has_stream(description: &Sdp, kind: &str) -> bool {
    description.streams.iter().any(|stream| stream.kind == kind && stream.port != 0 && stream.direction() == "sendrecv")
}

const TEXT_KEPT: Rule = Rule {
    id: "media.text-kept",
    level: Should,
    clause: "TS 23.167 4.1, 4.5",
    meaning: "Real-time text that one end offers is offered to the other, and is in the answer. The clauses leave \
              that to regulation, so its loss only warns unless `real_time_text` is declared.",
    needs: Needs::LiveRun,
    check: Check::Delivery(text_kept),
};

fn text_kept(context: &RuleContext, delivery: &Delivery, checker: &mut Checker) {
    checker.at_level(if context.lab.declared.real_time_text { Shall } else { Should }, |checker| {
        stays_in_session(context, delivery, checker, "real-time text", |description| has_stream(description, "text"))
    });
}

const VIDEO_KEPT: Rule = Rule {
    id: "media.video-kept",
    level: Note,
    clause: "TS 23.167 4.5",
    meaning: "Video that one end offers is offered to the other, and is in the answer. A network need not support \
              it, so its loss is only noted unless `video` is declared.",
    needs: Needs::LiveRun,
    check: Check::Delivery(video_kept),
};

fn video_kept(context: &RuleContext, delivery: &Delivery, checker: &mut Checker) {
    checker.at_level(if context.lab.declared.video { Shall } else { Note }, |checker| {
        stays_in_session(context, delivery, checker, "video", |description| has_stream(description, "video"))
    });
}

fn has_encoding(description: &Sdp, start: &str) -> bool {
    let Some(voice) = description.audio() else { return false };
    voice.formats.iter().filter_map(|format| voice.encoding(format)).any(|own| strip_prefix(own, start).is_some())
}

const TONES_KEPT: Rule = Rule {
    id: "media.tones-kept",
    level: Should,
    clause: "RFC 4733 2.5.1.1; RFC 3264 6.1",
    meaning: "Both ends are left with telephone events for DTMF. This only warns, because a gateway may turn them \
              into tones in the voice.",
    needs: Needs::LiveRun,
    check: Check::Delivery(tones_kept),
};

fn tones_kept(context: &RuleContext, delivery: &Delivery, checker: &mut Checker) {
    stays_in_session(context, delivery, checker, "telephone-event", |own| has_encoding(own, "telephone-event/"));
}

fn arrives(context: &RuleContext, medium: Medium, checker: &mut Checker) {
    for event in &context.trace.events {
        if let EventKind::Keyed(keyed) = &event.what
            && keyed.medium == medium
        {
            let actual = if keyed.received.is_empty() { "nothing".to_owned() } else { format!("{:?}", keyed.received) };
            checker.outside_sip(
                keyed.has_arrived(),
                format_args!("the {}'s {:?} at the {}", keyed.from, keyed.sent, keyed.to),
                actual,
            );
        }
    }
}

const TEXT: Rule = Rule {
    id: "media.text",
    level: Shall,
    clause: "RFC 4103 3.3, 4.2; RFC 3264 6.1; TS 23.167 4.5",
    meaning: "In a call that has real-time text, the characters that one end types reach the other.",
    needs: Needs::LiveRun,
    check: Check::Trace(|context, checker| arrives(context, Medium::Text, checker)),
};

const DIGITS: Rule = Rule {
    id: "media.digits",
    level: Shall,
    clause: "RFC 4733 2.5.1; RFC 3264 6.1",
    meaning: "In a call that has telephone events, the digits that one end presses reach the other.",
    needs: Needs::LiveRun,
    check: Check::Trace(|context, checker| arrives(context, Medium::Digits, checker)),
};

const G711_PSAP: Rule = Rule {
    id: "media.g711-psap",
    level: Should,
    clause: "TS 23.167 4.1",
    meaning: "A phone that offers no G.711 gets through to a PSAP that has nothing else. No clause demands a \
              transcoder, so this only warns unless `transcodes` is declared.",
    needs: Needs::LiveRun,
    check: Check::EmergencyCall(g711_psap),
};

fn g711_psap(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    let has_g711 = |entry: &Entry| entry.message.sdp().is_some_and(|description| has_encoding(description, "PCM"));
    let insists = |leg: &Leg| {
        leg.invite.status() == Some(488) || leg.invite.response(|own| own.sdp().is_some()).is_some_and(has_g711)
    };
    if has_g711(attempt.invite().request) || !attempt.call.at_psap().any(insists) {
        return;
    }
    checker.set_caveat(Caveat::OwnCaseOnly);
    checker.at_level(if context.lab.declared.transcodes { Shall } else { Should }, |checker| {
        context.answered(checker, attempt.invite(), &[200])
    });
}
