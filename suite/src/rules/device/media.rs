//! Whether a handset's voice and real-time text arrive.

use crate::analysis::HandsetCall;
use crate::rules::Level::Shall;
use crate::rules::{Caveat, Check, Checker, Needs, Rule, RuleContext};
use crate::trace::{EventKind, Listened};

pub const RULES: &[Rule] = &[VOICE, TEXT];

const VOICE: Rule = Rule {
    id: "ue.voice",
    level: Shall,
    clause: "TS 23.167 4.1; RFC 3264 7",
    meaning: "The handset's RTP comes to the address in the answer. What is in it is not decoded.",
    needs: Needs::LiveRun,
    check: Check::HandsetEmergencyCall(voice),
};

fn voice(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    for event in &context.trace.events {
        let EventKind::Listened(listened) = &event.what else { continue };
        let Some(answer) = call.leg.invite.success().filter(|_| listened.call_id == call.message().call_id()) else {
            continue;
        };
        match &listened.doubt {
            Some(doubt) => checker.doubt(doubt),
            None => checker.at_start_line(answer).require(
                listened.packets >= Listened::ENOUGH,
                "the handset's voice in RTP after this",
                format_args!("{} packets", listened.packets),
            ),
        }
    }
}

const TEXT: Rule = Rule {
    id: "ue.text",
    level: Shall,
    clause: "TS 23.167 4.1; RFC 4103 3",
    meaning: "What is typed at the handset comes as T.140 to the address in the answer.",
    needs: Needs::LiveRun,
    check: Check::Trace(text),
};

fn text(context: &RuleContext, checker: &mut Checker) {
    checker.set_caveat(Caveat::LossMayCauseIt);
    for event in &context.trace.events {
        if let EventKind::Keyed(keyed) = &event.what {
            let (expected, actual) = (format!("the text {:?}", keyed.sent), format!("{:?}", keyed.received));
            checker.outside_sip(keyed.is_within(), expected, actual);
        }
    }
}
