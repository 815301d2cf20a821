//! What regulation or policy has the core withhold from the PSAP, or tell it about the caller.

use super::identity::{ASSERTED, asserted, is_non_dialable};
use crate::analysis::{Delivery, State};
use crate::ims::{location, privacy};
use crate::rules::Level::Shall;
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::sip::{Address, Message, sdp};

pub const RULES: &[Rule] = &[PRIVATE_IDENTITY, PRIVATE_LOCATION, NON_DIALABLE, CATEGORY, ATTESTATION];

const PRIVATE_IDENTITY: Rule = Rule {
    id: "privacy.identity",
    level: Shall,
    clause: "TS 24.229 5.11.1; TS 23.167 4.1",
    meaning: "The identity of a registered caller who asks for privacy is withheld from the PSAP, or is not, as \
              `privacy_identity` declares.",
    needs: Needs::Psap,
    check: Check::Delivery(private_identity),
};

fn private_identity(context: &RuleContext, &Delivery { attempt, entry, .. }: &Delivery, checker: &mut Checker) {
    let (Some(registration), Some(withholds)) = (attempt.registration, context.lab.declared.privacy_identity) else {
        return;
    };
    if !privacy::is_requested(attempt.message()) {
        return;
    }
    // Where it is not withheld, the rules on identities demand it.
    checker.mark_applied();
    if !withholds {
        return;
    }
    let mut fields = vec![ASSERTED, "P-Preferred-Identity", "Remote-Party-ID"];
    // A caller who names itself in From has given that away.
    if !attempt.message().addresses("From").any(|from| registration.holds(from.uri)) {
        fields.push("From");
    }
    for name in fields {
        for address in entry.message.values(name).map(Address::parse) {
            checker.text(!registration.holds(address.uri), entry, address.uri, "no identity of the caller's");
        }
    }
}

const PRIVATE_LOCATION: Rule = Rule {
    id: "privacy.location",
    level: Shall,
    clause: "TS 24.229 5.11.1; TS 23.167 4.1",
    meaning: "The position of a caller who asks for privacy is withheld from the PSAP, or is not, as \
              `privacy_location` declares. With it go Geolocation and Geolocation-Routing, and an offer that is \
              left alone is no multipart.",
    needs: Needs::Psap,
    check: Check::Delivery(private_location),
};

fn private_location(context: &RuleContext, &Delivery { attempt, entry, .. }: &Delivery, checker: &mut Checker) {
    let Some(withholds) = context.lab.declared.privacy_location else { return };
    if attempt.facts.locations.is_empty() || !privacy::is_requested(attempt.message()) {
        return;
    }
    // Where it is not withheld, the rules on locations demand it.
    checker.mark_applied();
    if !withholds {
        return;
    }
    let message = &entry.message;
    for name in [location::HEADER, location::ROUTING_HEADER] {
        checker.field(!message.has(name), entry, name, format_args!("no {name}"));
    }
    if let Some(part) = message.part(location::MEDIA_TYPE) {
        checker.at(entry, part.content).fail("no PIDF-LO", "one");
    } else if message.parts().count() == 1 && message.sdp().is_some() {
        let is_offer_alone = message.part(sdp::MEDIA_TYPE).is_some_and(|offer| offer.content == message.body());
        checker.field(is_offer_alone, entry, "Content-Type", sdp::MEDIA_TYPE);
    }
}

const NON_DIALABLE: Rule = Rule {
    id: "identity.non-dialable",
    level: Shall,
    clause: "TS 24.229 5.11.2; TS 23.167 6.2.2",
    meaning: "Where `non_dialable_number` is declared, an unregistered caller who has no other asserted identity \
              gets 911 and seven digits.",
    needs: Needs::LAB_AND_REGISTRATION,
    check: Check::Delivery(non_dialable),
};

fn non_dialable(context: &RuleContext, &Delivery { attempt, entry, .. }: &Delivery, checker: &mut Checker) {
    let declared = &context.lab.declared;
    // A capture that begins after the registration makes a caller look unregistered.
    let is_state_known = context.trace.capture.as_ref().is_none_or(|capture| capture.knows_registration);
    if !declared.non_dialable_number || !is_state_known || attempt.state() != State::Unregistered {
        return;
    }
    // `identity.anonymous` says whether the caller may have another.
    let has_other = asserted(&entry.message).any(|uri| !is_non_dialable(uri));
    if has_other && (declared.anonymous_identity || declared.pcrf_identities) {
        return checker.excuse("the network gives an anonymous caller an identity", "anonymous_identity");
    }
    checker.field(entry.message.has(ASSERTED), entry, ASSERTED, "a non-dialable call-back number");
}

/// Whether an identity of the caller has a parameter, in a tel URI or in the user part of a SIP URI.
fn has_parameter(invite: &Message, start: &str) -> bool {
    let identities = [ASSERTED, "From"].into_iter().flat_map(|name| invite.addresses(name));
    identities.into_iter().any(|address| address.uri.to_ascii_lowercase().contains(start))
}

const CATEGORY: Rule = Rule {
    id: "identity.category",
    level: Shall,
    clause: "TS 24.229 5.11.2, 7.2A.12",
    meaning: "Where `calling_party_category` is declared, an identity that is asserted to the PSAP has \
              cpc=emergency.",
    needs: Needs::Psap,
    check: Check::Delivery(category),
};

fn category(context: &RuleContext, &Delivery { entry, .. }: &Delivery, checker: &mut Checker) {
    if context.lab.declared.calling_party_category && entry.message.has(ASSERTED) {
        checker.field(has_parameter(&entry.message, ";cpc=emergency"), entry, ASSERTED, "cpc=emergency");
    }
}

const ATTESTATION: Rule = Rule {
    id: "identity.attested",
    level: Shall,
    clause: "TS 24.229 5.2.10.3",
    meaning: "Where `attestation` is declared, a call on an emergency registration has `verstat`, Attestation-Info \
              and Origination-Id. An Identity that the core has signed may stand for them.",
    needs: Needs::LAB_AND_REGISTRATION,
    check: Check::Delivery(attestation),
};

fn attestation(context: &RuleContext, &Delivery { attempt, entry, .. }: &Delivery, checker: &mut Checker) {
    let (declared, message) = (&context.lab.declared, &entry.message);
    let may_be_private = privacy::may_be_granted(attempt.message(), declared.privacy_identity);
    if !declared.attestation || attempt.state() != State::Emergency || may_be_private {
        return;
    }
    if message.has("Identity") {
        return checker.mark_applied();
    }
    checker.field(has_parameter(message, ";verstat="), entry, ASSERTED, "a verstat parameter");
    for name in ["Attestation-Info", "Origination-Id"] {
        checker.field(message.has(name), entry, name, format_args!("{name}, as `attestation` declares"));
    }
}
