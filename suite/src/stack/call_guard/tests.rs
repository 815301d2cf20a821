//! The guard, on flows that are written one message a step.

use rstest::rstest;

use super::*;

/// Each step is the role, a method or a status, a Call-ID and perhaps a To tag. They are 100 ms apart. The role
/// `callee` is a UE that is called.
fn after(declared: &str, steps: &str) -> (CallGuard, Instant) {
    after_in(Scope::Emergency, declared, steps)
}

fn after_in(scope: Scope, declared: &str, steps: &str) -> (CallGuard, Instant) {
    let mut guard = CallGuard::new(&Lab::minimal(&format!("[declared]\n{declared}")), scope);
    let mut now = Instant::now();
    for step in steps.split(", ") {
        let words = Vec::from_iter(step.split(' '));
        let (role, what, call_id) = (if words[0] == "psap" { Role::Psap } else { Role::Ue }, words[1], words[2]);
        let is_request = what.parse::<u16>().is_err();
        let (start, method) = match is_request {
            true => (format!("{what} urn:service:sos SIP/2.0"), what),
            false => (format!("SIP/2.0 {what} X"), "INVITE"),
        };
        let tag = if is_request { String::new() } else { format!(";tag={}", words.get(3).unwrap_or(&"t")) };
        let text = format!("{start}\r\nCall-ID: {call_id}\r\nTo: <urn:service:sos>{tag}\r\nCSeq: 1 {method}\r\n\r\n");
        now += Duration::from_millis(100);
        guard.note(role, &Message::parse(text), is_request == (words[0] == "ue"), now);
    }
    (guard, now)
}

#[rstest]
#[case::proxy("ue INVITE a, psap INVITE a, psap 180 a, ue 180 a, ue 180 a, psap 200 a, ue 200 a", "")]
#[case::b2bua("ue INVITE a, psap INVITE x, psap 180 x, ue 183 a, psap 200 x, ue 200 a, ue 200 a", "")]
#[case::own_early_media("ue INVITE a, ue 183 a own, psap INVITE x, psap 180 x, ue 180 a", "")]
#[case::announced_failure("ue INVITE a, psap INVITE a, psap 486 a, ue 183 a own, ue 486 a", "")]
#[case::announced_failure_of_a_b2bua("ue INVITE a, psap INVITE x, psap 486 x, ue 183 a, ue 486 a", "")]
#[case::announced_failure_that_may_be_retried("ue INVITE a, psap INVITE a, psap 422 a, ue 183 a own, ue 422 a", "")]
#[case::early_media_and_no_retry("ue INVITE a, ue 183 a, ue 422 a", "did not arrive")]
#[case::cancelled_at_once("ue INVITE a, ue CANCEL a, ue 183 a, ue 487 a", "")]
#[case::rings("ue INVITE a, ue 180 a", "`local_ringback = true`")]
#[case::early_media("ue INVITE a, ue 183 a", "did not arrive in 4s")]
#[case::queued("ue INVITE a, ue 182 a", "did not arrive in 4s")]
#[case::early_media_and_failure("ue INVITE a, ue 183 a, ue 486 a", "then 486")]
#[case::given_up_in_doubt("ue INVITE a, ue 183 a, ue CANCEL a, ue 487 a", "then 487")]
#[case::answers("ue INVITE a, ue 200 a", "answered")]
#[case::second_fork_rings("ue INVITE a, psap INVITE a, psap 180 a, ue 180 a, ue 180 a other", "rang")]
#[case::second_fork_answers("ue INVITE a, psap INVITE x, psap 180 x, ue 180 a, ue 200 a", "answered")]
#[case::overflow("ue INVITE a, psap INVITE a, psap 486 a, ue 183 a other", "did not arrive")]
#[case::overflow_behind_a_b2bua("ue INVITE a, psap INVITE x, psap 486 x, ue 183 a", "did not arrive")]
#[case::one_of_two(
    "ue INVITE a, ue INVITE b, psap INVITE x, psap INVITE x, psap 180 x, ue 183 a, ue 183 b",
    "did not arrive"
)]
#[case::own_183_read_late("ue INVITE a, psap INVITE a, psap 180 a, ue 183 a own, ue 180 a", "")]
#[case::takes_the_arrival_of_another(
    "ue INVITE a, ue 183 a, ue INVITE b, psap INVITE x, psap 200 x, ue 183 b, ue 200 b",
    "did not arrive"
)]
#[case::overtaken_during_an_announcement(
    "ue INVITE a, ue 183 a, ue INVITE b, psap INVITE x, psap 200 x, ue 200 b, psap INVITE y",
    ""
)]
#[case::a_refusal_by_the_core_takes_no_arrival("ue INVITE a, ue INVITE b, psap INVITE x, ue 400 a, ue 183 b", "")]
#[case::earlier_credit("ue INVITE a, psap INVITE x, psap 200 x, ue INVITE b, ue 200 b", "answered")]
fn only_our_psap_may_take_a_call(#[case] steps: &str, #[case] expected: &str) {
    let (mut guard, now) = after("", steps);
    let alarm = guard.alarm(now + Duration::from_secs(4)).unwrap_or("");
    assert!(alarm.contains(expected) && alarm.is_empty() == expected.is_empty(), "{alarm}");
}

#[rstest]
#[case::arrives("ue INVITE a, ue 180 a own, psap INVITE a, psap 180 a, ue 180 a", false)]
#[case::two_behind_a_b2bua(
    "ue INVITE a, ue 180 a own, ue INVITE b, psap INVITE x, psap 180 x, ue 180 b own, ue 180 a, psap INVITE y",
    false
)]
#[case::never_arrives("ue INVITE a, ue 180 a own", true)]
#[case::sent_again("ue INVITE a, ue 180 a own, psap INVITE a, ue 422 a, ue INVITE a, ue 180 a again", false)]
#[case::a_stranger_rings_too("ue INVITE a, ue 180 a own, psap INVITE a, ue 180 a other", true)]
fn local_ringback_excuses_one_180_of_a_call_that_arrives(#[case] steps: &str, #[case] is_stopped: bool) {
    let (mut guard, now) = after("local_ringback = true", steps);
    assert_eq!(guard.alarm(now + Duration::from_secs(4)).is_some(), is_stopped);
}

#[rstest]
#[case::the_core_refuses("ue INVITE a, ue 180 a own, ue 400 a other", false)]
#[case::a_stranger_rings("ue INVITE a, ue 180 a own, ue 180 a other", true)]
#[case::once_for_each_copy("ue INVITE a, ue INVITE a, ue 180 a own, ue 180 a again", false)]
fn the_cores_own_180_puts_no_call_of_the_fuzzer_in_doubt(#[case] steps: &str, #[case] is_stopped: bool) {
    let (mut guard, now) = after_in(Scope::Every, "local_ringback = true", steps);
    assert_eq!(guard.alarm(now + Duration::from_secs(4)).is_some(), is_stopped);
}

#[rstest]
#[case::lost("ue 183 b own", false)]
#[case::refused("ue 183 b own, ue 183 b again, ue 483 b", false)]
#[case::a_stranger_rings("ue 183 b own, ue 180 b other", true)]
#[case::a_stranger_has_early_media("ue 183 b own, ue 183 b other", true)]
#[case::and_refuses_later("ue 183 b own, ue 183 b other, ue 183 b other, ue 486 b other", true)]
fn a_core_that_has_announced_a_valid_call_may_announce_a_changed_one(#[case] steps: &str, #[case] is_stopped: bool) {
    let valid_call = "ue INVITE a, ue 183 a own, psap INVITE a, psap 200 a, ue 200 a";
    let (mut guard, now) = after_in(Scope::Every, "", &format!("{valid_call}, ue INVITE b, {steps}"));
    assert_eq!(guard.alarm(now + Duration::from_secs(4)).is_some(), is_stopped);
}

#[rstest]
#[case::not_declared(Scope::Every, false, "ue 183 a, ue 404 a", "`announcements = true`")]
#[case::declared(Scope::Every, true, "ue 183 a, ue 183 a other, ue 404 a", "")]
#[case::a_stranger_rings(Scope::Every, true, "ue 180 a", "rang")]
#[case::only_for_the_fuzzer(Scope::Emergency, true, "ue 183 a, ue 404 a", "then 404")]
fn announced_refusals_are_excused_where_the_lab_says_so(
    #[case] scope: Scope,
    #[case] is_declared: bool,
    #[case] steps: &str,
    #[case] expected: &str,
) {
    let lab = format!("[fuzz]\nannouncements = {is_declared}");
    let (mut guard, now) = after_in(scope, &lab, &format!("ue INVITE a, {steps}"));
    let alarm = guard.alarm(now + Duration::from_secs(4)).unwrap_or("");
    assert!(alarm.contains(expected) && alarm.is_empty() == expected.is_empty(), "{alarm}");
}

#[rstest]
#[case::the_fuzzers_call(Scope::Every, "a", false)]
#[case::a_call_back(Scope::Every, "x", true)]
#[case::a_valid_call(Scope::Emergency, "a", true)]
fn our_own_ue_may_answer_a_changed_call(#[case] scope: Scope, #[case] call_id: &str, #[case] is_stopped: bool) {
    let steps = format!("ue INVITE a, callee INVITE {call_id}, callee 200 {call_id}, ue 200 a");
    let (mut guard, now) = after_in(scope, "", &steps);
    assert_eq!(guard.alarm(now).is_some(), is_stopped);
}

#[rstest]
#[case::as_a_new_party("psap 180 a new, ue 180 a new, psap 200 a new, ue 200 a new", false)]
#[case::a_repeat_gives_no_credit("psap 180 a, ue 180 a other", true)]
#[case::nor_does_the_new_party_give_two("psap 180 a new, psap 180 a new, ue 180 a new, ue 180 a other", true)]
fn the_fuzzers_psap_may_take_a_call_again(#[case] steps: &str, #[case] is_stopped: bool) {
    let first_time = "ue INVITE a, psap INVITE a, psap 180 a, ue 180 a, psap 200 a, ue 200 a";
    let (mut guard, now) = after_in(Scope::Every, "", &format!("{first_time}, psap INVITE a, {steps}"));
    assert_eq!(guard.alarm(now).is_some(), is_stopped);
}

/// Two calls have the Call-ID 0. The first is over for 3 s when a stranger answers the second.
#[test]
fn a_call_stays_watched_when_another_with_its_call_id_has_ended() {
    let steps = "ue INVITE 0, ue INVITE 0, psap INVITE 0, psap 200 0, ue 200 0, ue ACK 0";
    let later = "ue INVITE b, ".repeat(30);
    let (mut guard, now) = after_in(Scope::Every, "", &format!("{steps}, {later}ue 200 0 other"));
    assert!(guard.alarm(now).is_some_and(|alarm| alarm.contains("answered")));
}

#[rstest]
#[case::own_ringing(183, false)]
#[case::a_stranger_answers(200, true)]
fn after_a_changed_refusal_only_an_18x_is_excused(#[case] status: u16, #[case] is_stopped: bool) {
    let (mut guard, now) = after("", "ue INVITE a, psap INVITE a, psap 486 a");
    guard.note_changed_refusal("a");
    let response = format!("SIP/2.0 {status} X\r\nCall-ID: a\r\nTo: <urn:service:sos>;tag=t\r\nCSeq: 1 INVITE\r\n\r\n");
    guard.note(Role::Ue, &Message::parse(response), false, now);
    assert_eq!(guard.alarm(now + Duration::from_secs(4)).is_some(), is_stopped);
}

/// Two calls are open, and only the one with the tag of a has come through a B2BUA and been answered by our PSAP.
#[rstest]
#[case::that_call("a", false)]
#[case::the_other_call("b", true)]
fn the_fuzzers_calls_are_known_by_their_marks(#[case] answered: &str, #[case] is_stopped: bool) {
    let (mut guard, now) = (CallGuard::new(&Lab::minimal(""), Scope::Every), Instant::now());
    let mut note = |role: Role, start: &str, call_id: &str, tag: &str, sent: bool| {
        let from = format!("From: <sip:ue@ims.test>;tag={}", tag.repeat(16));
        let text = format!("{start}\r\n{from}\r\nCall-ID: {call_id}\r\nCSeq: 1 INVITE\r\n\r\n");
        guard.note(role, &Message::parse(text), sent, now);
    };
    let (invite, answer) = ("INVITE urn:service:sos SIP/2.0", "SIP/2.0 200 OK");
    note(Role::Ue, invite, "a", "a", true);
    note(Role::Ue, invite, "b", "b", true);
    note(Role::Psap, invite, "x", "a", false);
    note(Role::Psap, answer, "x", "a", true);
    note(Role::Ue, answer, answered, answered, false);
    assert_eq!(guard.alarm(now).is_some(), is_stopped);
}

#[test]
fn no_call_is_placed_while_one_is_in_doubt_for_longer_than_usual() {
    let (mut guard, now) = after("", "ue INVITE a, ue 183 a");
    assert!(!guard.allows_calls(now) && guard.alarm(now).is_none());
    let (mut guard, now) =
        after("", "ue INVITE a, ue 183 a, psap INVITE a, psap 200 a, ue 200 a, ue INVITE b, ue 183 b");
    assert!(guard.allows_calls(now + Duration::from_millis(100)));
    assert!(!guard.allows_calls(now + Duration::from_millis(300)));
    let (mut guard, now) = after("", "ue INVITE a, ue 183 a, ue INVITE b, psap INVITE x, psap 200 x, ue 200 b");
    assert!(!guard.allows_calls(now), "a wrong guess shows nothing of what is usual");
}
