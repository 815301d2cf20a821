//! An eCall's data on its way through the core (RFC 8147 clause 6).

use super::attempt::Delivery;
use crate::ims::ecall::{self, CONTROL_TYPE, Control, MSD_TYPE, PACKAGE};
use crate::rules::Level::Shall;
use crate::rules::evidence::telephone;
use crate::rules::{Evidence, Judge, Rule};
use crate::trace::{Entry, Party};

const CLAUSE: &str = "RFC 8147 6; TS 23.167 7.7";

pub const RULES: &[Rule] = &[
    Rule {
        id: "ecall.msd-intact",
        level: Shall,
        clause: CLAUSE,
        meaning: "The MSD of an INVITE or an INFO reaches the PSAP byte for byte, and Call-Info still names it.",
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
        meaning: "The PSAP's acknowledgement reaches the vehicle in the same final response, and its request in an INFO.",
        check: control_intact,
    },
];

/// The eCalls to a PSAP that speaks SIP. Towards the PSTN the MSD travels in the voice.
fn ecalls<'a>(evidence: &'a Evidence) -> impl Iterator<Item = Delivery<'a>> {
    evidence
        .deliveries()
        .filter(|d| d.attempt.message().part(MSD_TYPE).is_some() && telephone(d.entry.message.uri()).is_none())
}

fn same_msd(judge: &mut Judge, sent: &Entry, seen: &Entry) {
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
    judge.field(ecall::is_announced(&seen.message, &part), seen, "Call-Info", "the MSD's cid and purpose");
}

fn msd_intact(evidence: &Evidence, judge: &mut Judge) {
    for Delivery { attempt, leg, entry } in ecalls(evidence) {
        same_msd(judge, attempt.invite().request, entry);
        if let Some(update) = attempt.call.caller.request(Party::Ue, "INFO") {
            match leg.request(Party::Core, "INFO") {
                Some(seen) => same_msd(judge, update.request, seen.request),
                None => evidence.due(judge, false, update.request, "this INFO at the PSAP"),
            }
        }
    }
}

fn offer_intact(evidence: &Evidence, judge: &mut Judge) {
    for Delivery { attempt, entry, .. } in ecalls(evidence) {
        for (name, word) in [("Accept", CONTROL_TYPE), ("Recv-Info", PACKAGE)]
            .into_iter()
            .filter(|(name, word)| attempt.message().lists(name, word))
        {
            judge.field(entry.message.lists(name, word), entry, name, word);
        }
    }
}

fn control_intact(evidence: &Evidence, judge: &mut Judge) {
    for Delivery { attempt, leg, .. } in ecalls(evidence) {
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
        }
        if let Some(request) = leg.request(Party::Psap, "INFO") {
            let came = attempt
                .call
                .caller
                .requests(Party::Core, "INFO")
                .any(|seen| Control::of(&seen.request.message) == Some(Control::SendData));
            evidence.due(judge, came, request.request, "this request at the vehicle");
        }
    }
}
