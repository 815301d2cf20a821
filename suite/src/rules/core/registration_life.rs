//! What an emergency registration does to earlier ones, and who is told of it (TS 24.229 5.2.10.1, 5.4.8).

use crate::analysis::Registration;
use crate::ims::{contact, xml};
use crate::rules::Level::{Shall, Should};
use crate::rules::{Caveat, Check, Checker, Needs, Rule, RuleContext};
use crate::sip::{Address, Message};
use crate::trace::{Entry, Role, SentOn};

pub const RULES: &[Rule] = &[REPLACES, NOT_IN_NOTIFY, NO_NOTIFY, NO_THIRD_PARTY, NO_PCSCF_SUBSCRIPTION];

const REPLACES: Rule = Rule {
    id: "register.replaces",
    level: Should,
    clause: "TS 24.229 5.4.8.2",
    meaning: "A new emergency registration takes the place of the subscriber's earlier one, so that a query for \
              bindings no longer lists that. Only a NOTE says so.",
    needs: Needs::LiveRun,
    check: Check::Trace(replaces),
};

fn replaces(context: &RuleContext, checker: &mut Checker) {
    let mut emergency = context.registrations.granted.iter().filter(|own| own.is_emergency());
    let (Some(old), Some(new)) = (emergency.next(), emergency.next_back()) else { return };
    let user = |own: &Registration| own.request.message.address("To").map(|to| to.uri.to_owned());
    if old.contact.same_place(new.contact) || user(old) != user(new) {
        return;
    }
    for query in context.flow.requests(Role::Ue, "REGISTER").filter(|query| !query.request.message.has("Contact")) {
        if let Some(ok) = query.success().filter(|_| query.request.index > new.ok.index) {
            let kept = ok.message.addresses("Contact").find(|listed| listed.same_place(old.contact));
            checker.text(
                kept.is_none(),
                ok,
                kept.map_or("", |listed| listed.uri),
                "the earlier emergency contact gone",
            );
        }
    }
}

fn notifications<'a>(context: &RuleContext<'a>) -> impl Iterator<Item = &'a Entry> {
    context
        .sent()
        .filter(|entry| entry.to == Role::Ue && entry.message.is("NOTIFY") && entry.message.lists("Event", "reg"))
}

/// The contacts in a registration's state (RFC 3680 5.1).
fn contacts_in(notify: &Message) -> Option<Vec<String>> {
    let document = notify.part("application/reginfo+xml").filter(|_| !notify.is_encoded())?;
    let read = xml::read(document.content, |root| {
        let uris = root.descendants().filter(|node| node.tag_name().name() == "uri");
        uris.filter_map(|uri| Some(uri.text()?.trim().to_owned())).collect()
    });
    read.ok()
}

pub(super) const NOT_IN_NOTIFY: Rule = Rule {
    id: "register.not-in-notify",
    level: Shall,
    clause: "TS 24.229 5.4.8.4, 5.4.8.5, 5.4.8.7",
    meaning: "No NOTIFY of the `reg` event lists an emergency contact, neither as active nor as one that is to end \
              or to be authenticated again.",
    needs: Needs::Condition("if the file has the UE's SUBSCRIBE, and the contact has `sos`"),
    check: Check::Trace(not_in_notify),
};

fn not_in_notify(context: &RuleContext, checker: &mut Checker) {
    let is_other_sip = context.trace.capture.as_ref().is_some_and(|capture| !capture.is_emergency);
    for notify in notifications(context) {
        // A busy capture has a NOTIFY for each normal registration, and these are not worth parsing.
        if is_other_sip && !notify.message.body().windows(3).any(|word| word.eq_ignore_ascii_case(b"sos")) {
            continue;
        }
        let Some(contacts) = contacts_in(&notify.message) else { continue };
        checker.mark_applied();
        for uri in &contacts {
            let bracketed = format!("<{}>", uri.trim_matches(['<', '>']));
            let listed = Address::parse(&bracketed);
            let mut emergency = context.registrations.granted.iter().filter(|own| own.is_emergency());
            let is_normal_too =
                context.registrations.granted.iter().any(|own| !own.is_emergency() && listed.same_place(own.contact));
            if contact::is_emergency(&listed) || (emergency.any(|own| listed.same_place(own.contact)) && !is_normal_too)
            {
                checker.at(notify, notify.message.body()).fail("no emergency contact", uri);
            }
        }
    }
}

/// The entries that follow an emergency REGISTER, until the UE next does something with a normal registration.
fn aftermath(context: &RuleContext, registration: &Registration) -> std::ops::Range<usize> {
    let start = registration.request.index;
    let is_normal = |entry: &&Entry| {
        entry.from == Role::Ue
            && (entry.message.is("SUBSCRIBE")
                || (entry.message.is("REGISTER") && !contact::is_emergency_in(&entry.message)))
    };
    start..context.trace.entries[start..].iter().find(is_normal).map_or(usize::MAX, |entry| entry.index)
}

/// Nothing of this kind may follow an emergency registration, where one for a normal registration has come before it.
fn causes_none(context: &RuleContext, registration: &Registration, sent: &[&Entry], checker: &mut Checker) {
    let during = aftermath(context, registration);
    if !sent.iter().any(|entry| entry.index < during.start) {
        return;
    }
    // In another case, one that a normal registration has caused may still be under way.
    checker.set_caveat(Caveat::OwnCaseOnly);
    checker.mark_applied();
    for entry in sent.iter().filter(|entry| during.contains(&entry.index)) {
        checker.message(false, entry, "none for an emergency registration");
    }
}

const NO_NOTIFY: Rule = Rule {
    id: "register.no-notify",
    level: Shall,
    clause: "TS 24.229 5.4.8.7",
    meaning: "Neither the start nor the end of an emergency registration brings a NOTIFY to a subscriber to the \
              `reg` event.",
    needs: Needs::LiveRun,
    check: Check::EmergencyRegistration(no_notify),
};

fn no_notify(context: &RuleContext, registration: &Registration, checker: &mut Checker) {
    causes_none(context, registration, &Vec::from_iter(notifications(context)), checker);
}

const NO_THIRD_PARTY: Rule = Rule {
    id: "register.no-third-party",
    level: Shall,
    clause: "TS 24.229 5.4.8.2",
    meaning: "An emergency registration brings no third-party REGISTER to an application server that hears of a \
              normal one.",
    needs: Needs::LiveRun,
    check: Check::EmergencyRegistration(no_third_party),
};

fn no_third_party(context: &RuleContext, registration: &Registration, checker: &mut Checker) {
    let third_party = context.sent().filter(|entry| entry.to == Role::Psap && entry.message.is("REGISTER"));
    causes_none(context, registration, &Vec::from_iter(third_party), checker);
}

pub(super) const NO_PCSCF_SUBSCRIPTION: Rule = Rule {
    id: "register.no-pcscf-subscription",
    level: Shall,
    clause: "TS 24.229 5.2.10.1",
    meaning: "The P-CSCF does not subscribe to the `reg` event upon an emergency registration. It may for a user who \
              has a normal registration too.",
    needs: Needs::Capture,
    check: Check::Trace(no_pcscf_subscription),
};

fn no_pcscf_subscription(context: &RuleContext, checker: &mut Checker) {
    let Some(SentOn { request, ok }) = context.trace.capture.as_ref().and_then(|capture| capture.pcscf_subscription)
    else {
        return;
    };
    let entries = &context.trace.entries;
    let found = format_args!("one after the 200 of {}", entries[ok].name());
    checker.at_start_line(&entries[request]).fail("no subscription for an emergency registration", found);
}
