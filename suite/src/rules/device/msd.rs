//! What the MSD of an eCall says (TS 24.229 5.1.6.11, 5.1.6A; EN 15722).

use crate::analysis::HandsetCall;
use crate::ims::ServiceUrn;
use crate::ims::conditions::CallKind;
use crate::ims::ecall::MSD_TYPE;
use crate::ims::msd::{MsdError, MsdValues, Trigger};
use crate::rules::Level::{Note, Shall, Should};
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::trace::{Entry, Role};

pub const RULES: &[Rule] = &[DECODES, TRIGGER];

/// The MSD of the INVITE and of each INFO, with its message. A log or a paste does not keep binary parts as they were.
fn sent<'a>(call: &'a HandsetCall) -> impl Iterator<Item = (&'a Entry, &'a [u8])> {
    let updates = call.leg.requests(Role::Ue, "INFO").map(|info| info.request);
    let entries = [call.entry].into_iter().chain(updates).filter(|entry| !entry.is_restored);
    entries.filter_map(|entry| Some((entry, entry.message.part(MSD_TYPE)?.content)))
}

const DECODES: Rule = Rule {
    id: "ue.msd-decodes",
    level: Shall,
    clause: "TS 24.229 5.1.6.11.2, 5.1.6.11.3",
    meaning: "The MSD of an INVITE or an INFO is encoded as EN 15722 says, with values that it allows. The withdrawn \
              version 1 is a warning, and a version after 3 is a note.",
    needs: Needs::Nothing,
    check: Check::HandsetCall(decodes),
};

fn decodes(_: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    for (entry, bytes) in sent(call) {
        match MsdValues::decode(bytes) {
            Ok(values) => {
                checker.mark_applied();
                for invalid in values.invalid_values() {
                    checker.at(entry, bytes).fail(invalid.expected, invalid.actual);
                }
            }
            Err(error) => {
                // TS 24.229 names no version, and an MSD that imsos does not read may be sound by its own edition.
                let level = match error {
                    MsdError::Withdrawn => Should,
                    MsdError::Later(_) => Note,
                    _ => Shall,
                };
                checker.at_level(level, |checker| checker.at(entry, bytes).fail("an MSD of version 2 or 3", error));
            }
        }
    }
}

const TRIGGER: Rule = Rule {
    id: "ue.msd-trigger",
    level: Shall,
    clause: "TS 24.229 5.1.6.11.1, 5.1.6.11.2, 5.1.6A",
    meaning: "The MSD says manual or automatic as the URN does. Its test bit is set in a test eCall, and clear in an \
              emergency call.",
    needs: Needs::Nothing,
    check: Check::HandsetCall(trigger),
};

/// What automaticActivation must be. Only the two URNs of a real eCall say.
fn due_automatic(call: &HandsetCall) -> Option<bool> {
    match call.facts.service.as_ref().map(ServiceUrn::labels) {
        Some("sos.ecall.automatic") => Some(true),
        Some("sos.ecall.manual") => Some(false),
        _ => None,
    }
}

/// What testCall must be. A test eCall may go to any URI of a test centre, and then only the case says what it is.
fn due_test(context: &RuleContext, call: &HandsetCall) -> Option<bool> {
    if call.facts.service.is_some() {
        return Some(false);
    }
    let is_test_case = context.trace.conditions().is_some_and(|conditions| conditions.call == CallKind::EcallTest);
    (is_test_case || Trigger::for_uri(call.message().uri()).is_test).then_some(true)
}

fn trigger(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    for (entry, bytes) in sent(call) {
        let trigger = match MsdValues::decode(bytes) {
            Ok(values) => values.trigger,
            Err(error @ (MsdError::Withdrawn | MsdError::Later(_))) => {
                checker.doubt(format_args!("the trigger is not judged: the MSD has {error}"));
                continue;
            }
            // `ue.msd-decodes` reports it.
            Err(_) => continue,
        };
        let bits = [
            ("automaticActivation", due_automatic(call), trigger.is_automatic),
            ("testCall", due_test(context, call), trigger.is_test),
        ];
        for (name, due, actual) in bits {
            if let Some(due) = due {
                checker.at(entry, bytes).require(
                    actual == due,
                    format_args!("{name} {due} in this call to {}", call.message().uri()),
                    format_args!("{name} {actual}"),
                );
            }
        }
    }
}
