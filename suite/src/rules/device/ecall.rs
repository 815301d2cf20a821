//! What a vehicle sends in an eCall (TS 24.229 5.1.6.11, 5.1.6A; RFC 8147).

use super::attempt::Attempt;
use crate::ims::ServiceUrn;
use crate::ims::conditions::CallKind;
use crate::ims::ecall::{self, CONTROL_TYPE, Control, MAX_MSD, MSD_TYPE, PACKAGE};
use crate::rules::Level::{Note, Shall};
use crate::rules::context::State;
use crate::rules::{Checker, Rule, RuleContext};
use crate::sip::grammar::{strip_prefix, with_params};
use crate::trace::{Entry, Party};

pub const RULES: &[Rule] = &[
    Rule {
        id: "ue.ecall-urn",
        level: Shall,
        clause: "TS 24.229 5.1.6.11.1",
        meaning: "An eCall goes to sos.ecall.manual or sos.ecall.automatic by its trigger, with ECL or without.",
        check: urn,
    },
    Rule {
        id: "ue.ecall-msd",
        level: Shall,
        clause: "TS 24.229 5.1.6.11.2; RFC 8147 6",
        meaning: "With ECL, the INVITE has an MSD of at most 140 bytes as an optional part, which Call-Info names.",
        check: msd,
    },
    Rule {
        id: "ue.ecall-fields",
        level: Shall,
        clause: "TS 24.229 5.1.6.11.2",
        meaning: "With ECL, Accept lists the control block and Recv-Info the MSD's package.",
        check: fields,
    },
    Rule {
        id: "ue.ecall-update",
        level: Shall,
        clause: "TS 24.229 5.1.6.11.3",
        meaning: "A request for an MSD is met by an INFO of that package, with the MSD or with word that there is none.",
        check: update,
    },
    Rule {
        id: "ue.ecall-receipt",
        level: Note,
        clause: "TS 24.229 5.1.6.11.2",
        meaning: "After a 486, 600 or 603 that acknowledges the MSD, the vehicle waits to be called back. Its upper \
                  layers may call again if it cannot be.",
        check: receipt,
    },
    Rule {
        id: "ue.ecall-test",
        level: Shall,
        clause: "TS 24.229 5.1.6A",
        meaning: "A test eCall is no emergency call: it has no sos URN, and uses the normal registration.",
        check: test,
    },
];

fn calls<'a>(context: &'a RuleContext) -> impl Iterator<Item = (Attempt<'a>, CallKind)> {
    let kind = context
        .conditions()
        .map(|conditions| conditions.call)
        .filter(|kind| kind.is_ecall() || *kind == CallKind::EcallTest);
    context.handset_attempts().filter_map(move |call| Some((call, kind?)))
}

/// The calls that must carry the data: a test, or one on a RAT with ECL.
fn with_data<'a>(context: &'a RuleContext) -> impl Iterator<Item = &'a Entry> {
    let has_ecl = |call: &Attempt| context.conditions().is_some_and(|conditions| conditions.has_ecl(call.message()));
    let due =
        calls(context).filter(move |(call, kind)| *kind == CallKind::EcallTest || has_ecl(call)).map(|(call, _)| call);
    // A capture shows no conditions, but an MSD speaks for itself.
    let shown = context.trace.observed.iter().flat_map(|_| context.handset_attempts());
    due.chain(shown.filter(|call| call.message().part(MSD_TYPE).is_some())).map(|call| call.entry)
}

fn urn(context: &RuleContext, judge: &mut Checker) {
    for (call, kind) in calls(context).filter(|(_, kind)| kind.is_ecall()) {
        let due =
            ServiceUrn::sub_service(if kind == CallKind::EcallManual { "ecall.manual" } else { "ecall.automatic" });
        judge.text(
            ServiceUrn::emergency(call.message().uri()).as_ref() == Some(&due),
            call.entry,
            call.message().uri(),
            due,
        );
    }
}

fn well_packed(judge: &mut Checker, entry: &Entry) {
    let message = &entry.message;
    let Some(part) = message.part(MSD_TYPE) else { return judge.that(false, entry, "", "an MSD", "none") };
    let length = part.content.len();
    judge.that((1..=MAX_MSD).contains(&length), entry, part.content, "1 to 140 bytes", length);
    let is_multipart =
        message.header("Content-Type").is_some_and(|kind| strip_prefix(kind, "multipart/mixed").is_some());
    judge.field(is_multipart, entry, "Content-Type", "multipart/mixed");
    let disposition = part.header("Content-Disposition");
    let is_by_reference = disposition.is_some_and(|value| with_params(value).0.eq_ignore_ascii_case("by-reference"));
    let expected = if message.is("INVITE") { "By-Reference;handling=optional" } else { "By-Reference" };
    let holds = is_by_reference && (part.is_optional() || !message.is("INVITE"));
    judge.that(
        holds,
        entry,
        disposition.map_or(part.content, str::as_bytes),
        expected,
        disposition.unwrap_or("no Content-Disposition"),
    );
    judge.field(
        ecall::is_announced(message, &part),
        entry,
        "Call-Info",
        format_args!("the MSD's cid, with purpose={PACKAGE}"),
    );
}

fn msd(context: &RuleContext, judge: &mut Checker) {
    with_data(context).for_each(|entry| well_packed(judge, entry));
}

fn fields(context: &RuleContext, judge: &mut Checker) {
    for entry in with_data(context) {
        for (name, word) in [("Accept", CONTROL_TYPE), ("Recv-Info", PACKAGE)] {
            judge.field(entry.message.lists(name, word), entry, name, word);
        }
    }
}

fn update(context: &RuleContext, judge: &mut Checker) {
    for (call, _) in calls(context) {
        let Some(request) = call.leg.request(Party::Core, "INFO").map(|info| info.request) else { continue };
        let Some(reply) =
            call.leg.requests(Party::Ue, "INFO").map(|info| info.request).find(|reply| reply.index > request.index)
        else {
            context.due(judge, false, request, "an INFO with the MSD after this");
            continue;
        };
        for (name, word) in [("Info-Package", PACKAGE), ("Content-Disposition", "Info-Package")] {
            judge.field(reply.message.lists(name, word), reply, name, word);
        }
        let asked =
            request.message.part(CONTROL_TYPE).and_then(|block| block.id()).map(|id| Control::Unable(id.to_owned()));
        if asked.is_none() || Control::of(&reply.message) != asked {
            well_packed(judge, reply);
        }
    }
}

fn receipt(context: &RuleContext, judge: &mut Checker) {
    for (call, _) in calls(context) {
        let is_receipt = |outcome: &&Entry| !outcome.message.is_success() && Control::of(&outcome.message).is_some();
        let Some(refusal) = call.leg.invite.outcome().filter(is_receipt) else { continue };
        match context.handset_attempts().find(|next| next.entry.index > refusal.index) {
            Some(next) => judge.message(false, next.entry, "no further call, as the PSAP has the MSD"),
            None if context.has_had(context.lab.timers.observe, refusal) => judge.mark_applied(),
            None => {}
        }
    }
}

fn test(context: &RuleContext, judge: &mut Checker) {
    for (call, _) in calls(context).filter(|(_, kind)| *kind == CallKind::EcallTest) {
        judge.text(
            !call.is_emergency,
            call.entry,
            call.message().uri(),
            format_args!("{}, or the test centre's URI", ecall::TEST_URN),
        );
        judge.that(
            call.state() == State::Normal,
            call.entry,
            "",
            "a call on the normal registration",
            "one that is not",
        );
    }
}
