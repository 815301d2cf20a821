//! `imsos fuzz` against Kamailio, sound and with the faults of outages.cfg.

use rstest::rstest;

use crate::common::{Finished, Running};
use crate::kamailio::{LAB, kamailio, with_msc};
use crate::namespace::{Namespace, fixture};

fn lab() -> String {
    format!("{}\n[fuzz]\npatience = '200ms'\n", with_msc(LAB))
}

fn core_with(namespace: &Namespace, define: &str) -> Running {
    kamailio(namespace, &fixture("core.cfg"), &["-m", "512", "-A", "OUTAGES", "-A", define])
}

fn fuzz(namespace: &Namespace, lab: &str, options: &[&str]) -> Finished {
    namespace.subcommand("fuzz", lab, &[&["--rate", "150"], options].concat())
}

/// The path and the text of the run's one finding, which is confirmed and has one input.
fn only_finding(namespace: &Namespace, run: &Finished) -> (String, String) {
    let failed = run.with_verdict("fail");
    assert_eq!((run.code, failed.len(), run.with_verdict("inconclusive")), (1, 1, vec![]));
    let path = format!("reports/latest/findings/{}.toml", failed[0].trim_start_matches("fuzz/finding/"));
    let text = std::fs::read_to_string(namespace.path(&path)).unwrap();
    assert!(text.contains("confirmed = true") && text.matches("[[input]]").count() == 1, "{text}");
    (path, text)
}

/// `IMSOS_FUZZ_FOR` says for how long.
#[test]
#[ignore = "needs root, Kamailio and tshark"]
fn a_sound_core_gives_no_finding_and_is_never_made_to_send_outside_the_lab() {
    let namespace = Namespace::new();
    let _core = kamailio(&namespace, &fixture("core.cfg"), &["-m", "512"]);
    let duration = std::env::var("IMSOS_FUZZ_FOR").unwrap_or("20s".to_owned());
    let options = ["--seed", "1", "--rate", "1000", "--duration", &duration];
    let run = namespace.subcommand("fuzz", &lab(), &options);
    assert_eq!((run.code, run.with_verdict("pass").len()), (0, 13));

    // The namespace has no route to any other host, and no name server.
    let counters = namespace.command("nstat").args(["-asz", "IpOutNoRoutes", "Ip6OutNoRoutes"]).output().unwrap();
    let counters = String::from_utf8(counters.stdout).unwrap();
    assert_eq!(Vec::from_iter(counters.lines().filter_map(|line| line.split_whitespace().nth(1))), ["0", "0"]);
    let logs = namespace.logs();
    let names = logs.lines().filter_map(|line| line.split_once("could not resolve hostname: \"")?.1.strip_suffix('"'));
    assert_eq!(Vec::from_iter(names.filter(|name| (1..=255).contains(&name.len()))), [""; 0]);
}

fn find_shrink_and_replay(fault: &str, options: &[&str]) -> String {
    let namespace = Namespace::new();
    let _core = core_with(&namespace, &format!("OUTAGE_{fault}"));
    let run = fuzz(&namespace, &lab(), &[options, &["--duration", "2m", "--findings", "1"]].concat());
    let (path, text) = only_finding(&namespace, &run);
    assert!(text.matches("[[input.change]]").count() <= 2, "{text}");
    println!("FOUND {fault} with {options:?} in {} s: {path}", run.report["seconds"]);
    assert_eq!(namespace.subcommand("replay", &lab(), &[&path]).code, 1);
    text
}

/// A debug build is too slow for the whole plan, so each is looked for in its own flow.
#[rstest]
#[case::value_from_the_psap("RFC_12", "fuzz/preconditions", "field = \"sdp")]
#[case::sequence("TWO_TRANSFERS", "fuzz/transfer", "action = \"then\"")]
#[case::next_call("NEXT_CALL", "fuzz/preconditions", "symptom = \"errors\"")]
#[case::spelling("COMPACT_TYPE", "fuzz/anonymous", "text = \"compact-name\"")]
#[ignore = "needs root and Kamailio"]
fn a_planted_fault_is_found_shrunk_and_replayed(#[case] fault: &str, #[case] flow: &str, #[case] line: &str) {
    let text = find_shrink_and_replay(fault, &[flow, "--seed", "1"]);
    assert!(text.contains(line), "{text}");
}

/// `IMSOS_FUZZ_SEEDS` names the seeds, parted by blanks. With it every fault is looked for in all flows, and without it
/// one that every message can set off.
#[test]
#[ignore = "needs root and Kamailio"]
fn the_planted_faults_are_found_among_all_flows() {
    let Ok(seeds) = std::env::var("IMSOS_FUZZ_SEEDS") else {
        let text = find_shrink_and_replay("LARGE_MESSAGE", &["--seed", "1"]);
        return assert!(text.contains("field = \"X-Unknown\""), "{text}");
    };
    let scripts = [include_str!("outages.cfg"), include_str!("outages-by-rfc.cfg")].concat();
    let faults =
        std::collections::BTreeSet::from_iter(scripts.lines().filter_map(|line| line.strip_prefix("#!ifdef OUTAGE_")));
    // A run mostly waits for an outage to pass, so the seeds run side by side.
    std::thread::scope(|scope| {
        for seed in seeds.split(' ') {
            let faults = &faults;
            scope.spawn(move || {
                for fault in faults {
                    find_shrink_and_replay(fault, &["--seed", seed]);
                }
            });
        }
    });
}

#[test]
#[ignore = "needs root and Kamailio"]
fn a_fault_that_many_messages_set_off_is_one_finding() {
    let namespace = Namespace::new();
    let _core = core_with(&namespace, "OUTAGE_LONG_CALL_ID");
    // Narrowing down takes half of the time. In the rest, the plan must get to a long Call-ID in a second message.
    let options = ["fuzz/anonymous", "fuzz/requests", "--seed", "1", "--rate", "600", "--duration", "70s"];
    let run = namespace.subcommand("fuzz", &lab(), &options);
    assert!(only_finding(&namespace, &run).1.contains("Call-ID"));
    assert!(run.stdout.contains("Left out after it had done harm: Call-ID."));
}

/// The fault harms no call in these flows, so only the hook can tell of it.
#[test]
#[ignore = "needs root and Kamailio"]
fn what_only_the_probe_hook_reports_is_narrowed_down_too() {
    let namespace = Namespace::new();
    let _core = core_with(&namespace, "ALARM");
    let probe = "probe = ['sh', '-c', '! grep -c \"planted alarm\" peers.log']";
    let run =
        fuzz(&namespace, &(lab() + probe), &["fuzz/refused", "--seed", "1", "--duration", "2m", "--findings", "1"]);
    let (_, text) = only_finding(&namespace, &run);
    assert!(text.contains("symptom = \"probe\"") && text.contains("Retry-After"), "{text}");
}

/// At the higher rate even the slow replay of the suspects may be too much for the core.
#[rstest]
#[ignore = "needs root and Kamailio"]
fn a_core_that_is_only_overloaded_gives_no_finding(#[values("150", "300")] rate: &str) {
    let namespace = Namespace::new();
    let _core = core_with(&namespace, "OVERLOAD");
    let options = ["fuzz/anonymous", "--seed", "1", "--rate", rate, "--duration", "20s", "-v"];
    let run = namespace.subcommand("fuzz", &lab(), &options);
    assert_eq!((run.code, run.stdout.contains("so the rate was lowered")), (0, true));
    // An overload is not shrunk, which would take up to 80 trials more.
    assert!(run.stderr.matches("trial of ").count() < 60);
}
