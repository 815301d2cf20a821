//! The verdict for each way that a case can go, as a table.

use std::sync::Arc;

use rstest::rstest;

use super::Verdict::{Fail, Inconclusive, Pass, Skipped};
use super::{CaseInfo, Confidence, Evidence, Policy, Verdict, decide};
use crate::lab::Lab;
use crate::roles::Abort;
use crate::rules::{self, Caveat, Finding, Level, Rule, RuleResults};
use crate::sip::Message;
use crate::trace::{Entry, Role};

/// One thing that is so in a case. With none of them, it has judged its one rule and found nothing.
#[derive(Clone, Copy)]
enum Fact {
    /// The case's own rule is broken, or another one.
    OwnRuleBroken,
    OtherRuleBroken,
    /// These three describe the finding before them.
    AtLevel(Level),
    With(Caveat),
    InResponse(u16),
    OwnRuleWaived,
    OtherRuleWaived,
    Strict,
    OwnRuleNotJudged,
    NothingRequiredOrJudged,
    Excused,
    Undecided,
    Unread,
    EndedBy(fn(String) -> Abort),
    Lossy,
    Incomplete,
    RouteInDoubt,
    ShutOut,
}

use Fact::*;

fn rule(id: &str) -> &'static Rule {
    rules::find(id).unwrap()
}

#[rstest]
#[case::sound(&[], Pass)]
#[case::own_rule(&[OwnRuleBroken], Fail)]
#[case::any_rule_fails_any_case(&[OtherRuleBroken], Fail)]
#[case::should(&[OwnRuleBroken, AtLevel(Level::Should)], Pass)]
#[case::should_if_strict(&[OwnRuleBroken, AtLevel(Level::Should), Strict], Fail)]
#[case::note_if_strict(&[OwnRuleBroken, AtLevel(Level::Note), Strict], Pass)]
#[case::subject_waived(&[OwnRuleBroken, OwnRuleWaived], Skipped)]
#[case::another_rule_waived(&[OtherRuleBroken, OtherRuleWaived], Pass)]
#[case::waiver_for_another_rule(&[OwnRuleBroken, OtherRuleWaived], Fail)]
#[case::not_judged(&[OwnRuleNotJudged], Inconclusive)]
#[case::nothing_judged(&[NothingRequiredOrJudged], Inconclusive)]
#[case::declared_away(&[OwnRuleNotJudged, Excused], Skipped)]
#[case::partly_declared_away(&[Excused], Pass)]
#[case::undecided(&[Undecided], Inconclusive)]
#[case::unread(&[Unread], Inconclusive)]
#[case::not_applicable(&[EndedBy(Abort::NotApplicable)], Skipped)]
#[case::timeout(&[EndedBy(Abort::Timeout)], Inconclusive)]
#[case::unexpected(&[EndedBy(Abort::Unexpected)], Inconclusive)]
#[case::stopped(&[EndedBy(Abort::StopRun)], Inconclusive)]
#[case::a_finding_outweighs_the_end(&[OtherRuleBroken, EndedBy(Abort::StopRun)], Fail)]
#[case::incomplete(&[Incomplete], Inconclusive)]
#[case::incomplete_is_no_skip(&[Incomplete, EndedBy(Abort::NotApplicable)], Inconclusive)]
#[case::incomplete_with_a_finding(&[Incomplete, OwnRuleBroken], Fail)]
#[case::for_its_own_case(&[OwnRuleBroken, With(Caveat::OwnCaseOnly)], Fail)]
#[case::for_another_case(&[OtherRuleBroken, With(Caveat::OwnCaseOnly)], Pass)]
#[case::no_loss(&[OwnRuleBroken, With(Caveat::LossMayCauseIt)], Fail)]
#[case::loss(&[OwnRuleBroken, With(Caveat::LossMayCauseIt), Lossy], Inconclusive)]
#[case::loss_explains_only_one(&[OwnRuleBroken, With(Caveat::LossMayCauseIt), OtherRuleBroken, Lossy], Fail)]
#[case::no_route(&[OwnRuleBroken, With(Caveat::LabMayCauseIt), RouteInDoubt, EndedBy(Abort::StopRun)], Inconclusive)]
#[case::route_known(&[OwnRuleBroken, With(Caveat::LabMayCauseIt), EndedBy(Abort::StopRun)], Fail)]
#[case::run_goes_on(&[OwnRuleBroken, With(Caveat::LabMayCauseIt), RouteInDoubt], Fail)]
#[case::silence(&[OwnRuleBroken, With(Caveat::RestsOnSilence), EndedBy(Abort::Timeout)], Fail)]
#[case::silence_of_the_dead(&[OwnRuleBroken, With(Caveat::RestsOnSilence), EndedBy(Abort::StopRun)], Inconclusive)]
#[case::silence_in_a_flood(&[OwnRuleBroken, With(Caveat::RestsOnSilence), Incomplete], Inconclusive)]
#[case::overload(&[OwnRuleBroken, InResponse(503), EndedBy(Abort::StopRun)], Inconclusive)]
#[case::shut_out(&[OwnRuleBroken, InResponse(403), ShutOut, EndedBy(Abort::StopRun)], Inconclusive)]
#[case::refused(&[OwnRuleBroken, InResponse(403), EndedBy(Abort::StopRun)], Fail)]
fn the_verdict_follows_from_the_facts(#[case] facts: &[Fact], #[case] verdict: Verdict) {
    let (own, other) = (rule("urn.kept"), rule("call.ack"));
    let mut case = CaseInfo { required: vec![own], ..CaseInfo::named("lab/x".to_owned(), String::new(), []) };
    let mut results = RuleResults { judged: vec![own, other], ..RuleResults::default() };
    let mut confidence = Confidence::default();
    let (mut end, mut waivers, mut is_strict) = (Ok(()), String::new(), false);
    let waiver = |rule: &Rule| format!("[[waiver]]\nrule = \"{}\"\nreason = \"known\"\n", rule.id);
    let broken = |rule| Finding::outside_sip(rule, String::new(), String::new());
    for fact in facts {
        match *fact {
            OwnRuleBroken => results.findings.push(broken(own)),
            OtherRuleBroken => results.findings.push(broken(other)),
            AtLevel(level) => results.findings[0].level = level,
            With(caveat) => results.findings[0].caveat = Some(caveat),
            InResponse(status) => {
                let response = Arc::new(Message::parse(format!("SIP/2.0 {status} No\r\n\r\n")));
                let entry = Entry::new((Role::Core, Entry::NOWHERE), (Role::Ue, Entry::NOWHERE), response);
                results.findings[0].entry = Some(entry);
            }
            OwnRuleWaived => waivers += &waiver(own),
            OtherRuleWaived => waivers += &waiver(other),
            Strict => is_strict = true,
            OwnRuleNotJudged => results.judged = vec![other],
            NothingRequiredOrJudged => (case.required, results.judged) = (Vec::new(), Vec::new()),
            Excused => results.excused.push((own, String::new())),
            Undecided => results.undecided.push((own, String::new())),
            Unread => results.unread = Some(String::new()),
            EndedBy(abort) => end = Err(abort(String::new())),
            Lossy => confidence.is_lossy = true,
            Incomplete => confidence.incomplete = Some(String::new()),
            RouteInDoubt => confidence.is_route_in_doubt = true,
            ShutOut => confidence.is_shut_out = true,
        }
    }
    let lab = Lab::minimal(&waivers);
    let policy = Policy { waivers: &lab.waivers, is_strict };
    assert_eq!(decide(&case, policy, Evidence { results, end: &end, confidence }).verdict, verdict);
}
