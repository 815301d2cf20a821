//! The caller's location on its way to the PSAP.

use super::attempt::Delivery;
use super::route::is_pstn;
use crate::ims::access::{self, AccessInfo};
use crate::ims::location::{self, Conveyed, LocationShape, Pidf};
use crate::rules::Level::Shall;
use crate::rules::context::telephone;
use crate::rules::{Checker, Rule, RuleContext};
use crate::sip::{Message, Uri};

pub const RULES: &[Rule] = &[
    Rule {
        id: "location.cell-intact",
        level: Shall,
        clause: "TS 23.167 4.1; TS 24.229 5.11.2",
        meaning: "The UE's access type and cell reach the PSAP unchanged, or the same cell does as network-provided. They \
                  may be absent only where `cell_removed` or `location_removed` is declared.",
        check: cell_intact,
    },
    Rule {
        id: "location.geolocation-intact",
        level: Shall,
        clause: "TS 23.167 4.1; TS 24.229 5.11.2; RFC 6442 4.1, 4.2",
        meaning: "Geolocation and Geolocation-Routing reach the PSAP. They may be absent only where \
                  `position_removed` or `location_removed` is declared.",
        check: geolocation_intact,
    },
    Rule {
        id: "location.pidf-intact",
        level: Shall,
        clause: "TS 23.167 4.1; TS 24.229 5.11.2",
        meaning: "The place in the UE's PIDF-LO reaches the PSAP unchanged. It may be absent only where \
                  `position_removed` or `location_removed` is declared.",
        check: pidf_intact,
    },
    Rule {
        id: "location.forged-dropped",
        level: Shall,
        clause: "TS 24.229 5.2.1",
        meaning: "A P-Access-Network-Info entry that the UE marks as network-provided is removed.",
        check: forged_dropped,
    },
    Rule {
        id: "location.network-provided",
        level: Shall,
        clause: "TS 24.229 5.2.1; TS 23.167 6.2.1",
        meaning: "Where `network_location` is declared, the PSAP gets a cell or a Geolocation that the UE did not send.",
        check: network_provided,
    },
    Rule {
        id: "location.optional-for-pstn",
        level: Shall,
        clause: "TS 24.229 5.11.2",
        meaning: "Towards a PSAP in the PSTN, the PIDF-LO is marked with handling=optional.",
        check: optional_for_pstn,
    },
];

fn cell_intact(context: &RuleContext, judge: &mut Checker) {
    for Delivery { attempt, entry, .. } in context.deliveries() {
        let mut is_removed = false;
        for name in [access::HEADER, access::CELLULAR_HEADER] {
            let own = |message| AccessInfo::all(message, name).filter(|info| !info.is_network_provided());
            let Some(sent) = own(attempt.message()).find_map(|info| info.access()) else { continue };
            if own(&entry.message).any(|info| info.point().is_some()) {
                let is_intact = own(&entry.message).any(|info| info.is(&sent));
                // With the access itself gone, an intact last cell is no reason to pass.
                if !(is_intact && is_removed) {
                    judge.field(is_intact, entry, name, &sent);
                }
                continue;
            }
            // Cellular-Network-Info is always taken out towards a domain that is not trusted (7.2.15), and the whole
            // field may go with an entry that the UE has forged (5.2.1).
            if name == access::CELLULAR_HEADER || provided(attempt.message()).next().is_some() {
                continue;
            }
            let is_vouched_for =
                provided(&entry.message).filter_map(|info| info.access()).any(|known| known.point == sent.point);
            match context.lab.declared.removes_cell() {
                Some(key) if !is_vouched_for => {
                    is_removed = true;
                    judge.excuse("the core removes the UE's cell", key);
                }
                _ => {
                    judge.field(is_vouched_for, entry, name, format_args!("{sent}, unless `cell_removed` is declared"))
                }
            }
        }
    }
}

/// Excuses a position that is gone, or that an LRF's has taken the place of (TS 24.229 5.11.3), if the lab declares
/// that. Says whether it has.
fn is_excused(context: &RuleContext, judge: &mut Checker, is_gone: bool) -> bool {
    let declared = &context.lab.declared;
    let Some(key) = declared.removes_position().filter(|_| is_gone || declared.network_location) else { return false };
    judge.excuse("the core removes the UE's position", key);
    true
}

fn geolocation_intact(context: &RuleContext, judge: &mut Checker) {
    for Delivery { attempt, entry, .. } in context.deliveries() {
        let seen = location::conveyed(&entry.message);
        for sent in location::conveyed(attempt.message()) {
            // A B2BUA may give the part another Content-ID. Whether that resolves is another rule.
            let stands_for_it = |seen: &Conveyed| match (&sent, seen) {
                (Conveyed::Reference { uri }, _) => Uri::same_text(uri, seen.uri()),
                (_, seen) => !matches!(seen, Conveyed::Reference { .. }),
            };
            let is_there = seen.iter().any(stands_for_it);
            let has_lost_routing = location::allows_routing(attempt.message())
                && !seen.is_empty()
                && !location::allows_routing(&entry.message);
            if (!is_there || has_lost_routing) && is_excused(context, judge, seen.is_empty()) {
                continue;
            }
            judge.field(is_there, entry, location::HEADER, format_args!("<{}>", sent.uri()));
            judge.field(!has_lost_routing, entry, location::ROUTING_HEADER, "yes");
        }
    }
}

fn documents(message: &Message) -> impl Iterator<Item = &[u8]> {
    message.parts().filter(|part| part.is(location::MEDIA_TYPE)).map(|part| part.content)
}

fn places(message: &Message) -> Vec<LocationShape> {
    documents(message).filter_map(|content| Pidf::parse(content).ok()).flat_map(|pidf| pidf.places).collect()
}

fn pidf_intact(context: &RuleContext, judge: &mut Checker) {
    for Delivery { attempt, entry, .. } in context.deliveries() {
        let [sent, seen] = [attempt.message(), &entry.message].map(documents);
        if sent.eq(seen) {
            documents(attempt.message()).for_each(|_| judge.mark_applied());
            continue;
        }
        let seen = places(&entry.message);
        for sent in places(attempt.message()) {
            let part = entry.message.part(location::MEDIA_TYPE);
            if !seen.contains(&sent) && is_excused(context, judge, part.is_none()) {
                continue;
            }
            let Some(part) = part else {
                judge.that(false, entry, "", &sent, "no PIDF-LO");
                continue;
            };
            let first = seen.first();
            let word = first.and_then(|place| place.words.iter().find(|word| !sent.words.contains(word)));
            let at = word.and_then(|word| {
                Some(&part.content[memchr::memmem::find(part.content, word.as_bytes())?..][..word.len()])
            });
            let actual = first.map_or("no place that can be read".to_owned(), LocationShape::to_string);
            judge.that(seen.contains(&sent), entry, at.unwrap_or(part.content), &sent, actual);
        }
    }
}

fn provided(message: &Message) -> impl Iterator<Item = AccessInfo<'_>> {
    AccessInfo::all(message, access::HEADER).filter(AccessInfo::is_network_provided)
}

fn forged_dropped(context: &RuleContext, judge: &mut Checker) {
    for Delivery { attempt, entry, .. } in context.deliveries() {
        for forged in provided(attempt.message()).filter_map(|info| info.access()) {
            let kept = AccessInfo::all(&entry.message, access::HEADER).find(|info| info.is(&forged));
            judge.text(kept.is_none(), entry, kept.map_or("", |info| info.text), "this entry of the UE removed");
        }
    }
}

/// Whether an entry has a parameter that says where the UE is (7.2A.4.2). An access class or a time zone does not.
fn names_a_place(info: &AccessInfo) -> bool {
    let is_place = |name: String| {
        ["cell-id", "cgi-", "sai-", "ci-3gpp2", "node-id", "-location"].iter().any(|word| name.contains(word))
    };
    info.params.iter().any(|param| param.value.is_some() && is_place(param.name.to_ascii_lowercase()))
}

fn network_provided(context: &RuleContext, judge: &mut Checker) {
    let declared = &context.lab.declared;
    for Delivery { attempt, entry, .. } in context.deliveries().filter(|_| declared.network_location) {
        let (sent, seen) = (location::conveyed(attempt.message()), location::conveyed(&entry.message));
        let is_new = |conveyed: &Conveyed| match conveyed {
            Conveyed::Dangling { .. } => false,
            Conveyed::Reference { uri } => !sent.iter().any(|own| Uri::same_text(own.uri(), uri)),
            Conveyed::Value { .. } => {
                places(&entry.message).iter().any(|place| !places(attempt.message()).contains(place))
            }
        };
        let holds = provided(&entry.message).any(|info| names_a_place(&info)) || seen.iter().any(is_new);
        let expected = "a network-provided entry with a cell, or a Geolocation from the network";
        let check = |judge: &mut Checker| judge.field(holds, entry, access::HEADER, expected);
        // Where the core removes locations, it may do so for some calls. The case about this rule needs one.
        if declared.removes_cell().is_some() { judge.in_own_case(check) } else { check(judge) }
    }
}

fn optional_for_pstn(context: &RuleContext, judge: &mut Checker) {
    for Delivery { attempt, entry, .. } in context.deliveries() {
        let in_pstn = is_pstn(context, &attempt).unwrap_or(telephone(entry.message.uri()).is_some());
        if let Some(part) = entry.message.part(location::MEDIA_TYPE).filter(|_| in_pstn) {
            let disposition = part.header("Content-Disposition");
            let at = disposition.map_or(part.content, str::as_bytes);
            judge.that(
                part.is_optional(),
                entry,
                at,
                "handling=optional",
                disposition.unwrap_or("no Content-Disposition"),
            );
        }
    }
}
