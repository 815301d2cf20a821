//! Who the PSAP is told is calling, and what the UE is told it has reached.

use crate::analysis::{Attempt, Delivery, Leg, Registration, State};
use crate::ims::{privacy, same_identity, telephone};
use crate::lab::UeKind;
use crate::rules::Level::{Shall, Should};
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::sip::{Message, Uri};
use crate::trace::{Entry, Role};

pub(super) const ASSERTED: &str = "P-Asserted-Identity";
const PREFERRED: &str = "P-Preferred-Identity";

/// Emergency numbers on every handset, whatever the network lists (TS 24.229 5.11.2 note 9).
const STORED_NUMBERS: [&str; 2] = ["112", "911"];

pub const RULES: &[Rule] =
    &[CALLBACK_TEL, SIP_URI, ONE_OF_EACH, NOT_FORGED, ANONYMOUS, ANSWER_NUMBER, IMEI_FORWARDED, IMEI_UNALTERED];

fn is_tel(uri: &str) -> bool {
    Uri::parse(uri).is_ok_and(|uri| uri.tel().is_some())
}

fn is_sip(uri: &str) -> bool {
    Uri::parse(uri).is_ok_and(|uri| uri.sip().is_some())
}

pub(super) fn asserted(message: &Message) -> impl Iterator<Item = &str> {
    message.addresses(ASSERTED).map(|address| address.uri)
}

/// Whether this is a URI such as a core puts in the place of an identity that it withholds.
fn names_nobody(uri: &str) -> bool {
    is_non_dialable(uri) || uri.to_ascii_lowercase().contains("anonymous")
}

/// The request in `entry`, which the core has made of `sent`, must name its registered sender and nobody else.
pub(super) fn names_sender(
    context: &RuleContext,
    registration: Registration,
    sent: &Message,
    entry: &Entry,
    checker: &mut Checker,
) {
    let Some(uri) = registration.identities().next() else { return };
    let wanted = Wanted { uri, has_scheme: |_| true, removal: removal_of_identity(context, sent) };
    asserts_only(context, checker, entry, wanted, |uri| registration.holds(uri));
}

/// Each asserted URI of one scheme must be the caller's or a routing key, and there must be one unless `removal` names
/// the key that excuses that.
fn asserts_only(
    context: &RuleContext,
    checker: &mut Checker,
    entry: &Entry,
    wanted: Wanted,
    is_callers: impl Fn(&str) -> bool,
) {
    let declared = &context.lab.declared;
    let is_stand_in = |uri: &str| wanted.removal.is_some() && names_nobody(uri);
    let own = Vec::from_iter(
        asserted(&entry.message)
            .filter(|uri| (wanted.has_scheme)(uri) && !declared.is_routing_key(uri) && !is_stand_in(uri)),
    );
    for uri in &own {
        let expected = format_args!("the caller's <{}>, or one of `routing_keys`", wanted.uri);
        checker.text(is_callers(uri), entry, uri, expected);
    }
    match wanted.removal {
        _ if !own.is_empty() => {}
        _ if asserted(&entry.message).any(|uri| declared.is_routing_key(uri)) => {
            checker.excuse("a reference number takes the place of the caller's identity", "routing_keys");
        }
        Some(key) => checker.excuse("the core removes this identity", key),
        None => checker.field(false, entry, ASSERTED, format_args!("the caller's <{}>", wanted.uri)),
    }
}

/// The key that lets the core keep both of this caller's identities from the PSAP, if there is one.
fn removal_of_identity(context: &RuleContext, sent: &Message) -> Option<&'static str> {
    let declared = &context.lab.declared;
    let for_privacy = || privacy::may_be_granted(sent, declared.privacy_identity).then_some("privacy_identity");
    declared.identity_removed.then_some("identity_removed").or_else(for_privacy)
}

/// One of the two identities of a registered caller.
struct Wanted<'a> {
    uri: &'a str,
    has_scheme: fn(&str) -> bool,
    /// The key that lets the core remove it, if one is set.
    removal: Option<&'static str>,
}

const CALLBACK_TEL: Rule = Rule {
    id: "identity.callback-tel",
    level: Shall,
    clause: "TS 24.229 5.2.10.3, 5.2.10.4; TS 23.167 6.2.1",
    meaning: "The PSAP gets a registered caller's first tel URI in P-Asserted-Identity, and no other. One of \
              `routing_keys` may take its place, and it may be absent where `identity_removed` is declared.",
    needs: Needs::GRANT,
    check: Check::Delivery(callback_tel),
};

fn callback_tel(context: &RuleContext, &Delivery { attempt, entry, .. }: &Delivery, checker: &mut Checker) {
    let removal = removal_of_identity(context, attempt.message());
    let Some(registration) = attempt.registration else { return };
    // The one that the UE prefers, if that is registered, and otherwise the first of the set (5.2.10.3 step 1C).
    let mut preferred = attempt.message().addresses(PREFERRED).map(|address| address.uri);
    let preferred = preferred.find(|uri| Uri::parse(uri).is_ok_and(Uri::is_telephone) && registration.holds(uri));
    let Some(first) = registration.tel() else { return };
    let is_due = |uri: &str| match preferred {
        Some(own) => same_identity(own, uri) || (!is_tel(own) && same_identity(first, uri)),
        None => same_identity(first, uri),
    };
    let uri = preferred.filter(|own| is_tel(own)).unwrap_or(first);
    asserts_only(context, checker, entry, Wanted { uri, has_scheme: is_tel, removal }, is_due);
}

const SIP_URI: Rule = Rule {
    id: "identity.sip-uri",
    level: Shall,
    clause: "TS 24.229 5.2.10.3, 5.2.10.4",
    meaning: "The PSAP gets a registered caller's SIP URI in P-Asserted-Identity, and no other. It may be absent \
              beside one of `routing_keys`, and where `sip_identity_removed` or `identity_removed` is declared.",
    needs: Needs::GRANT,
    check: Check::Delivery(sip_uri),
};

fn sip_uri(context: &RuleContext, &Delivery { attempt, entry, .. }: &Delivery, checker: &mut Checker) {
    let declared = &context.lab.declared;
    let removal = removal_of_identity(context, attempt.message())
        .or(declared.sip_identity_removed.then_some("sip_identity_removed"));
    let Some(registration) = attempt.registration else { return };
    let Some(uri) = registration.identities().find(|uri| is_sip(uri)) else { return };
    asserts_only(context, checker, entry, Wanted { uri, has_scheme: is_sip, removal }, |uri| registration.holds(uri));
}

const ONE_OF_EACH: Rule = Rule {
    id: "identity.one-of-each",
    level: Shall,
    clause: "RFC 3325 9.1; RFC 5876 4.5",
    meaning: "At most one tel URI and one SIP URI are asserted. A PSAP keeps only the first of each.",
    needs: Needs::Psap,
    check: Check::Delivery(one_of_each),
};

fn one_of_each(_: &RuleContext, &Delivery { entry, .. }: &Delivery, checker: &mut Checker) {
    if entry.message.header(ASSERTED).is_none() {
        return;
    }
    let is_single = |has_scheme: fn(&str) -> bool| asserted(&entry.message).filter(|uri| has_scheme(uri)).count() <= 1;
    checker.field(is_single(is_tel) && is_single(is_sip), entry, ASSERTED, "at most one tel URI and one SIP URI");
}

const NOT_FORGED: Rule = Rule {
    id: "identity.not-forged",
    level: Shall,
    clause: "TS 24.229 5.2.6.3.1; RFC 3325 5",
    meaning: "An identity that the UE claims but has not registered is not asserted.",
    needs: Needs::Registration,
    check: Check::Delivery(not_forged),
};

fn not_forged(context: &RuleContext, &Delivery { attempt, entry, .. }: &Delivery, checker: &mut Checker) {
    let is_own = |uri| match attempt.registration {
        // With no list of identities, nothing is known to be foreign.
        Some(registration) => registration.holds(uri) || registration.identities().next().is_none(),
        None => context.lab.declared.pcrf_identities && context.lab.is_subscribers(uri),
    };
    let claimed = [PREFERRED, ASSERTED].into_iter().flat_map(|name| attempt.message().addresses(name));
    for forged in claimed.filter(|claim| !is_own(claim.uri)) {
        let asserted = entry.message.addresses(ASSERTED).find(|address| same_identity(address.uri, forged.uri));
        checker.text(asserted.is_none(), entry, asserted.map_or("", |a| a.uri), "only identities that are registered");
    }
}

/// 911 and seven digits of the equipment identifier (J-STD-036 annex C).
pub(super) fn is_non_dialable(uri: &str) -> bool {
    let number = Uri::parse(uri).ok().and_then(Uri::number).unwrap_or_default();
    let national = number.strip_prefix("+1").unwrap_or(&number);
    national.len() == 10 && national.starts_with("911")
}

/// Whether an unregistered UE calls from an address that the subscriber has registered from.
fn shares_address(context: &RuleContext) -> bool {
    let address = |kind| context.lab.listen.ue_for(kind).map(|(_, endpoint)| endpoint.ip);
    let own = address(UeKind::Unregistered);
    context.trace.capture.is_none() && (own == address(UeKind::Normal) || own == address(UeKind::Emergency))
}

const ANONYMOUS: Rule = Rule {
    id: "identity.anonymous",
    level: Shall,
    clause: "TS 24.229 5.2.10.2, 5.11.2",
    meaning: "No identity is made up for an unregistered caller, other than a non-dialable call-back number, one \
              of `routing_keys`, or one that `anonymous_identity` or `pcrf_identities` declares.",
    needs: Needs::Registration,
    check: Check::Delivery(anonymous),
};

fn anonymous(context: &RuleContext, &Delivery { attempt, entry, .. }: &Delivery, checker: &mut Checker) {
    if attempt.state() == State::Unregistered {
        has_no_made_up_identity(context, entry, checker);
    }
}

/// For a request at the PSAP whose sender is not registered.
pub(super) fn has_no_made_up_identity(context: &RuleContext, entry: &Entry, checker: &mut Checker) {
    let (lab, declared) = (context.lab, &context.lab.declared);
    let made_up =
        Vec::from_iter(asserted(&entry.message).filter(|uri| !is_non_dialable(uri) && !declared.is_routing_key(uri)));
    if made_up.is_empty() || (declared.pcrf_identities && made_up.iter().all(|uri| lab.is_subscribers(uri))) {
        checker.mark_applied();
    } else if declared.anonymous_identity {
        checker.excuse("the network gives an anonymous caller an identity", "anonymous_identity");
    } else if made_up.iter().all(|uri| lab.is_subscribers(uri)) && shares_address(context) {
        checker.doubt(
            "the core asserts the subscriber's identity for an unregistered UE on the subscriber's address. It may \
                 know UEs by that: give `ue_unregistered` under [listen] an address of its own",
        );
    } else {
        for uri in made_up {
            checker.text(false, entry, uri, "no asserted identity, or one of `routing_keys`");
        }
    }
}

/// Whether a response to the INVITE has come by way of the E-CSCF. A node before it may send an 18x of its own.
fn is_from_psap(context: &RuleContext, entry: &Entry, legs: &[&Leg]) -> bool {
    let sent = || legs.iter().flat_map(|leg| &leg.invite.responses).filter(|own| own.message.status() > Some(100));
    match entry.message.status() {
        Some(200..300) => true,
        _ if sent().any(|own| own.message.tag_of_to() == entry.message.tag_of_to()) => true,
        // A B2BUA changes the tag. A 180 from before the PSAP rang is not the PSAP's.
        Some(180) if !context.lab.declared.local_ringback => {
            context.lab.has_external_psap() || sent().any(|own| own.index < entry.index)
        }
        _ => false,
    }
}

const ANSWER_NUMBER: Rule = Rule {
    id: "identity.answer-number",
    level: Shall,
    clause: "TS 24.229 5.11.2",
    meaning: "The PSAP's progress and answer reach the UE with the tel URI of an emergency number as the only \
              asserted identity, and no response in the dialog shows the PSAP's own.",
    needs: Needs::Core,
    check: Check::EmergencyCall(answer_number),
};

fn answer_number(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    let listed = context.lab.declared.emergency_numbers.iter().map(|number| number.as_str());
    let is_emergency = |uri: &str| {
        telephone(uri).is_some_and(|number| listed.clone().chain(STORED_NUMBERS).any(|known| known == number))
    };
    let expected = "the tel URI of 112, 911 or a declared emergency number";
    if !attempt.is_delivered() && !context.lab.has_external_psap() {
        return;
    }
    let legs = Vec::from_iter(attempt.call.at_psap());
    let of_psap =
        Vec::from_iter(legs.iter().flat_map(|leg| &leg.invite.responses).flat_map(|own| asserted(&own.message)));
    let later = attempt.call.caller.later.iter().filter(|transaction| transaction.request.from == Role::Ue);
    for transaction in [attempt.invite()].into_iter().chain(later) {
        for entry in transaction.responses.iter().filter(|entry| matches!(entry.message.status(), Some(101..300))) {
            let message = &entry.message;
            if transaction.request.index == attempt.invite().request.index && is_from_psap(context, entry, &legs) {
                let holds = asserted(message).any(is_tel) && asserted(message).all(is_emergency);
                let may_be_local = message.status() == Some(180) && context.lab.has_external_psap();
                let hint = if may_be_local { " (if this 180 is the core's own, see `local_ringback`)" } else { "" };
                checker.field(holds, entry, ASSERTED, format_args!("{expected}{hint}"));
                checker.field(message.header(PREFERRED).is_none(), entry, PREFERRED, format_args!("no {PREFERRED}"));
                continue;
            }
            // Another node may have made this response, so only the PSAP's own identity is a fault in it.
            for uri in asserted(message).filter(|uri| !is_emergency(uri)) {
                checker.text(!of_psap.iter().any(|own| same_identity(own, uri)), entry, uri, expected);
            }
        }
    }
}

const IMEI_FORWARDED: Rule = Rule {
    id: "imei.forwarded",
    level: Should,
    clause: "TS 23.167 6.2.1; RFC 7255 4",
    meaning: "An unregistered caller's IMEI reaches the PSAP. The clauses leave that last hop to regulation, so its \
              absence only warns unless `imei_forwarded` is declared. Another IMEI always fails.",
    needs: Needs::Registration,
    check: Check::Delivery(imei_forwarded),
};

fn imei_forwarded(context: &RuleContext, &Delivery { attempt, entry, facts, .. }: &Delivery, checker: &mut Checker) {
    let declared = &context.lab.declared;
    if attempt.state() != State::Unregistered {
        return;
    }
    let Some(sent) = attempt.facts.imei() else { return };
    let seen = facts.imei();
    if seen.is_none() && declared.imei_removed {
        checker.excuse("the core removes the IMEI", "imei_removed");
        return;
    }
    let level = if seen.is_some() || declared.imei_forwarded { Shall } else { Should };
    checker.at_level(level, |checker| {
        checker.field(seen == Some(sent), entry, "Contact", format_args!("+sip.instance with the IMEI {sent}"));
    });
}

const IMEI_UNALTERED: Rule = Rule {
    id: "imei.unaltered",
    level: Shall,
    clause: "RFC 3261 16.6; TS 23.237 6c.1",
    meaning: "If a registered caller's IMEI reaches the PSAP, it is the one that the UE has sent.",
    needs: Needs::Registration,
    check: Check::Delivery(imei_unaltered),
};

fn imei_unaltered(_: &RuleContext, &Delivery { attempt, entry, facts, .. }: &Delivery, checker: &mut Checker) {
    if let Some(sent) = attempt.facts.imei().filter(|_| attempt.state() != State::Unregistered) {
        checker.field(
            facts.imei().is_none_or(|seen| seen == sent),
            entry,
            "Contact",
            format_args!("the IMEI {sent}, or none"),
        );
    }
}
