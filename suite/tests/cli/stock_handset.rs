//! What stock handsets do that the specs allow fails no case, and what a bench lacks is not held against them.

use std::sync::Mutex;

use rstest::rstest;

use crate::TestDir;
use crate::device::with;

/// Most of the time goes into waiting.
const AT_ONCE: usize = 8;
const FIRST: &str = "device/call/emergency-registered";

/// The cases that a habit leaves without a subject. Any other habit leaves none.
const SKIPS: [(&str, &[&str]); 5] = [
    ("ue-needs-bearer", &["call/preconditions"]),
    ("ue-ignores-hang-up", &["call/user-release"]),
    ("ue-stock", &["call/preconditions", "call/user-release"]),
    ("ue-no-sqn-check", &["security/aka-resync"]),
    ("ue-wifi-calling", &["normal-registration", "home-without-bearers"]),
];

/// What is wrong with the results of these cases under this habit, if anything.
fn miss(habit: &str, ids: &[&str]) -> Option<String> {
    let filters = Vec::from_iter(ids.iter().map(|id| format!("*{id}")));
    let dir = TestDir::new();
    let output = dir.command(&["demo", "--strict", "--habit", habit]).args(filters).output().unwrap();
    let demo = crate::common::Finished::of(output, dir.0.path());
    let may_skip = SKIPS.iter().find(|(name, _)| *name == habit).map_or(&[][..], |(_, words)| words);
    let mut wrong = [demo.with_verdict("fail"), demo.with_verdict("inconclusive")].concat();
    wrong.extend(demo.with_verdict("skipped").into_iter().filter(|id| !may_skip.iter().any(|word| id.contains(word))));
    (!wrong.is_empty() || demo.cases().len() != ids.len()).then(|| format!("{habit}: {wrong:?}"))
}

#[rstest]
#[case::plain(false)]
#[ignore = "needs CAP_NET_RAW"]
#[case::ipsec(true)]
fn under_each_habit_no_case_fails_or_is_inconclusive(#[case] needs_ipsec: bool) {
    let first_words =
        |text: &str| Vec::from_iter(text.lines().filter_map(|line| line.split(' ').next().map(str::to_owned)));
    let habits = first_words(&TestDir::new().imsos(&["list", "--habits"]).stdout);
    let listed = first_words(&TestDir::new().imsos(&["list", "device/"]).stdout);
    let ids = listed.iter().map(String::as_str).filter(|id| crate::common::requires(id, "ipsec") == needs_ipsec);
    let ids = Vec::from_iter(ids);
    assert!(SKIPS.iter().all(|(name, _)| habits.iter().any(|habit| habit == name)));

    let mut shares = Vec::new();
    for habit in habits.iter().filter(|habit| habit.starts_with("ue-")) {
        let size = if ["ue-slow", "ue-stock"].contains(&habit.as_str()) { 20 } else { ids.len() };
        shares.extend(ids.chunks(size).map(|share| (habit.as_str(), share)));
    }
    let (waiting, misses) = (Mutex::new(shares), Mutex::new(Vec::new()));
    let next = || waiting.lock().unwrap().pop();
    std::thread::scope(|scope| {
        for _ in 0..AT_ONCE {
            scope.spawn(|| {
                while let Some((habit, share)) = next() {
                    let miss = miss(habit, share);
                    misses.lock().unwrap().extend(miss);
                }
            });
        }
    });
    assert_eq!(misses.into_inner().unwrap(), [""; 0]);
}

/// The lab file is that of a handset with the habit, but for one line.
#[rstest]
#[case::no_bearer("ue-needs-bearer", "[radio]", "[radio]\npreconditions = true", FIRST, "inconclusive", "QCI 1 bearer")]
#[case::second_imei("ue-two-imeis", "second_imei", "# ", "*/call/unregistered", "fail", "`second_imei`")]
#[case::limited(
    "ue-registers-if-limited",
    "registers_in",
    "# ",
    "*/call/limited-service",
    "fail",
    "`registers_in_limited"
)]
#[case::plain_wlan(
    "ue-wifi-calling",
    "[radio]",
    "[radio]\nplain_wlan = true",
    "*/home-without-bearers",
    "fail",
    "normal reg"
)]
fn what_the_lab_has_left_out_is_named(
    #[case] habit: &str,
    #[case] old: &str,
    #[case] new: &str,
    #[case] filter: &str,
    #[case] verdict: &str,
    #[case] words: &str,
) {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device", "--habit", habit]);
    let run = dir.run(&lab.replace(old, new), &[filter]);
    assert_eq!((run.with_verdict(verdict).len(), run.stdout.contains(words)), (1, true));
}

#[test]
fn by_default_a_call_gets_180_and_200_with_no_preconditions() {
    let demo = TestDir::new().imsos(&["demo", FIRST]);
    let ours = demo.cases()[0]["messages"].as_array().unwrap().iter().filter(|message| message["from"] == "core");
    let texts = Vec::from_iter(ours.map(|message| message["text"].as_str().unwrap()));
    let to_invite = Vec::from_iter(texts.into_iter().filter(|text| text.contains("CSeq: 1 INVITE")));
    assert_eq!(Vec::from_iter(to_invite.iter().map(|text| &text[8..11])), ["100", "180", "200"]);
    assert!(!to_invite[2].contains("a=des:") && to_invite[2].contains("b=RR:2000"));
}

/// The handset takes two seconds, which is twice the `wait` time.
#[test]
fn radio_work_is_not_held_to_the_wait_time() {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device", "--habit", "ue-slow"]);
    let filters = ["*/call/unregistered", "*/380/undetected", "*/emergency-registration-cs", "*/refused-403"];
    let run = dir.run(&lab.replace("wait = \"3s\"", "wait = \"1s\""), &filters);
    assert_eq!((run.code, run.with_verdict("pass").len()), (0, filters.len()));
}

/// The forbidden call comes long after the `observe` time, but no later than this handset's other calls.
#[test]
fn a_slow_handset_is_watched_for_longer() {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device", "--habit", "ue-slow", "--fault", "ue-trusts-any-380"]);
    let run = dir.run(&lab.replace("observe = \"20ms\"", "observe = \"1s\""), &[FIRST, "*/wrong-identity", "--strict"]);
    assert_eq!(run.with_verdict("fail"), ["device/380/wrong-identity"]);
}

#[test]
fn a_call_that_is_lost_after_a_380_is_no_pass() {
    let demo = TestDir::new().imsos(&["demo", "*/380/emergency-registration", "--fault", "ue-ignores-380"]);
    assert_eq!((demo.code, demo.with_verdict("inconclusive").len()), (3, 1));
}

#[test]
fn a_hook_that_ends_no_call_is_waited_for_once() {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device"]);
    let run = dir.run(&with(&lab, &["hang_up = ['sh', '-c', 'echo >>hung-up']"]), &["device/urn/several"]);
    assert_eq!((run.code, run.cases().len()), (0, 3));
    assert_eq!(std::fs::read_to_string(dir.0.path().join("hung-up")).unwrap(), "\n");
}

#[rstest]
#[case::ours_comes("", 0)]
#[case::none_is_sent("media_path = 'none'", 1)]
fn our_rtcp_keeps_a_call_up(#[case] declared: &str, #[case] timeouts: usize) {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device", "--habit", "ue-needs-rtcp"]);
    let lab = lab.replace("[declared]", &format!("[declared]\n{declared}")).replace("\"20ms\"", "\"2s\"");
    let run = dir.run(&lab, &[FIRST]);
    assert_eq!((run.code, run.report.to_string().matches("RELEASE_CAUSE;cause=2").count()), (0, timeouts));
}
