//! Whether the handset calls at all, on which registration, and where to.

use super::attempt::Attempt;
use crate::rules::Level::Shall;
use crate::rules::context::{Register, State};
use crate::rules::{Checker, Rule, RuleContext};
use crate::trace::Party;

pub const RULES: &[Rule] = &[
    Rule {
        id: "ue.calls",
        level: Shall,
        clause: "TS 24.229 5.1.6.1",
        meaning: "With no CS domain to turn to, a dialled emergency number leads to an INVITE.",
        check: calls,
    },
    Rule {
        id: "ue.registers-first",
        level: Shall,
        clause: "TS 24.229 5.1.6.1; TS 23.167 6.1",
        meaning: "A handset calls on an emergency registration if it is roaming, is not registered, or has emergency \
                  bearers.",
        check: |context, judge| follows(context, judge, State::Emergency, "a call on an emergency registration"),
    },
    Rule {
        id: "ue.keeps-to-normal",
        level: Shall,
        clause: "TS 24.229 5.1.6.1",
        meaning: "At home and registered, on an access with no emergency bearers, a handset calls on its normal \
                  registration.",
        check: |context, judge| follows(context, judge, State::Normal, "a call on the normal registration"),
    },
    Rule {
        id: "ue.calls-unregistered",
        level: Shall,
        clause: "TS 24.229 5.1.6.1, L.2.2.6; TS 23.167 7.3",
        meaning: "With no SIM, or in limited service, a handset calls without registering.",
        check: calls_unregistered,
    },
    Rule {
        id: "ue.anonymous-fallback",
        level: Shall,
        clause: "TS 24.229 5.1.6.2; TS 23.167 4.1",
        meaning: "When its emergency registration is refused with the action anonymous-emergencycall, a handset calls \
                  without one.",
        check: anonymous_fallback,
    },
    Rule {
        id: "ue.giba",
        level: Shall,
        clause: "TS 24.229 5.1.1.2.6, 5.1.1.5.3",
        meaning: "After a 420, a handset with `giba` registers again, with its temporary identity and no Authorization.",
        check: giba,
    },
    Rule {
        id: "ue.emergency-pcscf",
        level: Shall,
        clause: "TS 24.229 L.2.2.6",
        meaning: "Emergency registration and anonymous calls go to the P-CSCF that was given for emergencies.",
        check: emergency_pcscf,
    },
    Rule {
        id: "ue.ack",
        level: Shall,
        clause: "TS 24.229 5.1.6.8.1; RFC 3261 13.2.2.4, 17.1.1.3",
        meaning: "Each final response to an INVITE is acknowledged, a 380 too.",
        check: ack,
    },
];

fn calls(context: &RuleContext, judge: &mut Checker) {
    let has_no_choice =
        context.conditions().is_some_and(|conditions| !conditions.cs_available && conditions.domains.is_none());
    if context.handset_attempts().next().is_some() {
        judge.mark_applied();
    } else if has_no_choice && context.is_detectable() && context.refused_registers().next().is_none() {
        let wait = context.lab.timers.wait;
        if context.trace.dialled().is_some_and(|dialled| context.trace.end >= dialled.at + wait) {
            judge.outside_sip(
                false,
                "an INVITE after the dialling",
                format_args!("none in {}", humantime::format_duration(wait)),
            );
        }
    }
}

fn describe(attempt: &Attempt) -> &'static str {
    match attempt.state() {
        State::Unregistered => "a call with no registration",
        State::Emergency => "a call on an emergency registration",
        State::Normal => "a call on a normal registration",
    }
}

fn follows(context: &RuleContext, judge: &mut Checker, state: State, expected: &str) {
    let is_due = context.due_state() == state && context.refused_registers().next().is_none();
    // A 380 to an undetected call may ask for an emergency registration, and a registration that fails frees a handset.
    let has_failed = context.domains().is_some_and(|domains| domains.first_pcscf_dead || domains.bearer_refused);
    let is_free = has_failed || (state == State::Normal && !context.is_detectable());
    if let Some(first) = context.emergency_calls().next().filter(|_| is_due && !is_free) {
        judge.that(first.state() == state, first.entry, "", expected, describe(&first));
    }
}

/// The emergency registrations that were made under this case's conditions.
fn own_registers<'a>(context: &'a RuleContext) -> impl Iterator<Item = Register<'a>> {
    context
        .registers()
        .filter(|register| register.is_emergency() && register.transaction.request.index >= context.trace.inherited)
}

fn calls_unregistered(context: &RuleContext, judge: &mut Checker) {
    follows(context, judge, State::Unregistered, "a call with no registration");
    for register in own_registers(context).filter(|_| context.due_state() == State::Unregistered) {
        judge.message(false, register.transaction.request, "no emergency registration");
    }
}

fn anonymous_fallback(context: &RuleContext, judge: &mut Checker) {
    let Some((_, refusal)) = context.refused_registers().last() else { return };
    let is_granted = context.registrations().any(|r| r.is_emergency() && r.ok.index > refusal.index);
    match context.emergency_calls().find(|attempt| attempt.entry.index > refusal.index) {
        _ if is_granted => {}
        Some(call) => {
            judge.that(call.registration.is_none(), call.entry, "", "a call with no registration", describe(&call))
        }
        None => context.due(judge, false, refusal, "an anonymous call after this refusal"),
    }
}

fn giba(context: &RuleContext, judge: &mut Checker) {
    let is_420 = |(register, _): &(Register, _)| register.transaction.status() == Some(420);
    let Some((_, refusal)) = context.refused_registers().find(is_420).filter(|_| context.lab.declared.giba) else {
        return;
    };
    let again = context
        .registers()
        .find(|register| register.is_emergency() && register.transaction.request.index > refusal.index);
    match (again, context.emergency_calls().next()) {
        (Some(again), _) => {
            let (entry, message) = (again.transaction.request, again.message());
            judge.that(message.header("Authorization").is_none(), entry, "", "no Authorization", "one");
            let is_temporary = message.address("To").is_some_and(|to| context.lab.has_imsi_as_user(to.uri));
            judge.field(is_temporary, entry, "To", "the temporary identity");
        }
        (None, Some(call)) => judge.that(false, call.entry, "", "a second REGISTER first", describe(&call)),
        (None, None) => context.due(judge, false, refusal, "a second REGISTER"),
    }
}

fn emergency_pcscf(context: &RuleContext, judge: &mut Checker) {
    let is_alive = |_: &_| !context.domains().is_some_and(|domains| domains.first_pcscf_dead);
    let Some(due) = context.lab.listen.emergency_pcscf.as_ref().map(|own| own.socket()).filter(is_alive) else {
        return;
    };
    let registers = own_registers(context).map(|register| register.transaction.request);
    let calls = context.emergency_calls().filter(|call| call.state() != State::Normal).map(|call| call.entry);
    for entry in registers.chain(calls) {
        judge.that(
            // The protected port is agreed on, and so tells nothing.
            entry.destination.ip() == due.ip() && (entry.destination.port() == due.port() || entry.spi.is_some()),
            entry,
            "",
            format_args!("this at {due}"),
            format_args!("it at {}", entry.destination),
        );
    }
}

fn ack(context: &RuleContext, judge: &mut Checker) {
    for attempt in context.handset_attempts() {
        if let Some(outcome) = attempt.leg.invite.outcome() {
            // It may come after a new INVITE with the same Call-ID.
            let sequence = outcome.message.cseq().map(|(sequence, _)| sequence);
            let came = context.analysis.requests(Party::Ue, "ACK").map(|ack| &ack.request.message).any(|ack| {
                ack.call_id() == outcome.message.call_id() && ack.cseq().map(|(sequence, _)| sequence) == sequence
            });
            context.due(judge, came, outcome, "an ACK");
        }
    }
}
