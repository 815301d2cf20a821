//! The slips that a case file can have, each with its line and its advice.

use rstest::rstest;

use super::format::Actor;
use super::{check_addresses, read, verbs};
use crate::lab::{FileError, Lab};

/// A file with `top` in line 4, and `step` in line 7.
fn file(top: &str, step: &str) -> String {
    format!("format = 1\nid = 'lab/x'\ntitle = 'X'\n{top}\nsteps = [\n  {{ ue = 'register' }},\n  {step},\n]\n")
}

/// The line, the marked text, and the message with its advice.
fn shown(error: FileError) -> (usize, String, String) {
    let place = error.place.expect("a line");
    (place.number, place.text[place.span].to_owned(), format!("{}; {}", error.message, error.help.unwrap_or_default()))
}

#[rstest]
#[case::verb("{ ue = 'cal' }", "cal", "did you mean `call`")]
#[case::verb_of_another("{ psap = 'register' }", "register", "a verb of `ue`")]
#[case::role("{ pasp = 'answer' }", "pasp", "did you mean `psap`")]
#[case::two_roles("{ ue = 'call', psap = 'answer' }", "{ ue", "more than one role")]
#[case::other_target("{ handset = 'dial' }", "handset", "cannot act in this case")]
#[case::key("{ ue = 'expect', mesage = '200' }", "mesage", "did you mean `message`")]
#[case::key_of_another_verb("{ ue = 'call', has = { Privacy = 'id' } }", "has", "does not take `has`")]
#[case::missing_key("{ psap = 'expect' }", "expect", "needs `message`")]
#[case::option("{ ue = 'call', with = 'positon' }", "positon", "did you mean `position`")]
#[case::method("{ psap = 'forbid', message = 'INVTE' }", "INVTE", "did you mean `INVITE`")]
#[case::reason_phrase("{ ue = 'expect', message = '200 OK' }", "200 OK", "leave the reason phrase out")]
#[case::no_alternative("{ ue = 'expect', message = [] }", "message", "is empty")]
#[case::status("{ ue = 'respond', method = 'BYE', status = 99 }", "status", "from 101 to 699")]
#[case::time("{ ue = 'expect', message = '200', within = 'soon' }", "soon", "1ms to 1h")]
#[case::uri("{ ue = 'call', to = '112' }", "112", "is no URI")]
#[case::urn("{ ue = 'call', to = 'urn:services:sos' }", "urn:services:sos", "no valid service URN")]
#[case::placeholder("{ ue = 'call', to = 'sip:a@{lab.domian}' }", "{lab.domian}", "did you mean `{lab.domain}`")]
#[case::no_call("{ psap = 'answer' }", "answer", "no call yet")]
#[case::bad_value("{ ue = 'call', add = { Route = 'nowhere' } }", "nowhere", "valid SIP alone")]
#[case::injected_line("{ ue = 'call', add = { X-A = \"1\\r\\nRoute: x\" } }", "X-A", "more than one line")]
#[case::owned_field("{ ue = 'call', remove = 'Call-ID' }", "Call-ID", "cannot be changed")]
#[case::needed_field("{ ue = 'call', remove = 'Contact' }", "Contact", "must have Contact")]
#[case::time_with_no_unit("{ ue = 'wait', time = 2 }", "2", "1ms to 1h")]
#[case::colon("{ ue = 'expect', message = '200', lacks = 'Path:' }", "Path:", "with no colon")]
#[case::body_alone("{ ue = 'call', body = 'x' }", "{ ue", "go together")]
fn a_slip_in_a_step_is_marked_and_explained(#[case] step: &str, #[case] marked: &str, #[case] words: &str) {
    let (line, text, message) = shown(read("x.toml", &file("", step), false).err().expect("a slip"));
    assert!(line == 7 && text.starts_with(marked) && message.contains(words), "{line} {text:?} {message}");
}

#[rstest]
#[case::rule("judges = ['urn.kpt']", "did you mean `urn.kept`")]
#[case::rule_for_a_handset("judges = ['urn.kept', 'ue.via']", "`ue.via` judges a handset")]
#[case::requirement("requires = 'ipsek'", "did you mean `ipsec`")]
#[case::key("judgs = []", "did you mean `judges`")]
#[case::conditions_for_a_core("given = ['no-sim']", "conditions of a handset")]
#[case::unused_row_key("rows = [{ colour = 'red' }]", "nothing in the case takes")]
#[case::no_rows("rows = []", "1 to 1000")]
fn a_slip_in_a_key_is_marked_and_explained(#[case] top: &str, #[case] words: &str) {
    let (line, _, message) = shown(read("x.toml", &file(top, "{ ue = 'call' }"), false).err().expect("a slip"));
    assert!(line == 4 && message.contains(words), "{line} {message}");
}

#[rstest]
#[case("given = ['registered', 'no-sim']", "'no-sim'")]
#[case("domains = ['no-cs', 'cs-attached']", "'no-cs'")]
fn conditions_that_cannot_hold_together_are_refused(#[case] top: &str, #[case] marked: &str) {
    let text = file(top, "{ pcscf = 'answer' }").replace("ue = 'register'", "handset = 'dial'");
    let (line, text, message) = shown(read("x.toml", &text, false).err().expect("a slip"));
    assert!(line == 4 && text == marked && message.contains("cannot hold together"), "{line} {text} {message}");
}

#[test]
fn the_limits_are_kept_and_named() {
    let error = |text: String| read("x.toml", &text, false).err().map(|error| error.message).unwrap_or_default();
    let with_rows = |count, title: &str| {
        let rows = "{ n = 'a' },".repeat(count);
        file(&format!("rows = [{rows}]"), "{ ue = 'call' }").replace("'X'", &format!("'{{n}}{title}'"))
    };
    let with_steps = |count: usize| file("", &vec!["{ ue = 'call' }"; count - 1].join(","));
    assert_eq!([error(with_rows(1000, "")), error(with_steps(200))], ["", ""]);
    assert!(error(with_rows(1001, "")).contains("1000") && error(with_steps(201)).contains("200"));
    assert!(error(with_rows(1000, &"x".repeat(20_000))).contains("16 MiB"));
    assert!(error(file("", "{ ue = 'call' }").replace("format = 1", "format = 2")).contains("format 1"));
}

#[test]
fn letter_case_and_blanks_make_no_difference() {
    let text = "Format = '1'\nID = ' Lab/X '\ntitle = 'X'\nJudges = 'URN.kept'\nSteps = [{ UE = ' Whole_Call ', With = 'Position' }]";
    let case = &read("x.toml", text, false).unwrap()[0];
    assert_eq!((&*case.id, case.required[0].id, case.steps[0].verb.name), ("lab/x", "urn.kept", "whole-call"));
}

#[rstest]
#[case("to = 'sip:sos@192.0.2.1'", false)]
#[case("to = 'sip:sos@psap.example.org'", false)]
#[case("to = 'sip:sos@ims.test;maddr=192.0.2.1'", false)]
#[case("add = { Route = '<sip:[2001:db8::1];lr>' }", false)]
#[case("replace = { m = '<sip:ue@192.0.2.1:5060>' }", false)]
#[case("add = { Geolocation = '<https://lis.example.org/a@b.test>' }", false)]
#[case("content_type = 'application/sdp', body = 'c=IN IP4 192.0.2.1'", false)]
#[case("to = 'sip:sos@{lab.domain}'", true)]
#[case("add = { Route = '<sip:127.0.0.9;lr>, <sip:ecscf.ims.test;lr>' }", true)]
#[case("add = { P-Preferred-Identity = '<sip:ann@example.org>' }", true)]
fn only_an_isolated_lab_may_name_a_host_outside(#[case] keys: &str, #[case] is_allowed: bool) {
    let case = &read("x.toml", &file("", &format!("{{ ue = 'call', {keys} }}")), false).unwrap()[0];
    let allows = |isolated_lab| check_addresses(case, &Lab { isolated_lab, ..Lab::minimal("") }).is_ok();
    assert_eq!((allows(false), allows(true)), (is_allowed, true));
}

#[test]
fn no_role_has_two_verbs_of_one_name() {
    for actor in Actor::ALL {
        let names = Vec::from_iter(verbs::all().filter(|verb| verb.actors.contains(&actor)).map(|verb| verb.name));
        assert_eq!(std::collections::BTreeSet::from_iter(&names).len(), names.len(), "{actor:?}");
    }
}
