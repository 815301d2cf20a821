//! The catalogue against the reference IMS, over real loopback sockets.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use rstest::rstest;

use super::Runner;
use crate::catalogue::built_in;
use crate::lab::Lab;
use crate::reference::Mode;
use crate::reference::ims::{Conduct, Core, Fault};
use crate::rules::{self, Level, vectors};
use crate::scenario::Means;
use crate::stack::block_on;
use crate::trace::Role;
use crate::verdict::{Outcome, Run, Verdict, WeighedFinding, matches};

async fn run_in(mode: Mode, ip: IpAddr, fault: Option<Fault>, filter: &str, edit: impl FnOnce(&str) -> String) -> Run {
    let core = Core::start(ip, Conduct { fault, habit: None }, mode).unwrap();
    let lab = Lab::parse(&edit(&core.lab_file)).unwrap();
    let cases: Vec<_> = built_in()
        .iter()
        .filter(|case| {
            matches(filter, &case.id) && ![Means::Aka, Means::Ipsec, Means::Tcp].iter().any(|means| case.needs(*means))
        })
        .cloned()
        .collect();
    let mut runner = Runner::new(false, std::future::pending(), |_, _| {});
    runner.run(&lab, &cases).await;
    runner.finish()
}

async fn run(fault: Option<Fault>, filter: &str, edit: impl FnOnce(&str) -> String) -> Run {
    run_in(Mode::default(), Ipv4Addr::LOCALHOST.into(), fault, filter, edit).await
}

/// The reference's lab file with these declarations in place of its own.
fn declaring(declared: &str) -> impl FnOnce(&str) -> String {
    move |lab| {
        format!(
            "{}[declared]\n{declared}\n{}",
            &lab[..lab.find("[declared]").unwrap()],
            &lab[lab.find("[timers]").unwrap()..]
        )
    }
}

fn adding(more: &str) -> impl FnOnce(&str) -> String {
    move |lab| format!("{lab}\n{more}\n")
}

fn broken(outcome: &Outcome) -> BTreeSet<&'static str> {
    outcome.findings.iter().map(|judged| judged.finding.rule.id).collect()
}

/// The cases whose verdict is none of these.
fn others(run: &Run, verdicts: &[Verdict]) -> Vec<String> {
    let others = run.outcomes.iter().filter(|outcome| !verdicts.contains(&outcome.verdict));
    others
        .map(|outcome| format!("{} {} {:?} {:?}", outcome.case.id, outcome.verdict, outcome.reason, broken(outcome)))
        .collect()
}

#[test]
fn ids_are_unique_and_each_case_has_a_subject() {
    let cases = built_in();
    assert_eq!(BTreeSet::from_iter(cases.iter().map(|case| &case.id)).len(), cases.len());
    assert_eq!(BTreeSet::from_iter(rules::all().map(|rule| rule.id)).len(), rules::all().count());
    assert!(cases.iter().all(|case| !case.required.is_empty() && !case.id.contains('.')));
}

#[test]
fn the_catalogue_passes_over_ipv6() {
    let mode = Mode { policies: true, ..Mode::default() };
    let run = block_on(run_in(mode, Ipv6Addr::LOCALHOST.into(), None, "ims/", str::to_owned)).unwrap();
    assert_eq!((others(&run, &[Verdict::Pass]), run.verdict()), (vec![], Verdict::Pass));
}

#[test]
fn with_nothing_declared_a_conforming_core_fails_nothing() {
    let run = block_on(run(None, "ims/", declaring(""))).unwrap();
    assert_eq!((others(&run, &[Verdict::Pass, Verdict::Skipped]), run.verdict()), (vec![], Verdict::Pass));
}

#[test]
fn one_missing_180_behind_a_b2bua_is_no_finding() {
    let run = block_on(run(Some(Fault::DropsRinging), "ims/srvcc/active-call", str::to_owned)).unwrap();
    assert_eq!((others(&run, &[Verdict::Pass]), run.outcomes.len()), (vec![], 1));
}

#[test]
fn what_our_roles_send_breaks_no_rule_and_rsip_reads_it_alike() {
    let run = block_on(run(None, "ims/", str::to_owned)).unwrap();
    // An imperfect caller is wrong on purpose.
    let entries = run
        .outcomes
        .iter()
        .filter(|outcome| !outcome.case.id.starts_with("ims/imperfect/"))
        .flat_map(|outcome| &outcome.trace)
        .flat_map(|trace| trace.without_retransmissions());
    let mut compared = 0;
    for message in entries.filter(|entry| entry.from != Role::Core).map(|entry| &entry.message) {
        assert_eq!(Vec::from_iter(vectors::judge_alone(message.bytes()).findings.iter().map(|f| f.rule.id)), [""; 0]);
        // rsip refuses a URN or a tel URI as the Request-URI.
        if let Ok(theirs) = rsip::SipMessage::try_from(message.bytes()) {
            assert_eq!(rsip::message::HasHeaders::headers(&theirs).iter().count(), message.headers().count());
            assert_eq!(theirs.body(), message.body());
            compared += 1;
        }
    }
    assert!(compared > 400, "{compared}");
}

#[rstest]
#[case::cell(Fault::StripsCell, "ims/location/e-utran", "location_removed = true", Verdict::Skipped)]
#[case::geolocation(
    Fault::StripsGeolocation,
    "ims/location/pidf-reference",
    "location_removed = true",
    Verdict::Skipped
)]
#[case::access_point(Fault::StripsCell, "ims/location/wlan", "cell_removed = true", Verdict::Skipped)]
#[case::served_number_unregistered(
    Fault::RedirectsNumbers,
    "ims/number/unregistered",
    "served_numbers = ['112']",
    Verdict::Fail
)]
#[case::cell_in_another_case(Fault::StripsCell, "ims/location/pidf-value", "cell_removed = true", Verdict::Pass)]
#[case::position_is_not_the_cell(Fault::StripsCell, "ims/location/e-utran", "position_removed = true", Verdict::Fail)]
#[case::altered_is_not_removed(
    Fault::MovesPosition,
    "ims/location/pidf-value",
    "location_removed = true",
    Verdict::Fail
)]
#[case::cut_is_not_removed(Fault::TruncatesNcgi, "ims/location/ncgi-snpn", "location_removed = true", Verdict::Fail)]
#[case::tel(Fault::NoCallbackTel, "ims/tel-uri/sip-preferred", "identity_removed = true", Verdict::Skipped)]
#[case::forged_is_not_removed(
    Fault::TrustsAsserted,
    "ims/tel-uri/forged-asserted",
    "identity_removed = true",
    Verdict::Fail
)]
#[case::imei(Fault::StripsImei, "ims/imei/anonymous-call", "imei_removed = true", Verdict::Skipped)]
#[case::imei_undeclared(Fault::StripsImei, "ims/imei/anonymous-call", "", Verdict::Pass)]
#[case::imei_is_no_identity(
    Fault::StripsImei,
    "ims/imei/anonymous-call",
    "imei_forwarded = true\nidentity_removed = true",
    Verdict::Fail
)]
#[case::given_identity(Fault::InventsIdentity, "ims/imei/anonymous-call", "anonymous_identity = true", Verdict::Pass)]
#[case::anonymous_undeclared(Fault::RefusesAnonymous, "ims/imei/anonymous-call", "", Verdict::Skipped)]
#[case::forwarding_undeclared(Fault::NeverRedirects, "ims/380/body", "", Verdict::Skipped)]
#[case::action_undeclared(Fault::RedirectAction, "ims/380/action", "", Verdict::Pass)]
#[case::number_kept_undeclared(Fault::KeepsNumber, "ims/number/emergency-registration", "", Verdict::Fail)]
#[case::no_media_undeclared(Fault::NoMedia, "ims/call/voice", "", Verdict::Pass)]
#[case::no_media_declared(Fault::NoMedia, "ims/call/voice", "media_path = 'transparent'", Verdict::Fail)]
#[case::unprepared_transfer(Fault::NoTransferToPs, "*/to-ps", "cs_to_ps = true", Verdict::Skipped)]
#[case::no_media_path(Fault::NoMedia, "ims/srvcc/active-call", "media_path = 'none'", Verdict::Pass)]
#[case::one_way_transcoded(Fault::OneWayVoice, "ims/srvcc/active-call", "media_path = 'Transcoded'", Verdict::Fail)]
#[case::proposal_undeclared(Fault::NoStiRsr, "ims/srvcc/sti-rsr", "", Verdict::Skipped)]
fn policy_passes_only_as_declared(
    #[case] fault: Fault,
    #[case] id: &str,
    #[case] declared: &str,
    #[case] verdict: Verdict,
) {
    let run = block_on(run(Some(fault), id, declaring(declared))).unwrap();
    assert_eq!((others(&run, &[verdict]), run.outcomes.len()), (vec![], 1));
}

#[test]
fn a_waiver_covers_its_findings_alone_and_is_flagged_when_it_covers_none() {
    let waivers = "[[waiver]]\nrule = 'register.path'\ncase = '*/emergency'\nreason = 'known'\n\
                   [[waiver]]\nrule = 'register.tel-uri'\nreason = 'fixed by now'";
    let run = block_on(run(Some(Fault::NoPath), "ims/register/", adding(waivers))).unwrap();
    let verdict = |id: &str| run.outcomes.iter().find(|outcome| outcome.case.id == id).unwrap().verdict;
    assert_eq!(["ims/register/emergency", "ims/register/gruu"].map(verdict), [Verdict::Pass, Verdict::Fail]);
    assert_eq!((run.waived(), &*run.unneeded_waivers[0].reason, run.unneeded_waivers.len()), (1, "fixed by now", 1));
}

#[test]
fn a_waiver_does_not_pass_a_case_whose_other_rules_had_nothing_to_judge() {
    let waiver = "[[waiver]]\nrule = 'call.answer'\nreason = 'known'";
    let run = block_on(run(Some(Fault::DropsAnswer), "ims/call/answered", adding(waiver))).unwrap();
    assert_eq!((others(&run, &[Verdict::Inconclusive, Verdict::Skipped]), run.outcomes.len()), (vec![], 1));
}

#[test]
fn with_no_rtp_at_all_the_warning_says_where_it_was_sent() {
    let run = block_on(run(Some(Fault::NoMedia), "ims/call/voice", str::to_owned)).unwrap();
    let finding = &run.outcomes[0].findings[0].finding;
    assert_eq!((finding.level, finding.actual.matches("sent it to 127.0.0.1:").count()), (Level::Should, 2));
}

#[test]
fn a_note_fails_nothing() {
    let run = block_on(run(Some(Fault::DropsSubService), "ims/urn/police", declaring(""))).unwrap();
    assert_eq!((run.verdict(), run.outcomes[0].findings[0].finding.level), (Verdict::Pass, Level::Note));
}

#[test]
fn the_lab_changes_the_headers_of_each_role() {
    let roles = "[ue]\nadd_headers = { X-Bench = '7' }\n\
                 replace_headers = { User-Agent = '', P-Access-Network-Info = '3GPP-NR-TDD;utran-cell-id-3gpp=00101000001000000001' }\n\
                 [psap]\nadd_headers = { Server = 'Desk 2' }";
    let run = block_on(run(None, "ims/call/answered", adding(roles))).unwrap();
    assert_eq!(run.verdict(), Verdict::Pass);
    let sent = |role| {
        run.outcomes[0]
            .trace
            .iter()
            .flat_map(|trace| trace.without_retransmissions())
            .filter(move |e| e.from == role)
            .map(|e| &e.message)
    };
    assert!(
        sent(Role::Ue).all(|message| message.header("X-Bench") == Some("7") && message.header("User-Agent").is_none())
    );
    assert!(
        sent(Role::Ue)
            .filter_map(|message| message.header("P-Access-Network-Info"))
            .all(|value| value.contains("NR-TDD"))
    );
    assert!(sent(Role::Psap).all(|message| message.header("Server") == Some("Desk 2")));
}

#[test]
fn every_cut_and_every_changed_byte_is_judged_and_drawn_without_a_panic() {
    let bytes = std::fs::read(crate::vectors::path("messages/invite.sip")).unwrap();
    let mut drawn = 0;
    for at in 0..bytes.len() {
        let mut changed = bytes.clone();
        changed[at] = b"\0\xff\r\n\"<;,\\\xc3"[at % 10];
        for finding in [&bytes[..at], &changed].into_iter().flat_map(|bytes| vectors::judge_alone(bytes).findings) {
            let judged = WeighedFinding { finding, waived: None, fails: true };
            let text = judged.draw(&annotate_snippets::Renderer::plain());
            assert!(text.chars().all(|c| c == '\n' || !c.is_control()), "{text:?}");
            drawn += 1;
        }
    }
    assert!(drawn > bytes.len());
}
