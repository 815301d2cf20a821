//! The core's later offers in a dialog, held against what it has said there before (RFC 3264 clause 8).

use crate::analysis::Leg;
use crate::rules::Level::{Shall, Should};
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::sip::sdp::{self, Sdp, Stream};
use crate::trace::{Entry, Role};

pub const RULES: &[Rule] = &[ORIGIN, PAYLOAD_TYPES];

/// The core's descriptions on a leg, in order.
fn descriptions<'a>(leg: &Leg<'a>) -> Vec<(&'a Entry, &'a Sdp<'a>)> {
    let transactions = [&leg.invite].into_iter().chain(&leg.later);
    let entries =
        transactions.flat_map(|transaction| transaction.responses.iter().copied().chain([transaction.request]));
    let own = entries.filter(|entry| entry.from == Role::Core && entry.message.status() < Some(300));
    let mut all = Vec::from_iter(own.filter_map(|entry| Some((entry, entry.message.sdp()?))));
    all.sort_by_key(|(entry, _)| entry.index);
    all
}

/// The legs at the PSAP on which the core has made a further request.
fn renewed_legs<'a>(context: &'a RuleContext) -> impl Iterator<Item = &'a Leg<'a>> {
    let is_renewed = |leg: &&Leg| leg.later.iter().any(|own| own.request.message.part(sdp::MEDIA_TYPE).is_some());
    context.flow.calls.iter().flat_map(|call| call.at_psap()).filter(is_renewed)
}

/// The words of an origin without its version, and that version.
fn split_origin<'a>(description: &Sdp<'a>) -> Option<(Vec<&'a str>, u128)> {
    let mut words = Vec::from_iter(description.origin.split_ascii_whitespace());
    let version = words.get(2)?.parse().ok()?;
    words.remove(2);
    Some((words, version))
}

/// Whether a PSAP that takes the later description for the earlier still sends the right media to the right place.
/// A transcoder makes such pairs, since it lists its further codecs in offers and not in answers.
fn is_same_in_use(before: &Sdp, now: &Sdp) -> bool {
    let is_same = |(old, new): (&Stream, &Stream)| {
        (old.host, old.port, old.direction()) == (new.host, new.port, new.direction())
            && (old.formats.iter().all(|format| new.formats.contains(format))
                || new.formats.iter().all(|format| old.formats.contains(format)))
            && old.formats.first() == new.formats.first()
    };
    before.streams.len() == now.streams.len() && before.streams.iter().zip(&now.streams).all(is_same)
}

const ORIGIN: Rule = Rule {
    id: "sdp.origin",
    level: Shall,
    clause: "RFC 3264 8",
    meaning: "A later offer to the PSAP keeps the session's `o=` line, with a higher version if anything has changed. \
              A step of more than one only warns, and so does an unchanged version where no more has changed \
              than the codecs behind the first.",
    needs: Needs::LiveRun,
    check: Check::Trace(origin),
};

fn origin(context: &RuleContext, checker: &mut Checker) {
    for leg in renewed_legs(context) {
        for pair in descriptions(leg).windows(2) {
            let [(_, before), (entry, now)] = pair else { continue };
            let (Some((session, version)), Some((new_session, new_version))) =
                (split_origin(before), split_origin(now))
            else {
                continue;
            };
            if session != new_session {
                checker.text(
                    false,
                    entry,
                    now.origin,
                    format_args!("{}, with only its version changed", before.origin),
                );
                continue;
            }
            let next = version.saturating_add(1);
            let least = if before.streams == now.streams { version } else { next };
            let is_harmless = new_version == version && is_same_in_use(before, now);
            checker.at_level(if is_harmless { Should } else { Shall }, |checker| {
                checker.text(new_version >= least, entry, now.origin, format_args!("version {least}"));
            });
            // A node on the way may have kept an offer to itself, and a PSAP loses nothing by the gap.
            // A caller whose offer the core has refused makes that gap itself.
            let is_callers_own = context.trace.entries.iter().any(|other| {
                other.from == Role::Ue
                    && other.message.sdp().is_some_and(|description| description.origin == now.origin)
            });
            checker.at_level(Should, |checker| {
                checker.text(new_version <= next || is_callers_own, entry, now.origin, format_args!("version {next}"));
            });
        }
    }
}

const PAYLOAD_TYPES: Rule = Rule {
    id: "sdp.payload-types",
    level: Should,
    clause: "RFC 3264 8.3.2",
    meaning: "A later offer to the PSAP gives no payload type another codec. This only warns, because the numbers \
              are the MSC's, and stage 2 does not say which node is to mend them.",
    needs: Needs::LiveRun,
    check: Check::Trace(payload_types),
};

fn payload_types(context: &RuleContext, checker: &mut Checker) {
    for leg in renewed_legs(context) {
        let all = descriptions(leg);
        let Some(((_, first), later)) = all.split_first() else { continue };
        for (entry, offer) in later {
            for (old, new) in
                first.streams.iter().zip(&offer.streams).filter(|(old, new)| old.port != 0 && new.port != 0)
            {
                for number in &new.formats {
                    if let (Some(before), Some(now)) = (old.encoding(number), new.encoding(number)) {
                        // A static payload type may have no rtpmap, and then only its number can be marked.
                        let marked = if new.of_format("rtpmap", number).is_some() { now } else { number };
                        let expected = format_args!("{before} as {number}, as before");
                        checker.at(entry, marked).require(before.eq_ignore_ascii_case(now), expected, now);
                    }
                }
            }
        }
    }
}
