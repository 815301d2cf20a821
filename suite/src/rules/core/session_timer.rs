//! The session timer of an emergency call (RFC 4028).

use crate::analysis::{Delivery, Transaction, is_target_refresh};
use crate::rules::Level::Shall;
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::sip::Message;
use crate::sip::grammar::with_params;

const EXPIRES: &str = "Session-Expires";
/// In seconds, where a request has no Min-SE (clause 5).
const LEAST: u32 = 90;

pub const RULES: &[Rule] = &[SESSION_TIMER];

fn interval(message: &Message) -> Option<u32> {
    message.number(EXPIRES)
}

fn refresher(message: &Message) -> Option<String> {
    Some(with_params(message.header(EXPIRES)?).1.value("refresher")?.to_ascii_lowercase())
}

fn least(request: &Message) -> u32 {
    request.number("Min-SE").unwrap_or(LEAST).max(LEAST)
}

/// What any 2xx from the core must say, whether a proxy or a B2BUA has made it (8.2, clause 9).
fn check_response(sent: &Transaction, checker: &mut Checker) {
    let request = &sent.request.message;
    let Some((ok, granted)) = sent.success().and_then(|ok| Some((ok, interval(&ok.message)?))) else { return };
    let most = interval(request).filter(|_| request.lists("Supported", "timer")).unwrap_or(u32::MAX);
    checker.field(granted >= least(request), ok, EXPIRES, format_args!("at least {} s", least(request)));
    checker.field(granted <= most, ok, EXPIRES, format_args!("no more than the {most} s that were asked for"));
    checker.field(refresher(&ok.message).is_some(), ok, EXPIRES, "a refresher");
}

/// What a proxy may not change between the two ends (8.1, 8.2).
fn check_proxy(sent: &Transaction, seen: &Transaction, checker: &mut Checker) {
    let (request, onward) = (&sent.request.message, &seen.request.message);
    if let Some(forwarded) = interval(onward) {
        let most = interval(request).unwrap_or(u32::MAX).max(least(onward));
        checker.field(forwarded <= most, seen.request, EXPIRES, format_args!("no more than {most} s"));
        checker.field(refresher(onward) == refresher(request), seen.request, EXPIRES, "the refresher as it was sent");
    }
    if let (Some(answer), Some(ok)) = (seen.success(), sent.success())
        && let Some(given) = answer.message.header(EXPIRES)
    {
        let is_same =
            interval(&ok.message) == interval(&answer.message) && refresher(&ok.message) == refresher(&answer.message);
        checker.field(is_same, ok, EXPIRES, format_args!("{given}, as the {} sent it", answer.from));
    }
}

const SESSION_TIMER: Rule = Rule {
    id: "call.session-timer",
    level: Shall,
    clause: "TS 24.229 5.11.2; RFC 4028 8.1, 8.2, 9",
    meaning: "A session interval is at least 90 s and Min-SE, and is never raised. A proxy changes neither the \
              refresher nor the interval in the response.",
    needs: Needs::LiveRun,
    check: Check::Delivery(session_timer),
};

fn session_timer(context: &RuleContext, delivery: &Delivery, checker: &mut Checker) {
    let mut refreshes = vec![(delivery.attempt.invite(), Some(&delivery.leg.invite))];
    for passing in super::mid_call::passings(context, delivery) {
        if is_target_refresh(passing.message()) {
            refreshes.push((passing.sent, passing.seen));
        }
    }
    for (sent, seen) in refreshes {
        check_response(sent, checker);
        let Some(seen) = seen else { continue };
        let onward = &seen.request.message;
        if let Some(forwarded) = interval(onward).filter(|own| Some(*own) != interval(&sent.request.message)) {
            checker.field(
                forwarded >= least(onward),
                seen.request,
                EXPIRES,
                format_args!("at least {} s", least(onward)),
            );
        }
        if onward.is_proxied(&sent.request.message) {
            check_proxy(sent, seen, checker);
        }
    }
}
