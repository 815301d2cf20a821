//! An eCall's data on its way through the core (RFC 8147 clause 6).

use super::attempt::Delivery;
use crate::ims::ecall::{self, CONTROL_TYPE, Control, MSD_TYPE, PACKAGE};
use crate::rules::Level::Shall;
use crate::rules::context::telephone;
use crate::rules::{Checker, Rule, RuleContext};
use crate::trace::{Entry, Party};

const CLAUSE: &str = "RFC 8147 6; TS 23.167 7.7";

pub const RULES: &[Rule] = &[
    Rule {
        id: "ecall.msd-intact",
        level: Shall,
        clause: CLAUSE,
        meaning: "The MSD of an INVITE or an INFO reaches the PSAP byte for byte, with the fields that name it.",
        check: msd_intact,
    },
    Rule {
        id: "ecall.offer-intact",
        level: Shall,
        clause: CLAUSE,
        meaning: "The PSAP learns from Accept and Recv-Info that the vehicle takes control blocks and INFO.",
        check: offer_intact,
    },
    Rule {
        id: "ecall.control-intact",
        level: Shall,
        clause: CLAUSE,
        meaning: "The PSAP's acknowledgement reaches the vehicle in the same final response, and its request in an INFO, \
                  each with the fields that name it.",
        check: control_intact,
    },
];

/// The eCalls to a PSAP that speaks SIP. Towards the PSTN the MSD travels in the voice.
fn ecalls<'a>(context: &'a RuleContext) -> impl Iterator<Item = Delivery<'a>> {
    context
        .deliveries()
        .filter(|d| d.attempt.message().part(MSD_TYPE).is_some() && telephone(d.entry.message.uri()).is_none())
}

/// The fields without which the other end does not find the part of this type, or takes no INFO.
fn same_marks(judge: &mut Checker, sent: &Entry, seen: &Entry, media_type: &str) {
    let is_announced =
        |entry: &Entry| entry.message.part(media_type).map(|own| ecall::is_announced(&entry.message, &own));
    if let (Some(true), Some(holds)) = (is_announced(sent), is_announced(seen)) {
        judge.field(holds, seen, "Call-Info", "the part's cid and purpose");
    }
    let marks: &[_] = match sent.message.is("INFO") {
        true => &[("Info-Package", PACKAGE), ("Content-Disposition", "Info-Package")],
        false if sent.message.is_success() => &[("Recv-Info", PACKAGE)],
        false => &[],
    };
    for (name, word) in marks.iter().filter(|(name, word)| sent.message.lists(name, word)) {
        judge.field(seen.message.lists(name, word), seen, name, word);
    }
}

fn same_msd(judge: &mut Checker, sent: &Entry, seen: &Entry) {
    let Some(due) = sent.message.part(MSD_TYPE).map(|part| part.content) else { return };
    let expected = format_args!("the {} bytes {}", due.len(), hex::encode(due));
    let Some(part) = seen.message.part(MSD_TYPE) else { return judge.that(false, seen, "", expected, "no MSD") };
    judge.that(
        part.content == due,
        seen,
        part.content,
        expected,
        format_args!("the {} bytes {}", part.content.len(), hex::encode(part.content)),
    );
    same_marks(judge, sent, seen, MSD_TYPE);
}

fn msd_intact(context: &RuleContext, judge: &mut Checker) {
    for Delivery { attempt, leg, entry } in ecalls(context) {
        same_msd(judge, attempt.invite().request, entry);
        let has_msd = |entry: &&Entry| entry.message.part(MSD_TYPE).is_some();
        let content = |entry: &Entry| entry.message.part(MSD_TYPE).map(|part| part.content.to_vec());
        for sent in attempt.call.caller.requests(Party::Ue, "INFO").map(|info| info.request).filter(has_msd) {
            let later = || leg.requests(Party::Core, "INFO").map(|info| info.request).filter(|e| e.index > sent.index);
            match later().find(|seen| content(seen) == content(sent)).or_else(|| later().find(has_msd)) {
                Some(seen) => same_msd(judge, sent, seen),
                None => context.due(judge, false, sent, "this MSD at the PSAP"),
            }
        }
    }
}

fn offer_intact(context: &RuleContext, judge: &mut Checker) {
    for Delivery { attempt, entry, .. } in ecalls(context) {
        for (name, word) in [("Accept", CONTROL_TYPE), ("Recv-Info", PACKAGE)]
            .into_iter()
            .filter(|(name, word)| attempt.message().lists(name, word))
        {
            judge.field(entry.message.lists(name, word), entry, name, word);
        }
    }
}

fn control_intact(context: &RuleContext, judge: &mut Checker) {
    for Delivery { attempt, leg, .. } in ecalls(context) {
        let receipt = leg.invite.outcome().filter(|sent| Control::of(&sent.message).is_some());
        if let Some((sent, seen)) = receipt.zip(attempt.invite().outcome()) {
            let own =
                attempt.message().part(MSD_TYPE).and_then(|msd| msd.id()).map(|id| Control::Received(id.to_owned()));
            let holds = seen.message.status() == sent.message.status() && Control::of(&seen.message) == own;
            judge.that(
                holds,
                seen,
                seen.message.body(),
                format_args!("{} with the MSD's acknowledgement", sent.message.summary()),
                "no such response",
            );
            same_marks(judge, sent, seen, CONTROL_TYPE);
        }
        if let Some(request) = leg.request(Party::Psap, "INFO") {
            let came = attempt
                .call
                .caller
                .requests(Party::Core, "INFO")
                .find(|seen| Control::of(&seen.request.message) == Some(Control::SendData));
            match came {
                Some(seen) => same_marks(judge, request.request, seen.request, CONTROL_TYPE),
                None => context.due(judge, false, request.request, "this request at the vehicle"),
            }
        }
    }
}
