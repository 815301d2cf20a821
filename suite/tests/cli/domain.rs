//! The versions of the tables for domain selection, and a lab that cannot see the CS domain.

use std::collections::BTreeSet;

use rstest::rstest;

use crate::TestDir;
use crate::device::with;

#[rstest]
#[case("5gs", "5gs", "")]
#[case("eps", "eps", "")]
#[case("anonymous-fallback", "anonymous-fallback", "")]
// Row A differs by notes 3, 7 and 8, and rows C and F by ESFB and the other RAT.
#[case("5gs", "eps", "h1-a h1-c h1-f h2-c")]
#[case("eps", "5gs", "h1-a h1-c h1-d h1-f h2-c")]
// The proposal has the anonymous call in rows A and B, and no split by media in rows D, E and G.
#[case("eps", "anonymous-fallback", "h1-a h1-b h1-c h1-d h1-e h1-g h2-c")]
#[case("anonymous-fallback", "eps", "h1-c h1-d h1-e h1-g h2-c")]
fn a_handset_fails_under_another_version_in_the_rows_that_differ(
    #[case] follows: &str,
    #[case] declared: &str,
    #[case] rows: &str,
) {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device", "--domain-selection", follows]);
    let lab = lab
        .replace(&format!("\"{follows}\""), &format!("\"{declared}\""))
        .replace("reselection = \"3s\"", "reselection = \"1s\"");
    let run = dir.run(&lab, &["device/domain/"]);
    let failed = BTreeSet::from_iter(run.with_verdict("fail").into_iter().map(|id| &id["device/domain/".len()..][..4]));
    assert_eq!(Vec::from_iter(failed).join(" "), rows);
    let is_about_5gs = |id: &&str| declared != "5gs" && (id.contains("esfb") || id.contains("dual"));
    assert!(run.with_verdict("skipped").iter().all(is_about_5gs) && run.with_verdict("inconclusive").is_empty());
    assert!(run.broken().iter().all(|rule| rule.starts_with("domain.")));
}

#[test]
fn ps_where_the_eps_table_forbids_it_fails() {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device", "--domain-selection", "eps", "--fault", "ue-ps-without-ems"]);
    let run = dir.run(&lab, &["*/h1-c", "*/h1-f", "*/h2-c"]);
    assert_eq!((run.with_verdict("fail").len(), run.broken()), (3, vec!["domain.next"]));
}

#[rstest]
#[case::cs_is_unseen(&[], "h1-g", "skipped")]
#[case::silence_proves_nothing(&[], "h1-d-no-ps", "skipped")]
#[case::no_cs_domain(&[], "h1-a-no-cs", "pass")]
#[case::ps_never_comes(&["--fault", "ue-no-second-attempt"], "h1-g", "fail")]
#[case::ps_on_the_wrong_rat(&["--fault", "ue-ps-without-ems"], "h1-f-other-rat", "fail")]
fn with_no_cs_hook_only_what_sip_shows_is_judged(#[case] fault: &[&str], #[case] name: &str, #[case] verdict: &str) {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&[&["device"], fault].concat());
    let run = dir.run(&with(&lab, &["cs_attempts"]), &["device/call/emergency-registered", &format!("*/{name}")]);
    assert_eq!(run.cases()[1]["verdict"], verdict);
    assert_eq!(run.stdout.contains("the attempts in CS could not be judged"), verdict == "skipped");
}

#[test]
fn explain_shows_the_conditions_and_what_each_version_allows() {
    let shown = TestDir::new().imsos(&["explain", "device/domain/h1-c-esfb"]).stdout;
    assert!(
        shown.contains("\"esfb\":true")
            && shown.contains("H.1 row C: first PS by fallback to E-UTRA; after PS by fallback to E-UTRA, CS")
    );
    assert!(shown.contains("H.1 row C: first CS; after CS, CS or no attempt"));
}
