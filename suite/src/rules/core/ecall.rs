//! An eCall's data on its way through the core (RFC 8147 clause 6).

use crate::analysis::{Attempt, Delivery};
use crate::ims::ecall::{self, CONTROL_TYPE, Control, MSD_TYPE, PACKAGE};
use crate::ims::telephone;
use crate::rules::Level::Shall;
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::trace::{Entry, Role};

const CLAUSE: &str = "RFC 8147 6; TS 23.167 7.7";

pub const RULES: &[Rule] = &[MSD_INTACT, OFFER_INTACT, CONTROL_INTACT];

/// Whether this is an eCall to a PSAP that speaks SIP. Towards the PSTN the MSD travels in the voice.
fn is_ecall_over_sip(attempt: &Attempt, at_psap: &Entry) -> bool {
    attempt.message().part(MSD_TYPE).is_some() && telephone(at_psap.message.uri()).is_none()
}

/// The fields without which the other end does not find the part of this type, or takes no INFO.
fn same_marks(checker: &mut Checker, sent: &Entry, seen: &Entry, media_type: &str) {
    let is_announced =
        |entry: &Entry| entry.message.part(media_type).map(|own| ecall::is_announced(&entry.message, own));
    if let (Some(true), Some(holds)) = (is_announced(sent), is_announced(seen)) {
        checker.field(holds, seen, "Call-Info", "the part's cid and purpose");
    }
    let marks: &[_] = match sent.message.is("INFO") {
        true => &[("Info-Package", PACKAGE), ("Content-Disposition", "Info-Package")],
        false if sent.message.is_success() => &[("Recv-Info", PACKAGE)],
        false => &[],
    };
    for (name, word) in marks.iter().filter(|(name, word)| sent.message.lists(name, word)) {
        checker.field(seen.message.lists(name, word), seen, name, word);
    }
}

fn same_msd(checker: &mut Checker, sent: &Entry, seen: &Entry) {
    let Some(due) = sent.message.part(MSD_TYPE).map(|part| part.content) else { return };
    let expected = format_args!("the {} bytes {}", due.len(), hex::encode(due));
    let Some(part) = seen.message.part(MSD_TYPE) else { return checker.at_start_line(seen).fail(expected, "no MSD") };
    // Text does not keep the bytes of a binary part.
    if !sent.is_restored && !seen.is_restored {
        checker.at(seen, part.content).require(
            part.content == due,
            expected,
            format_args!("the {} bytes {}", part.content.len(), hex::encode(part.content)),
        );
    }
    same_marks(checker, sent, seen, MSD_TYPE);
}

const MSD_INTACT: Rule = Rule {
    id: "ecall.msd-intact",
    level: Shall,
    clause: CLAUSE,
    meaning: "The MSD of an INVITE or an INFO reaches the PSAP byte for byte, with the fields that name it.",
    needs: Needs::Nothing,
    check: Check::Delivery(msd_intact),
};

fn msd_intact(context: &RuleContext, &Delivery { attempt, leg, entry, .. }: &Delivery, checker: &mut Checker) {
    if !is_ecall_over_sip(attempt, entry) {
        return;
    }
    same_msd(checker, attempt.invite().request, entry);
    let has_msd = |entry: &&Entry| entry.message.part(MSD_TYPE).is_some();
    let content = |entry: &Entry| entry.message.part(MSD_TYPE).map(|part| part.content.to_vec());
    for sent in attempt.call.caller.requests(Role::Ue, "INFO").map(|info| info.request).filter(has_msd) {
        let later = || leg.requests(Role::Core, "INFO").map(|info| info.request).filter(|e| e.index > sent.index);
        match later().find(|seen| content(seen) == content(sent)).or_else(|| later().find(has_msd)) {
            Some(seen) => same_msd(checker, sent, seen),
            None => context.due(checker, false, sent, "this MSD at the PSAP"),
        }
    }
}

const OFFER_INTACT: Rule = Rule {
    id: "ecall.offer-intact",
    level: Shall,
    clause: CLAUSE,
    meaning: "The PSAP learns from Accept and Recv-Info that the vehicle takes control blocks and INFO.",
    needs: Needs::Nothing,
    check: Check::Delivery(offer_intact),
};

fn offer_intact(_: &RuleContext, &Delivery { attempt, entry, .. }: &Delivery, checker: &mut Checker) {
    if !is_ecall_over_sip(attempt, entry) {
        return;
    }
    for (name, word) in [("Accept", CONTROL_TYPE), ("Recv-Info", PACKAGE)]
        .into_iter()
        .filter(|(name, word)| attempt.message().lists(name, word))
    {
        checker.field(entry.message.lists(name, word), entry, name, word);
    }
}

const CONTROL_INTACT: Rule = Rule {
    id: "ecall.control-intact",
    level: Shall,
    clause: CLAUSE,
    meaning: "The PSAP's acknowledgement reaches the vehicle in the same final response, and its request in an INFO, \
              each with the fields that name it.",
    needs: Needs::LiveRun,
    check: Check::Delivery(control_intact),
};

fn control_intact(context: &RuleContext, &Delivery { attempt, leg, entry, .. }: &Delivery, checker: &mut Checker) {
    if !is_ecall_over_sip(attempt, entry) {
        return;
    }
    let receipt = leg.invite.outcome().filter(|sent| Control::of(&sent.message).is_some());
    if let Some((sent, seen)) = receipt.zip(attempt.invite().outcome()) {
        let own = attempt.message().part(MSD_TYPE).and_then(|msd| msd.id()).map(|id| Control::Received(id.to_owned()));
        let holds = seen.message.status() == sent.message.status() && Control::of(&seen.message) == own;
        checker.at(seen, seen.message.body()).require(
            holds,
            format_args!("{} with the MSD's acknowledgement", sent.message.summary()),
            "no such response",
        );
        same_marks(checker, sent, seen, CONTROL_TYPE);
    }
    if let Some(request) = leg.request(Role::Psap, "INFO") {
        let came = attempt
            .call
            .caller
            .requests(Role::Core, "INFO")
            .find(|seen| Control::of(&seen.request.message) == Some(Control::SendData));
        match came {
            Some(seen) => same_marks(checker, request.request, seen.request, CONTROL_TYPE),
            None => context.due(checker, false, request.request, "this request at the vehicle"),
        }
    }
}
