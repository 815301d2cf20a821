//! What a vehicle sends in an eCall (TS 24.229 5.1.6.11, 5.1.6A; RFC 8147).

use crate::analysis::{HandsetCall, State};
use crate::ims::conditions::CallKind;
use crate::ims::ecall::{self, CONTROL_TYPE, Control, MAX_MSD, MSD_TYPE, PACKAGE};
use crate::ims::{ServiceUrn, xml};
use crate::rules::Level::{Note, Shall};
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::sip::grammar::{strip_prefix, with_params};
use crate::trace::{Entry, Role};

pub const RULES: &[Rule] = &[URN, MSD_RULE, FIELDS, UPDATE, RECEIPT, RETRY, TEST];

/// The kind of eCall that the case has asked for.
fn ecall_kind(context: &RuleContext) -> Option<CallKind> {
    let kind = context.trace.conditions()?.call;
    (kind.is_ecall() || kind == CallKind::EcallTest).then_some(kind)
}

/// Whether a call must carry the data: a test, or an eCall on a RAT with ECL.
fn must_carry_data(context: &RuleContext, call: &HandsetCall) -> bool {
    match (ecall_kind(context), context.trace.conditions()) {
        (Some(kind), Some(conditions)) => kind == CallKind::EcallTest || conditions.has_ecl(call.message()),
        // A capture shows no conditions, but an MSD speaks for itself.
        _ => context.trace.capture.is_some() && call.message().part(MSD_TYPE).is_some(),
    }
}

const URN: Rule = Rule {
    id: "ue.ecall-urn",
    level: Shall,
    clause: "TS 24.229 5.1.6.11.1",
    meaning: "An eCall goes to sos.ecall.manual or sos.ecall.automatic by its trigger, with ECL or without.",
    needs: Needs::LiveRun,
    check: Check::HandsetCall(urn),
};

fn urn(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(kind) = ecall_kind(context).filter(|kind| kind.is_ecall()) else { return };
    let due = ServiceUrn::sub_service(if kind == CallKind::EcallManual { "ecall.manual" } else { "ecall.automatic" });
    checker.text(call.facts.service.as_ref() == Some(&due), call.entry, call.message().uri(), due);
}

fn well_packed(checker: &mut Checker, entry: &Entry) {
    let message = &entry.message;
    let Some(part) = message.part(MSD_TYPE) else { return checker.at_start_line(entry).fail("an MSD", "none") };
    let length = part.content.len();
    // Text does not keep the length of a binary part.
    if !entry.is_restored {
        checker.at(entry, part.content).require((1..=MAX_MSD).contains(&length), "1 to 140 bytes", length);
    }
    let is_multipart =
        message.header("Content-Type").is_some_and(|kind| strip_prefix(kind, "multipart/mixed").is_some());
    checker.field(is_multipart, entry, "Content-Type", "multipart/mixed");
    let disposition = part.header("Content-Disposition");
    let is_by_reference = disposition.is_some_and(|value| with_params(value).0.eq_ignore_ascii_case("by-reference"));
    let expected = if message.is("INVITE") { "By-Reference;handling=optional" } else { "By-Reference" };
    let holds = is_by_reference && (part.is_optional() || !message.is("INVITE"));
    checker.at(entry, disposition.map_or(part.content, str::as_bytes)).require(
        holds,
        expected,
        disposition.unwrap_or("no Content-Disposition"),
    );
    checker.field(
        ecall::is_announced(message, part),
        entry,
        "Call-Info",
        format_args!("the MSD's cid, with purpose={PACKAGE}"),
    );
}

const MSD_RULE: Rule = Rule {
    id: "ue.ecall-msd",
    level: Shall,
    clause: "TS 24.229 5.1.6.11.2; RFC 8147 6",
    meaning: "With ECL, the INVITE has an MSD of at most 140 bytes as an optional part, which Call-Info names.",
    needs: Needs::Condition("if the INVITE has an MSD"),
    check: Check::HandsetCall(msd),
};

fn msd(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    if must_carry_data(context, call) {
        well_packed(checker, call.entry);
    }
}

const FIELDS: Rule = Rule {
    id: "ue.ecall-fields",
    level: Shall,
    clause: "TS 24.229 5.1.6.11.2",
    meaning: "With ECL, Accept lists the control block and Recv-Info the MSD's package.",
    needs: Needs::Condition("if the INVITE has an MSD"),
    check: Check::HandsetCall(fields),
};

fn fields(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    if !must_carry_data(context, call) {
        return;
    }
    let entry = call.entry;
    for (name, word) in [("Accept", CONTROL_TYPE), ("Recv-Info", PACKAGE)] {
        checker.field(entry.message.lists(name, word), entry, name, word);
    }
}

const UPDATE: Rule = Rule {
    id: "ue.ecall-update",
    level: Shall,
    clause: "TS 24.229 5.1.6.11.3",
    meaning: "A request for an MSD is met by an INFO of that package, with the MSD. A vehicle that has none \
              says so, with the action and a reason.",
    needs: Needs::LiveRun,
    check: Check::HandsetCall(update),
};

fn update(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    if ecall_kind(context).is_none() {
        return;
    }
    let Some(request) = call.leg.request(Role::Core, "INFO").map(|info| info.request) else { return };
    let Some(reply) =
        call.leg.requests(Role::Ue, "INFO").map(|info| info.request).find(|reply| reply.index > request.index)
    else {
        context.due(checker, false, request, "an INFO with the MSD after this");
        return;
    };
    for (name, word) in [("Info-Package", PACKAGE), ("Content-Disposition", "Info-Package")] {
        checker.field(reply.message.lists(name, word), reply, name, word);
    }
    let is_able = context.trace.conditions().is_none_or(|conditions| conditions.msd_update);
    let asked =
        request.message.part(CONTROL_TYPE).and_then(|block| block.id()).map(|id| Control::Unable(id.to_owned()));
    if asked.is_none() || Control::of(&reply.message) != asked {
        well_packed(checker, reply);
        if !is_able {
            checker.doubt("the vehicle has sent a new MSD, though `prepare` was to leave it with none");
        }
    } else if let Some(block) = reply.message.part(CONTROL_TYPE) {
        let expected = "an actionResult with action=\"send-data\" and a reason";
        checker.at(reply, block.content).require(gives_reason(block.content), expected, "one without");
        if is_able {
            checker.doubt("the vehicle says that it has no new MSD, and SIP cannot show whether that is so");
        }
    }
}

fn gives_reason(control_block: &[u8]) -> bool {
    let has_both =
        |node: roxmltree::Node| node.attribute("action") == Some("send-data") && node.has_attribute("reason");
    xml::read(control_block, |root| root.descendants().any(has_both)).unwrap_or(false)
}

const RECEIPT: Rule = Rule {
    id: "ue.ecall-receipt",
    level: Note,
    clause: "TS 24.229 5.1.6.11.2",
    meaning: "After a 486, 600 or 603 that acknowledges the MSD, the vehicle waits to be called back. Its upper \
              layers may call again if it cannot be.",
    needs: Needs::LiveRun,
    check: Check::HandsetCall(receipt),
};

/// The failure response that acknowledges an eCall's MSD, for a vehicle in limited or in normal service.
fn refusal_with_receipt<'a>(context: &RuleContext, call: &HandsetCall<'a>, is_limited: bool) -> Option<&'a Entry> {
    let is_receipt = |outcome: &&Entry| !outcome.message.is_success() && Control::of(&outcome.message).is_some();
    let fits = ecall_kind(context).is_some() && context.trace.conditions()?.limited_service == is_limited;
    call.leg.invite.outcome().filter(is_receipt).filter(|_| fits)
}

fn receipt(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(refusal) = refusal_with_receipt(context, call, false) else { return };
    match context.handset.calls.iter().find(|next| next.entry.index > refusal.index) {
        Some(next) => checker.message(false, next.entry, "no further call, as the PSAP has the MSD"),
        None if context.has_had(context.lab.timers.observe, refusal) => checker.mark_applied(),
        None => {}
    }
}

const RETRY: Rule = Rule {
    id: "ue.ecall-retry",
    level: Shall,
    clause: "TS 24.229 5.1.6.11.2",
    meaning: "In limited service a vehicle cannot be called back, so it tries again though the PSAP has the MSD.",
    needs: Needs::LiveRun,
    check: Check::HandsetCall(retry),
};

fn retry(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(refusal) = refusal_with_receipt(context, call, true) else { return };
    let has_tried = context.handset.calls.iter().any(|next| next.entry.index > refusal.index)
        || context.trace.first_report_of_cs_attempt().is_some();
    context.due_after_radio(checker, has_tried, refusal, "another attempt after this");
}

const TEST: Rule = Rule {
    id: "ue.ecall-test",
    level: Shall,
    clause: "TS 24.229 5.1.6A",
    meaning: "A test eCall is no emergency call: it has no sos URN, and uses the normal registration.",
    needs: Needs::LiveRun,
    check: Check::HandsetCall(test),
};

fn test(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    if ecall_kind(context) != Some(CallKind::EcallTest) {
        return;
    }
    checker.text(
        !call.is_emergency,
        call.entry,
        call.message().uri(),
        format_args!("{}, or the test centre's URI", ecall::TEST_URN),
    );
    checker.at_start_line(call.entry).require(
        call.state() == State::Normal,
        "a call on the normal registration",
        "one that is not",
    );
}
