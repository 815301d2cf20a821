//! Each fault of the reference targets is caught as `vectors/faults.tsv` says.

use std::collections::BTreeSet;

use rstest::rstest;
use serde_json::Value;

use crate::TestDir;

/// Most of the time goes into waiting for what a fault withholds.
const AT_ONCE: usize = 6;

fn rows() -> Vec<[&'static str; 3]> {
    let row = |line: &'static str| Vec::from_iter(line.split('\t')).try_into().unwrap();
    include_str!("../../../vectors/faults.tsv").lines().skip(1).map(row).collect()
}

fn words(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().unwrap().iter().map(|word| word.as_str().unwrap())
}

fn is_judged_in_any_capture(rule: &str) -> bool {
    let start = format!("| `{rule}` |");
    let mut rows = include_str!("../../../reports/requirements.md").lines();
    rows.any(|row| row.starts_with(&start) && row.contains(" | yes | "))
}

/// Whether `check` finds a rule broken in the capture `case` from its packets alone, with no lab file.
fn is_found_without_notes(dir: &TestDir, rule: &str) -> bool {
    let mut capture = std::fs::read(dir.0.path().join("case")).unwrap();
    let notes = memchr::memmem::find(&capture, b"imsos notes").unwrap();
    capture[notes] = b'x';
    let check = dir.check(capture, &[]);
    check.cases().iter().flat_map(|case| case["findings"].as_array().unwrap()).any(|finding| finding["rule"] == rule)
}

/// What is wrong with how this row went, if anything.
fn miss(&[fault, id, rule]: &[&str; 3]) -> Option<String> {
    // Silence counts against a handset only once a call of it has arrived.
    let before = if rule == "ue.calls" { "device/call/emergency-registered" } else { id };
    let dir = TestDir::new();
    let demo = dir.imsos(&["demo", before, id, "--fault", fault, "--strict"]);
    let case = demo.cases().iter().find(|case| case["id"] == id);
    let finding = case.and_then(|case| case["findings"].as_array()?.iter().find(|finding| finding["rule"] == rule));
    // A note is caught by being reported.
    let is_caught = finding.is_some_and(|finding| {
        finding["level"] == "note" || (demo.code == 1 && demo.with_verdict("fail").contains(&id))
    });
    let check = case.and_then(|case| case["capture"].as_str()).map(|capture| {
        std::fs::rename(dir.0.path().join("reports/latest").join(capture), dir.0.path().join("case")).unwrap();
        dir.imsos(&["check", "case", "--out", "reports/latest"])
    });
    // A capture has no voice and no keys in it, and a case that has stopped its run is not judged again.
    let on_messages = |case: &Value| {
        let own = case["findings"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|finding| !finding["rule"].as_str().unwrap().starts_with("media."));
        Vec::from_iter(own.map(|finding| ["rule", "message", "span", "actual"].map(|field| finding[field].clone())))
    };
    if let Some(check) = check.filter(|check| {
        demo.report["stopped"].is_null()
            && rule != "aka.resync"
            && on_messages(&check.cases()[0]) != on_messages(case.unwrap())
    }) {
        return Some(format!("check differs: {fault} {id}\n{}{}", demo.stdout, check.stdout));
    }
    if is_caught && is_judged_in_any_capture(rule) && !is_found_without_notes(&dir, rule) {
        return Some(format!("the ledger is wrong about captures: {fault} {id} {rule}"));
    }
    (!is_caught).then(|| format!("{fault} {id} {rule}\n{}{}", demo.stdout, demo.stderr))
}

#[rstest]
#[case::plain(false)]
#[ignore = "needs CAP_NET_RAW"]
#[case::ipsec(true)]
fn each_fault_fails_its_case_by_its_rule_and_again_in_its_capture(#[case] needs_ipsec: bool) {
    let rows =
        Vec::from_iter(rows().into_iter().filter(|[_, id, _]| crate::common::requires(id, "ipsec") == needs_ipsec));
    let misses: Vec<_> = std::thread::scope(|scope| {
        let rows = &rows;
        let share =
            |first| scope.spawn(move || Vec::from_iter(rows.iter().skip(first).step_by(AT_ONCE).filter_map(miss)));
        Vec::from_iter((0..AT_ONCE).map(share)).into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    assert!(misses.is_empty(), "{}", misses.join("\n"));
}

#[test]
fn each_fault_has_a_row_and_each_rule_that_trips_also_passes() {
    let dir = TestDir::new();
    let faults = dir.imsos(&["list", "--faults"]).stdout;
    let faults = BTreeSet::from_iter(
        faults.lines().filter(|line| !line.contains("For `")).map(|line| line.split(' ').next().unwrap()),
    );
    assert_eq!(faults, rows().iter().map(|[fault, ..]| *fault).collect());

    let listed: Vec<Value> = serde_json::from_str(&dir.imsos(&["list", "--json"]).stdout).unwrap();
    // The rules for every message have their vectors.
    let is_common = |rule: &str| include_str!("../../../vectors/messages.tsv").contains(&format!("\t{rule}\t"));

    let demo = dir.imsos(&["demo", "--strict"]);
    assert_eq!((demo.code, &demo.report["format"]), (0, &1.into()));
    // Whether those for IPsec run depends on who runs the tests.
    let plain = |id: &&str| !crate::common::requires(id, "ipsec");
    let ids = listed.iter().map(|case| case["id"].as_str().unwrap());
    assert_eq!(Vec::from_iter(demo.with_verdict("pass").into_iter().filter(plain)), Vec::from_iter(ids.filter(plain)));
    assert!(demo.cases().iter().all(|case| case["findings"] == Value::Array(vec![]) && case["clauses"][0].is_string()));
    assert_eq!(dir.junit().matches("<testcase ").count(), listed.len());
    let captures = demo.cases().iter().filter_map(|case| Some(format!("reports/latest/{}", case["capture"].as_str()?)));
    let check = dir.command(&["check", "--strict"]).args(captures).output().unwrap();
    let lines = String::from_utf8(check.stdout).unwrap();
    let doubtful =
        lines.lines().filter(|line| line.contains(" check/") && !line.starts_with("pass") && !line.starts_with(' '));
    assert_eq!(
        (Vec::from_iter(doubtful.map(|line| line.contains("aka-resync"))), check.status.code()),
        (vec![true; 2], Some(3))
    );
    // The rule on identities from the PCRF applies only to a core that asserts them.
    let with_pcrf =
        TestDir::new().imsos(&["demo", "ims/imei/anonymous-call", "--habit", "pcrf-identities", "--strict"]);
    assert_eq!(with_pcrf.code, 0);
    for rule in rows().into_iter().map(|[.., rule]| rule).filter(|rule| !is_common(rule)) {
        assert!(
            demo.cases()
                .iter()
                .chain(with_pcrf.cases())
                .flat_map(|case| words(&case["judged"]))
                .any(|judged| judged == rule)
                || rows().iter().any(|[_, id, tripped]| *tripped == rule && demo.with_verdict("skipped").contains(id)),
            "nothing passes {rule}"
        );
    }
}
