//! Who the PSAP is told is calling, and what the UE is told it has reached.

use super::attempt::{Delivery, State};
use crate::ims::Imei;
use crate::rules::Level::Shall;
use crate::rules::evidence::{same_identity, telephone};
use crate::rules::{Evidence, Judge, Rule};
use crate::sip::Uri;

const ASSERTED: &str = "P-Asserted-Identity";
const PREFERRED: &str = "P-Preferred-Identity";

/// Emergency numbers on every handset, whatever the network lists (TS 24.229 5.11.2 note 9).
const STORED_NUMBERS: [&str; 2] = ["112", "911"];

pub const RULES: &[Rule] = &[
    Rule {
        id: "identity.callback-tel",
        level: Shall,
        clause: "TS 24.229 5.2.10.3, 5.2.10.4; TS 23.167 6.2.1",
        meaning: "The PSAP gets a registered caller's tel URI in P-Asserted-Identity, unless `identity_removed` is \
                  declared.",
        check: |evidence, judge| registered_identity(evidence, judge, "tel", |uri| uri.tel().is_some()),
    },
    Rule {
        id: "identity.sip-uri",
        level: Shall,
        clause: "TS 24.229 5.2.10.3, 5.2.10.4",
        meaning: "The PSAP gets a registered caller's SIP URI in P-Asserted-Identity, unless `identity_removed` is \
                  declared.",
        check: |evidence, judge| registered_identity(evidence, judge, "SIP", |uri| uri.sip().is_some()),
    },
    Rule {
        id: "identity.not-forged",
        level: Shall,
        clause: "TS 24.229 5.2.6.3.1; RFC 3325 5",
        meaning: "An identity that the UE claims but has not registered is not asserted.",
        check: not_forged,
    },
    Rule {
        id: "identity.anonymous",
        level: Shall,
        clause: "TS 24.229 5.2.10.2, 5.11.2",
        meaning: "No identity is made up for an unregistered caller, other than a non-dialable call-back number or \
                  one that `anonymous_identity` declares.",
        check: anonymous,
    },
    Rule {
        id: "identity.answer-number",
        level: Shall,
        clause: "TS 24.229 5.11.2",
        meaning: "Ringing and answer reach the UE with an emergency number as the only asserted identity.",
        check: answer_number,
    },
    Rule {
        id: "imei.forwarded",
        level: Shall,
        clause: "TS 23.167 6.2.1",
        meaning: "An unregistered caller's IMEI is passed on. It may be absent at the PSAP only where \
                  `imei_removed` or `identity_removed` is declared.",
        check: imei_forwarded,
    },
];

fn registered_identity(evidence: &Evidence, judge: &mut Judge, scheme: &str, has_scheme: fn(Uri) -> bool) {
    let has_scheme = |uri: &&str| Uri::parse(uri).is_ok_and(has_scheme);
    for Delivery { attempt, entry, .. } in evidence.deliveries() {
        let Some(registration) = attempt.registration else { continue };
        let Some(due) = registration.identities().find(has_scheme) else { continue };
        let mut asserted = entry.message.addresses(ASSERTED).map(|address| address.uri).filter(has_scheme);
        let holds = asserted.any(|uri| registration.holds(uri)) || evidence.lab.declared.identity_removed;
        judge.field(holds, entry, ASSERTED, format_args!("a registered {scheme} URI, such as <{due}>"));
    }
}

fn not_forged(evidence: &Evidence, judge: &mut Judge) {
    for Delivery { attempt, entry, .. } in evidence.deliveries() {
        let is_own = |uri| match attempt.registration {
            // With no list of identities, nothing is known to be foreign.
            Some(registration) => registration.holds(uri) || registration.identities().next().is_none(),
            None => false,
        };
        let claimed = [PREFERRED, ASSERTED].into_iter().flat_map(|name| attempt.message().addresses(name));
        for forged in claimed.filter(|claim| !is_own(claim.uri)) {
            let asserted = entry.message.addresses(ASSERTED).find(|address| same_identity(address.uri, forged.uri));
            judge.text(
                asserted.is_none(),
                entry,
                asserted.map_or("", |a| a.uri),
                "only identities that are registered",
            );
        }
    }
}

/// 911 and seven digits of the equipment identifier (J-STD-036 annex C).
fn is_non_dialable(uri: &str) -> bool {
    let number = Uri::parse(uri).ok().and_then(Uri::number).unwrap_or_default();
    let national = number.strip_prefix("+1").unwrap_or(&number);
    national.len() == 10 && national.starts_with("911")
}

fn anonymous(evidence: &Evidence, judge: &mut Judge) {
    for Delivery { entry, .. } in evidence.deliveries().filter(|d| d.attempt.state() == State::Unregistered) {
        judge.looked();
        for asserted in entry.message.addresses(ASSERTED).filter(|_| !evidence.lab.declared.anonymous_identity) {
            judge.text(is_non_dialable(asserted.uri), entry, asserted.uri, "no asserted identity");
        }
    }
}

fn answer_number(evidence: &Evidence, judge: &mut Judge) {
    let listed = evidence.lab.declared.emergency_numbers.iter().map(|number| number.as_str());
    let is_emergency =
        |uri| telephone(uri).is_some_and(|n| listed.clone().chain(STORED_NUMBERS).any(|known| known == n));
    let passed_the_e_cscf = |delivered| delivered || evidence.lab.has_external_psap();
    for attempt in evidence.emergency_attempts().filter(|attempt| passed_the_e_cscf(attempt.is_delivered())) {
        // A 183 may be the P-CSCF's own.
        for entry in attempt.invite().responses.iter().filter(|e| matches!(e.message.status(), Some(180 | 200..300))) {
            let asserted: Vec<_> = entry.message.addresses(ASSERTED).collect();
            let holds = !asserted.is_empty() && asserted.iter().all(|address| is_emergency(address.uri));
            judge.field(holds, entry, ASSERTED, "the tel URI of 112, 911 or a declared emergency number");
            judge.field(entry.message.header(PREFERRED).is_none(), entry, PREFERRED, format_args!("no {PREFERRED}"));
        }
    }
}

fn imei_forwarded(evidence: &Evidence, judge: &mut Judge) {
    for Delivery { attempt, entry, .. } in evidence.deliveries().filter(|d| d.attempt.state() == State::Unregistered) {
        if let Some(sent) = Imei::of(attempt.message()) {
            let holds = Imei::of(&entry.message)
                .map_or(evidence.lab.declared.imei_removed || evidence.lab.declared.identity_removed, |seen| {
                    seen == sent
                });
            judge.field(holds, entry, "Contact", format_args!("+sip.instance with the IMEI {sent}"));
        }
    }
}
