//! The caller's location on its way to the PSAP.

use crate::analysis::{Attempt, Delivery};
use crate::ims::access::{self, AccessInfo};
use crate::ims::location::{self, Conveyed, LocationShape, Pidf};
use crate::ims::shapes::has_broken_location;
use crate::ims::{privacy, telephone};
use crate::rules::Level::{Shall, Should};
use crate::rules::{Caveat, Check, Checker, Needs, Rule, RuleContext};
use crate::sip::{Message, Uri};
use crate::trace::{Entry, Role};

pub const RULES: &[Rule] =
    &[CELL_INTACT, GEOLOCATION_INTACT, PIDF_INTACT, UPDATE_INTACT, FORGED_DROPPED, NETWORK_PROVIDED, OPTIONAL_FOR_PSTN];

const CELL_INTACT: Rule = Rule {
    id: "location.cell-intact",
    level: Shall,
    clause: "TS 23.167 4.1; TS 24.229 5.11.2",
    meaning: "The UE's access type and cell reach the PSAP unchanged, or the same cell does as network-provided. They \
              may be absent only where `cell_removed` or `location_removed` is declared.",
    needs: Needs::Nothing,
    check: Check::Delivery(cell_intact),
};

fn cell_intact(context: &RuleContext, &Delivery { attempt, entry, .. }: &Delivery, checker: &mut Checker) {
    has_cell_of(context, attempt.invite().request, entry, checker);
}

/// The request in `entry` must have the access and cell of the UE's `request`.
pub(super) fn has_cell_of(context: &RuleContext, request: &Entry, entry: &Entry, checker: &mut Checker) {
    let (of_request, facts) = (context.facts(request), context.facts(entry));
    let mut is_removed = false;
    let fields = [
        (access::HEADER, &of_request.access, &facts.access),
        (access::CELLULAR_HEADER, &of_request.cellular, &facts.cellular),
    ];
    for (name, sent, seen) in fields {
        let Some(sent) = of_ue(sent).find_map(|info| info.access()) else { continue };
        if of_ue(seen).any(|info| info.point.is_some()) {
            let is_intact = of_ue(seen).any(|info| info.is(&sent));
            // With the access itself gone, an intact last cell is no reason to pass.
            if !(is_intact && is_removed) {
                checker.field(is_intact, entry, name, &sent);
            }
            continue;
        }
        // Cellular-Network-Info is always taken out towards a domain that is not trusted (7.2.15), and the whole
        // field may go with an entry that the UE has forged (5.2.1).
        if name == access::CELLULAR_HEADER || of_request.access_of_network().next().is_some() {
            continue;
        }
        let is_vouched_for =
            facts.access_of_network().filter_map(|info| info.access()).any(|known| known.point == sent.point);
        let declared = &context.lab.declared;
        let for_privacy =
            || privacy::may_be_granted(&request.message, declared.privacy_location).then_some("privacy_location");
        match declared.removes_cell().or_else(for_privacy) {
            Some(key) if !is_vouched_for => {
                is_removed = true;
                checker.excuse("the core removes the UE's cell", key);
            }
            _ => checker.field(is_vouched_for, entry, name, format_args!("{sent}, unless `cell_removed` is declared")),
        }
    }
}

/// The entries that are not marked as the network's.
fn of_ue<'a>(entries: &'a [AccessInfo]) -> impl Iterator<Item = &'a AccessInfo<'a>> {
    entries.iter().filter(|info| !info.is_network_provided())
}

/// Excuses a position that is gone, or that an LRF's has taken the place of (TS 24.229 5.11.3), if the lab declares
/// that. So is one that the caller wants withheld, or has sent broken. Says whether it has.
fn is_excused(context: &RuleContext, attempt: &Attempt, checker: &mut Checker, is_gone: bool) -> bool {
    let declared = &context.lab.declared;
    if is_gone && privacy::may_be_granted(attempt.message(), declared.privacy_location) {
        checker.excuse("the core withholds the position of a caller who asks for privacy", "privacy_location");
        return true;
    }
    if has_broken_location(attempt.message()) {
        return true;
    }
    if !(is_gone || declared.network_location) {
        return false;
    }
    let Some(key) = declared.removes_position() else { return false };
    checker.excuse("the core removes the UE's position", key);
    true
}

const GEOLOCATION_INTACT: Rule = Rule {
    id: "location.geolocation-intact",
    level: Shall,
    clause: "TS 23.167 4.1; TS 24.229 5.11.2; RFC 6442 4.1, 4.2",
    meaning: "Geolocation and Geolocation-Routing reach the PSAP. They may be absent only where \
              `position_removed` or `location_removed` is declared.",
    needs: Needs::Nothing,
    check: Check::Delivery(geolocation_intact),
};

fn geolocation_intact(
    context: &RuleContext,
    &Delivery { attempt, entry, facts, .. }: &Delivery,
    checker: &mut Checker,
) {
    let seen = &facts.locations;
    let mut values_left = seen.iter().filter(|seen| !matches!(seen, Conveyed::Reference { .. })).count();
    for sent in &attempt.facts.locations {
        // A B2BUA may give the part another Content-ID. Whether that resolves is another rule.
        let is_there = match sent {
            Conveyed::Reference { uri } => seen.iter().any(|seen| Uri::same_text(uri, seen.uri())),
            _ => values_left > 0,
        };
        if !matches!(sent, Conveyed::Reference { .. }) {
            values_left = values_left.saturating_sub(1);
        }
        let has_lost_routing = location::allows_routing(attempt.message())
            && !seen.is_empty()
            && !location::allows_routing(&entry.message);
        if (!is_there || has_lost_routing) && is_excused(context, attempt, checker, seen.is_empty()) {
            continue;
        }
        checker.field(is_there, entry, location::HEADER, format_args!("<{}>", sent.uri()));
        checker.field(!has_lost_routing, entry, location::ROUTING_HEADER, "yes");
    }
}

fn documents(message: &Message) -> impl Iterator<Item = &[u8]> {
    message.parts().filter(|part| part.is(location::MEDIA_TYPE)).map(|part| part.content)
}

fn places(message: &Message) -> Vec<LocationShape> {
    documents(message).filter_map(|content| Pidf::parse(content).ok()).flat_map(|pidf| pidf.places).collect()
}

const PIDF_INTACT: Rule = Rule {
    id: "location.pidf-intact",
    level: Shall,
    clause: "TS 23.167 4.1; TS 24.229 5.11.2",
    meaning: "The place in the UE's PIDF-LO reaches the PSAP unchanged. It may be absent only where \
              `position_removed` or `location_removed` is declared.",
    needs: Needs::Nothing,
    check: Check::Delivery(pidf_intact),
};

fn pidf_intact(context: &RuleContext, &Delivery { attempt, entry, .. }: &Delivery, checker: &mut Checker) {
    has_places_of(attempt.message(), entry, checker, |checker, is_gone| is_excused(context, attempt, checker, is_gone));
}

/// Each place in `sent` must be in `entry`, unless `is_excused` says otherwise. That is told whether no PIDF-LO is left.
fn has_places_of(
    sent: &Message,
    entry: &Entry,
    checker: &mut Checker,
    is_excused: impl Fn(&mut Checker, bool) -> bool,
) {
    if documents(sent).eq(documents(&entry.message)) {
        if documents(sent).next().is_some() {
            checker.mark_applied();
        }
        return;
    }
    let (sent, seen) = (places(sent), places(&entry.message));
    for place in &sent {
        let first_document = documents(&entry.message).next();
        if seen.contains(place) {
            checker.mark_applied();
            continue;
        }
        if is_excused(checker, first_document.is_none()) {
            continue;
        }
        let Some(first_document) = first_document else {
            checker.at_start_line(entry).fail(place, "no PIDF-LO");
            continue;
        };
        // The one that the core has made of it.
        let changed = || seen.iter().filter(|other| !sent.contains(other));
        let made = changed().find(|other| other.shape == place.shape).or_else(|| changed().next());
        let word = made.and_then(|made| made.words.iter().find(|word| !place.words.contains(word)));
        let at = word.and_then(|word| {
            documents(&entry.message)
                .find_map(|own| Some(&own[memchr::memmem::find(own, word.as_bytes())?..][..word.len()]))
        });
        let none = if seen.is_empty() { "no place that can be read" } else { "only other places" };
        checker
            .at(entry, at.unwrap_or(first_document))
            .fail(place, made.map_or(none.to_owned(), LocationShape::to_string));
    }
}

const UPDATE_INTACT: Rule = Rule {
    id: "location.update-intact",
    level: Shall,
    clause: "TS 23.167 4.1; RFC 6442 4.1",
    meaning: "A new position or cell that the UE reports within the call reaches the PSAP. A B2BUA need not pass \
              such a request or its location on, so there the loss only warns. So does a cell that is left out.",
    needs: Needs::LiveRun,
    check: Check::Delivery(update_intact),
};

fn update_intact(context: &RuleContext, delivery: &Delivery, checker: &mut Checker) {
    let attempt = delivery.attempt;
    let first_cell = attempt.facts.access_of_ue().and_then(AccessInfo::access);
    for passing in super::mid_call::passings(context, delivery).iter().filter(|own| own.sent.request.from == Role::Ue) {
        let facts = context.facts(passing.sent.request);
        let new_cell =
            facts.access_of_ue().and_then(AccessInfo::access).filter(|cell| Some(cell) != first_cell.as_ref());
        if (facts.locations.is_empty() && new_cell.is_none()) || has_broken_location(passing.message()) {
            continue;
        }
        let Some(entry) = passing.seen.map(|seen| seen.request) else {
            if let Some(ok) = passing.sent.success() {
                checker.at_level(Should, |checker| checker.message(false, ok, "the new location at the PSAP first"));
            }
            continue;
        };
        let seen = context.facts(entry);
        let has_place = documents(&entry.message).next().is_some();
        checker.at_level(if delivery.is_proxied() || has_place { Shall } else { Should }, |checker| {
            has_places_of(passing.message(), entry, checker, |checker, is_gone| {
                is_excused(context, attempt, checker, is_gone)
            });
        });
        if has_place {
            checker.at_level(if delivery.is_proxied() { Shall } else { Should }, |checker| {
                let expected = "a Geolocation that names the PIDF-LO";
                checker.field(!seen.locations.is_empty(), entry, location::HEADER, expected);
            });
        }
        // The clauses have the cell reach the PSAP only in the first request, so its absence only warns.
        // Another cell in its place misleads the PSAP, and fails.
        if let Some(cell) = new_cell.filter(|_| context.lab.declared.removes_cell().is_none()) {
            let is_there = seen.access.iter().any(|info| info.valid_point() == Some(&cell.point));
            let has_another = delivery.is_proxied() && of_ue(&seen.access).any(|info| info.point.is_some());
            let level = if has_another { Shall } else { Should };
            checker.at_level(level, |checker| checker.field(is_there, entry, access::HEADER, &cell));
        }
    }
}

const FORGED_DROPPED: Rule = Rule {
    id: "location.forged-dropped",
    level: Shall,
    clause: "TS 24.229 5.2.1",
    meaning: "A P-Access-Network-Info entry that the UE marks as network-provided is removed.",
    needs: Needs::Nothing,
    check: Check::Delivery(forged_dropped),
};

fn forged_dropped(_: &RuleContext, &Delivery { attempt, entry, facts, .. }: &Delivery, checker: &mut Checker) {
    for forged in attempt.facts.access_of_network().filter_map(|info| info.access()) {
        let kept = facts.access.iter().find(|info| info.is(&forged));
        checker.text(kept.is_none(), entry, kept.map_or("", |info| info.text), "this entry of the UE removed");
    }
}

/// Whether an entry has a parameter that says where the UE is (7.2A.4.2). An access class or a time zone does not.
fn names_a_place(info: &AccessInfo) -> bool {
    let is_place = |name: String| {
        ["cell-id", "cgi-", "sai-", "ci-3gpp2", "node-id", "-location"].iter().any(|word| name.contains(word))
    };
    info.params.iter().any(|param| param.value.is_some() && is_place(param.name.to_ascii_lowercase()))
}

const NETWORK_PROVIDED: Rule = Rule {
    id: "location.network-provided",
    level: Shall,
    clause: "TS 24.229 5.2.1; TS 23.167 6.2.1",
    meaning: "Where `network_location` is declared, the PSAP gets a cell or a Geolocation that the UE did not send.",
    needs: Needs::Core,
    check: Check::Delivery(network_provided),
};

fn network_provided(context: &RuleContext, &Delivery { attempt, entry, facts, .. }: &Delivery, checker: &mut Checker) {
    let declared = &context.lab.declared;
    if !declared.network_location {
        return;
    }
    let (sent, seen) = (&attempt.facts.locations, &facts.locations);
    let is_new = |conveyed: &Conveyed| match conveyed {
        Conveyed::Dangling { .. } => false,
        Conveyed::Reference { uri } => !sent.iter().any(|own| Uri::same_text(own.uri(), uri)),
        Conveyed::Value { .. } => places(&entry.message).iter().any(|place| !places(attempt.message()).contains(place)),
    };
    let holds = facts.access_of_network().any(|info| names_a_place(info)) || seen.iter().any(is_new);
    let expected = "a network-provided entry with a cell, or a Geolocation from the network";
    // Where the core removes locations, it may do so for some calls. The case about this rule needs one.
    if declared.removes_cell().is_some() {
        checker.set_caveat(Caveat::OwnCaseOnly);
    }
    checker.field(holds, entry, access::HEADER, expected);
}

const OPTIONAL_FOR_PSTN: Rule = Rule {
    id: "location.optional-for-pstn",
    level: Shall,
    clause: "TS 24.229 5.11.2",
    meaning: "Towards a PSAP in the PSTN, the PIDF-LO is marked with handling=optional.",
    needs: Needs::Nothing,
    check: Check::Delivery(optional_for_pstn),
};

fn optional_for_pstn(_: &RuleContext, delivery: &Delivery, checker: &mut Checker) {
    let entry = delivery.entry;
    let in_pstn = delivery.is_for_pstn().unwrap_or(telephone(entry.message.uri()).is_some());
    if let Some(part) = entry.message.part(location::MEDIA_TYPE)
        && in_pstn
    {
        let disposition = part.header("Content-Disposition");
        let at = disposition.map_or(part.content, str::as_bytes);
        checker.at(entry, at).require(
            part.is_optional(),
            "handling=optional",
            disposition.unwrap_or("no Content-Disposition"),
        );
    }
}
