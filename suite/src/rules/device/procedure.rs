//! Whether the handset calls at all, on which registration, and where to.

use crate::analysis::{HandsetCall, Register, State};
use crate::ims::access::Rat;
use crate::rules::Level::Shall;
use crate::rules::{Caveat, Check, Checker, Needs, Rule, RuleContext};
use crate::trace::Role;

pub const RULES: &[Rule] =
    &[CALLS, REGISTERS_FIRST, KEEPS_TO_NORMAL, CALLS_UNREGISTERED, ANONYMOUS_FALLBACK, GIBA, EMERGENCY_PCSCF, ACK_RULE];

const CALLS: Rule = Rule {
    id: "ue.calls",
    level: Shall,
    clause: "TS 24.229 5.1.6.1",
    meaning: "With no CS domain to turn to, a dialled emergency number leads to an INVITE. The clause sets no time, \
              so the handset has the lab's `radio` time.",
    needs: Needs::LiveRun,
    check: Check::Trace(calls),
};

fn calls(context: &RuleContext, checker: &mut Checker) {
    let has_no_choice =
        context.trace.conditions().is_some_and(|conditions| !conditions.cs_available && conditions.domains.is_none());
    let latest = context.trace.diallings().next_back();
    let since = latest.map_or(0, |(event, _)| event.before);
    let must_detect = latest.is_some_and(|(_, number)| context.handset.must_know(context.lab, number));
    if context.handset.calls.iter().any(|call| call.entry.index >= since) {
        checker.mark_applied();
    } else if has_no_choice && must_detect && !has_failed_to_register(context) {
        let limit = context.lab.timers.radio();
        if context.trace.dialled().is_some_and(|dialled| context.watched_until() >= dialled.at + limit) {
            checker.outside_sip(
                false,
                "an INVITE after the dialling",
                format_args!("none in {}", humantime::format_duration(limit)),
            );
        }
    }
}

/// Whether an emergency registration has been refused or left unanswered, which frees a handset from it.
fn has_failed_to_register(context: &RuleContext) -> bool {
    !context.handset.refusals.is_empty() || context.handset.has_unanswered_register
}

fn describe(attempt: &HandsetCall) -> &'static str {
    match attempt.state() {
        State::Unregistered => "a call with no registration",
        State::Emergency => "a call on an emergency registration",
        State::Normal => "a call on a normal registration",
    }
}

/// Judges the registration of the first emergency call after each dialling.
fn follows(context: &RuleContext, checker: &mut Checker, state: State, expected: &str) {
    let is_due = context.handset.due_state == state && !has_failed_to_register(context);
    // A 380 to an undetected call may ask for an emergency registration, and a registration that fails frees a handset.
    let has_failed =
        context.handset.domains().is_some_and(|domains| domains.first_pcscf_dead || domains.bearer_refused);
    if !is_due || has_failed {
        return;
    }
    for (dialling, number) in context.trace.diallings() {
        let is_free = state == State::Normal && !context.handset.must_know(context.lab, number);
        if let Some(first) = context.handset.emergency_calls().find(|call| call.entry.index >= dialling.before)
            && !is_free
        {
            checker.at_start_line(first.entry).require(first.state() == state, expected, describe(first));
        }
    }
}

/// The emergency registrations that were made under this case's conditions.
pub(super) fn own_registers<'a>(context: &'a RuleContext) -> impl Iterator<Item = &'a Register<'a>> {
    context
        .registrations
        .registers
        .iter()
        .filter(|register| register.is_emergency() && register.transaction.request.index >= context.trace.inherited)
}

const CALLS_UNREGISTERED: Rule = Rule {
    id: "ue.calls-unregistered",
    level: Shall,
    clause: "TS 24.229 5.1.6.1, L.2.2.6; TS 23.167 7.3",
    meaning: "With no SIM, or in limited service, a handset calls without registering. In limited service it \
              registers instead where `registers_in_limited_service` is declared.",
    needs: Needs::LiveRun,
    check: Check::Trace(calls_unregistered),
};

fn calls_unregistered(context: &RuleContext, checker: &mut Checker) {
    let conditions = context.trace.conditions();
    follows(context, checker, State::Unregistered, "a call with no registration");
    if context.handset.due_state == State::Unregistered {
        let has_sim = conditions.is_some_and(|conditions| conditions.sim);
        let hint = if has_sim { ", unless `registers_in_limited_service` is declared" } else { "" };
        for register in own_registers(context) {
            checker.message(false, register.transaction.request, format_args!("no emergency registration{hint}"));
        }
    } else if conditions.is_some_and(|conditions| conditions.limited_service) {
        follows(context, checker, State::Emergency, "a call on an emergency registration, as is declared");
    }
}

const ANONYMOUS_FALLBACK: Rule = Rule {
    id: "ue.anonymous-fallback",
    level: Shall,
    clause: "TS 24.229 5.1.6.2; TS 23.167 4.1",
    meaning: "When its emergency registration is refused with the action anonymous-emergencycall, a handset calls \
              without one.",
    needs: Needs::LiveRun,
    check: Check::Trace(anonymous_fallback),
};

fn anonymous_fallback(context: &RuleContext, checker: &mut Checker) {
    let Some(refusal) = context.handset.anonymous_advice.last() else { return };
    let is_granted = context.registrations.granted.iter().any(|r| r.is_emergency() && r.ok.index > refusal.index);
    match context.handset.emergency_calls().find(|attempt| attempt.entry.index > refusal.index) {
        _ if is_granted => {}
        Some(call) => checker.at_start_line(call.entry).require(
            call.registration.is_none(),
            "a call with no registration",
            describe(call),
        ),
        None => context.due_after_radio(checker, false, refusal, "an anonymous call after this refusal"),
    }
}

const GIBA: Rule = Rule {
    id: "ue.giba",
    level: Shall,
    clause: "TS 24.229 5.1.1.2.6, 5.1.1.5.3",
    meaning: "After a 420, a handset with `giba` registers again, with its temporary identity and no Authorization.",
    needs: Needs::LiveRun,
    check: Check::Trace(giba),
};

fn giba(context: &RuleContext, checker: &mut Checker) {
    if !context.lab.declared.giba {
        return;
    }
    let Some(refusal) = context.handset.anonymous_advice.iter().find(|refusal| refusal.message.status() == Some(420))
    else {
        return;
    };
    let again = context
        .registrations
        .registers
        .iter()
        .find(|register| register.is_emergency() && register.transaction.request.index > refusal.index);
    match (again, context.handset.emergency_calls().next()) {
        (Some(again), _) => {
            let (entry, message) = (again.transaction.request, again.message());
            checker.at_start_line(entry).require(message.header("Authorization").is_none(), "no Authorization", "one");
            let is_temporary = message.address("To").is_some_and(|to| context.lab.has_imsi_as_user(to.uri));
            checker.field(is_temporary, entry, "To", "the temporary identity");
        }
        (None, Some(call)) => checker.at_start_line(call.entry).fail("a second REGISTER first", describe(call)),
        (None, None) => context.due_after_radio(checker, false, refusal, "a second REGISTER"),
    }
}

const EMERGENCY_PCSCF: Rule = Rule {
    id: "ue.emergency-pcscf",
    level: Shall,
    clause: "TS 24.229 L.2.2.6",
    meaning: "Emergency registration and anonymous calls go to the P-CSCF that was given for emergencies.",
    needs: Needs::LiveRun,
    check: Check::Trace(emergency_pcscf),
};

fn emergency_pcscf(context: &RuleContext, checker: &mut Checker) {
    if context.handset.domains().is_some_and(|domains| domains.first_pcscf_dead) {
        return;
    }
    let Some(due) = context.lab.listen.emergency_pcscf.as_ref().map(|own| own.socket()) else { return };
    let registers = own_registers(context).map(|register| register.transaction.request);
    let calls = context.handset.emergency_calls().filter(|call| call.state() != State::Normal).map(|call| call.entry);
    for entry in registers.chain(calls) {
        // The protected port is agreed on, and so tells nothing.
        checker.at_start_line(entry).require(
            entry.destination.ip() == due.ip() && (entry.destination.port() == due.port() || entry.spi.is_some()),
            format_args!("this at {due}"),
            format_args!("it at {}", entry.destination),
        );
    }
}

const ACK_RULE: Rule = Rule {
    id: "ue.ack",
    level: Shall,
    clause: "TS 24.229 5.1.6.8.1; RFC 3261 13.2.2.4, 17.1.1.3",
    meaning: "Each final response to an INVITE is acknowledged, a 380 too.",
    needs: Needs::LiveRun,
    check: Check::HandsetCall(ack),
};

fn ack(context: &RuleContext, attempt: &HandsetCall, checker: &mut Checker) {
    if let Some(outcome) = attempt.leg.invite.outcome() {
        // It may come after a new INVITE with the same Call-ID.
        let sequence = outcome.message.cseq().map(|(sequence, _)| sequence);
        let came = context.flow.requests(Role::Ue, "ACK").map(|ack| &ack.request.message).any(|ack| {
            ack.call_id() == outcome.message.call_id() && ack.cseq().map(|(sequence, _)| sequence) == sequence
        });
        context.due(checker, came, outcome, "an ACK");
    }
}

const REGISTERS_FIRST: Rule = Rule {
    id: "ue.registers-first",
    level: Shall,
    clause: "TS 24.229 5.1.6.1; TS 23.167 6.1",
    meaning: "A handset calls on an emergency registration if it is roaming, is not registered, or has emergency \
              bearers.",
    needs: Needs::LiveRun,
    check: Check::Trace(registers_first),
};

fn registers_first(context: &RuleContext, checker: &mut Checker) {
    // The REGISTER may have gone to an address where the lab has no P-CSCF.
    checker.set_caveat(Caveat::LabMayCauseIt);
    follows(context, checker, State::Emergency, "a call on an emergency registration");
}

const KEEPS_TO_NORMAL: Rule = Rule {
    id: "ue.keeps-to-normal",
    level: Shall,
    clause: "TS 24.229 5.1.6.1",
    meaning: "At home and registered, on an access with no emergency bearers, a handset calls on its normal \
              registration.",
    needs: Needs::LiveRun,
    check: Check::Trace(keeps_to_normal),
};

fn keeps_to_normal(context: &RuleContext, checker: &mut Checker) {
    let is_on_wlan =
        |call: &HandsetCall| call.facts.access_of_ue().is_some_and(|own| Rat::of(own.kind) == Some(Rat::Wlan));
    let has_registered_on_wlan = context
        .handset
        .emergency_calls()
        .next()
        .is_some_and(|call| call.state() == State::Emergency && is_on_wlan(call));
    if context.handset.due_state == State::Normal && has_registered_on_wlan && !context.lab.radio.plain_wlan {
        return checker.pass_over(
            "the handset registered for emergency on WLAN, which is right through an ePDG; see `plain_wlan` under [radio]",
        );
    }
    follows(context, checker, State::Normal, "a call on the normal registration");
}
