//! The caller's location on its way to the PSAP.

use super::attempt::Delivery;
use super::route::is_pstn;
use crate::ims::access::{self, AccessInfo};
use crate::ims::location::{self, Conveyed, Pidf, Place};
use crate::rules::Level::Shall;
use crate::rules::evidence::telephone;
use crate::rules::{Evidence, Judge, Rule};
use crate::sip::{Message, Uri};

pub const RULES: &[Rule] = &[
    Rule {
        id: "location.cell-intact",
        level: Shall,
        clause: "TS 23.167 4.1; TS 24.229 5.11.2",
        meaning: "The UE's access type and cell reach the PSAP unchanged. They may be absent only where \
                  `location_removed` is declared.",
        check: cell_intact,
    },
    Rule {
        id: "location.geolocation-intact",
        level: Shall,
        clause: "TS 23.167 4.1; TS 24.229 5.11.2; RFC 6442 4.1, 4.2",
        meaning: "Geolocation and Geolocation-Routing reach the PSAP. They may be absent only where \
                  `location_removed` is declared.",
        check: geolocation_intact,
    },
    Rule {
        id: "location.pidf-intact",
        level: Shall,
        clause: "TS 23.167 4.1; TS 24.229 5.11.2",
        meaning: "The place in the UE's PIDF-LO reaches the PSAP unchanged. It may be absent only where \
                  `location_removed` is declared.",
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
        meaning: "Where `network_location` is declared, the PSAP gets a location that the UE did not send.",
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

fn cell_intact(evidence: &Evidence, judge: &mut Judge) {
    for Delivery { attempt, entry, .. } in evidence.deliveries() {
        // The whole field may go with an entry that the UE has forged (5.2.1).
        let is_removable = evidence.lab.declared.location_removed || provided(attempt.message()).next().is_some();
        // Cellular-Network-Info is always taken out towards a domain that is not trusted (7.2.15).
        for (name, may_go) in [(access::HEADER, is_removable), (access::CELLULAR_HEADER, true)] {
            let own = |message| AccessInfo::all(message, name).filter(|info| !info.is_network_provided());
            let Some(sent) = own(attempt.message()).find_map(|info| info.access()) else { continue };
            let is_gone = own(&entry.message).all(|info| info.point().is_none());
            judge.field(own(&entry.message).any(|info| info.is(&sent)) || (is_gone && may_go), entry, name, &sent);
        }
    }
}

/// An LRF's location may take the place of the UE's (TS 24.229 5.11.3).
fn is_replaced(evidence: &Evidence) -> bool {
    evidence.lab.declared.location_removed && evidence.lab.declared.network_location
}

fn geolocation_intact(evidence: &Evidence, judge: &mut Judge) {
    for Delivery { attempt, entry, .. } in evidence.deliveries() {
        let seen = location::conveyed(&entry.message);
        for sent in location::conveyed(attempt.message()) {
            if (seen.is_empty() && evidence.lab.declared.location_removed) || is_replaced(evidence) {
                judge.looked();
                continue;
            }
            // A B2BUA may give the part another Content-ID. Whether that resolves is another rule.
            let stands_for_it = |seen: &Conveyed| match (&sent, seen) {
                (Conveyed::Reference { uri }, _) => Uri::same_text(uri, seen.uri()),
                (_, seen) => !matches!(seen, Conveyed::Reference { .. }),
            };
            judge.field(seen.iter().any(stands_for_it), entry, location::HEADER, format_args!("<{}>", sent.uri()));
            if location::allows_routing(attempt.message()) && !seen.is_empty() {
                judge.field(location::allows_routing(&entry.message), entry, location::ROUTING_HEADER, "yes");
            }
        }
    }
}

fn documents(message: &Message) -> impl Iterator<Item = &[u8]> {
    message.parts().filter(|part| part.is(location::MEDIA_TYPE)).map(|part| part.content)
}

fn places(message: &Message) -> Vec<Place> {
    documents(message).filter_map(|content| Pidf::parse(content).ok()).flat_map(|pidf| pidf.places).collect()
}

fn pidf_intact(evidence: &Evidence, judge: &mut Judge) {
    for Delivery { attempt, entry, .. } in evidence.deliveries() {
        let [sent, seen] = [attempt.message(), &entry.message].map(documents);
        if sent.eq(seen) {
            documents(attempt.message()).for_each(|_| judge.looked());
            continue;
        }
        let seen = places(&entry.message);
        for sent in places(attempt.message()) {
            let Some(part) = entry.message.part(location::MEDIA_TYPE) else {
                judge.that(evidence.lab.declared.location_removed, entry, "", &sent, "no PIDF-LO");
                continue;
            };
            let first = seen.first();
            let word = first.and_then(|place| place.words.iter().find(|word| !sent.words.contains(word)));
            let at = word.and_then(|word| {
                Some(&part.content[memchr::memmem::find(part.content, word.as_bytes())?..][..word.len()])
            });
            let actual = first.map_or("no place that can be read".to_owned(), Place::to_string);
            judge.that(seen.contains(&sent) || is_replaced(evidence), entry, at.unwrap_or(part.content), &sent, actual);
        }
    }
}

fn provided(message: &Message) -> impl Iterator<Item = AccessInfo<'_>> {
    AccessInfo::all(message, access::HEADER).filter(AccessInfo::is_network_provided)
}

fn forged_dropped(evidence: &Evidence, judge: &mut Judge) {
    for Delivery { attempt, entry, .. } in evidence.deliveries() {
        for forged in provided(attempt.message()).filter_map(|info| info.access()) {
            let kept = AccessInfo::all(&entry.message, access::HEADER).find(|info| info.is(&forged));
            judge.text(kept.is_none(), entry, kept.map_or("", |info| info.text), "this entry of the UE removed");
        }
    }
}

fn network_provided(evidence: &Evidence, judge: &mut Judge) {
    for Delivery { attempt, entry, .. } in evidence.deliveries().filter(|_| evidence.lab.declared.network_location) {
        let count = |message: &Message| message.values(location::HEADER).count();
        let is_added = provided(&entry.message).next().is_some() || count(&entry.message) > count(attempt.message());
        let holds = is_added || evidence.lab.declared.location_removed;
        judge.field(holds, entry, access::HEADER, "a network-provided entry, or a Geolocation from the network");
    }
}

fn optional_for_pstn(evidence: &Evidence, judge: &mut Judge) {
    for Delivery { attempt, entry, .. } in evidence.deliveries() {
        let in_pstn = is_pstn(evidence, &attempt).unwrap_or(telephone(entry.message.uri()).is_some());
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
