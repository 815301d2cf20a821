//! Verdicts on a bad network, under a flood, and with nowhere to write.

use std::net::UdpSocket;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rstest::rstest;

use crate::TestDir;
use crate::common::{Finished, IMSOS, value};

const CASES: [&str; 6] =
    ["ims/urn/police", "ims/380/", "*/active-call", "*/aka-resync", "device/call/emergency-", "*/h1-a"];

#[rstest]
fn a_conforming_target_never_fails_on_a_bad_network(#[values("1", "2", "3")] seed: &str) {
    let demo = TestDir::new().imsos(&[&["demo", "--strict", "--lossy", seed], &CASES[..]].concat());
    assert_eq!((demo.with_verdict("fail"), demo.with_verdict("pass").len() > 5), (vec![], true));
}

#[rstest]
fn a_faulty_target_never_passes_on_a_bad_network(#[values("1", "2", "3")] seed: &str) {
    let demo = TestDir::new().imsos(&["demo", "ims/urn/police", "--lossy", seed, "--fault", "drops-sub-service"]);
    assert_eq!((demo.with_verdict("pass"), demo.code != 0), (vec![], true));
}

/// Each seed loses or delays the very message that the verdict hangs on.
#[rstest]
#[case::late_first_notify("ims/srvcc/msc-informed", "msc-uninformed", "65")]
#[case::lost_invite("ims/380/not-forwarded", "380-and-forward", "4")]
#[case::lost_register("device/register/no-deregistration", "ue-deregisters", "3")]
#[case::slow_second_call("device/380/wrong-identity", "ue-trusts-any-380", "2")]
#[case::late_garbage("ims/register/emergency", "garbage", "40")]
fn a_lost_message_hides_no_fault(#[case] id: &str, #[case] fault: &str, #[case] seed: &str) {
    let demo = TestDir::new().imsos(&["demo", id, "--lossy", seed, "--fault", fault, "--strict"]);
    assert_eq!(demo.with_verdict("fail"), [id]);
}

#[rstest]
#[case::sound(&[], false)]
#[case::lossy(&["--lossy", "1"], true)]
fn a_run_says_when_loss_has_lengthened_its_watches(#[case] network: &[&str], #[case] is_said: bool) {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&[&["ims"], network].concat());
    let run = dir.run(&lab.replace("repeats = 0", ""), &["ims/location/", "ims/380/not-forwarded"]);
    assert_eq!((run.code, run.stderr.contains("watched for longer")), (0, is_said));
}

#[test]
fn a_gap_in_the_voice_is_no_verdict_on_a_bad_network() {
    let id = "ims/srvcc/active-call";
    let demo = TestDir::new().imsos(&["demo", id, "--lossy", "1", "--fault", "slow-transfer", "--strict"]);
    assert_eq!(
        (demo.code, demo.with_verdict("inconclusive"), demo.stdout.contains("warning[media.gap]")),
        (3, vec![id], true)
    );
}

/// With these seeds the core tends to release the old leg first, so that its fault is never put to the test.
#[rstest]
fn a_release_that_the_core_forestalls_is_no_pass(#[values("24", "119")] seed: &str) {
    let demo = TestDir::new().imsos(&["demo", "ims/srvcc/ue-release", "--lossy", seed, "--fault", "follows-old-leg"]);
    assert_eq!([demo.with_verdict("skipped"), demo.with_verdict("fail")].concat(), ["ims/srvcc/ue-release"]);
}

#[rstest]
#[case::conforming(&[], 0, &[])]
#[case::faulty(&["--fault", "drops-sub-service"], 1, &["route.pstn-address", "urn.kept"])]
fn a_flood_of_garbage_changes_no_verdict(#[case] fault: &[&str], #[case] code: i32, #[case] broken: &[&str]) {
    let (dir, is_over) = (TestDir::new(), AtomicBool::new(false));
    let (_core, lab) = dir.serve(&[&["ims"], fault].concat());
    let flood = || {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let starts: [&[u8]; 4] =
            [b"", b"INVITE sip:x SIP/2.0\r\n", b"SIP/2.0 200 OK\r\nCall-ID: ", b"OPTIONS sip:x SIP/2.0\r\n\r\n"];
        for start in starts.iter().cycle().take(30_000).take_while(|_| !is_over.load(Ordering::Relaxed)) {
            let noise = std::iter::repeat_with(|| fastrand::u8(..)).take(fastrand::usize(..1400));
            let _ = socket.send_to(&Vec::from_iter(start.iter().copied().chain(noise)), value(&lab, "psap"));
            std::thread::sleep(Duration::from_micros(200));
        }
    };
    let run = std::thread::scope(|scope| {
        scope.spawn(flood);
        let run = dir.run(&lab, &["ims/urn/", "ims/location/"]);
        is_over.store(true, Ordering::Relaxed);
        run
    });
    assert_eq!((run.code, run.broken(), run.stderr.contains("messages of garbage")), (code, broken.to_vec(), true));
}

#[test]
fn a_folder_that_cannot_be_made_is_exit_2_before_any_call() {
    let dir = TestDir::new();
    dir.save("");
    let demo = dir.imsos(&["demo", "--out", "lab.toml/reports"]);
    assert_eq!(
        (demo.code, &*demo.stdout, demo.stderr.contains("cannot write reports to lab.toml/reports")),
        (2, "", true)
    );
}

#[rstest]
#[case::conforming(&[], 3)]
#[case::faulty(&["--fault", "drops-sub-service"], 1)]
#[ignore = "needs root, for a small file system"]
fn a_full_disk_leaves_no_part_of_a_report_and_no_earlier_one(#[case] fault: &[&str], #[case] code: i32) {
    let dir = TestDir::new();
    let script = "mkdir out; mount -t tmpfs -o size=8k none out; echo earlier >out/report.html
        \"$0\" demo ims/urn/ --out out \"$@\" && exit; code=$?; ls -A out >left; exit $code";
    let mut shell = Command::new("unshare");
    shell.args(["--mount", "sh", "-ec", script, IMSOS]).args(fault).current_dir(&dir.0).stdin(Stdio::null());
    let demo = Finished::of(shell.output().unwrap(), dir.0.path());
    assert_eq!((demo.code, demo.stderr.contains("No space left on device")), (code, true));
    assert_eq!(std::fs::read_to_string(dir.0.path().join("left")).unwrap(), "");
}

#[test]
fn shards_share_the_cases_between_them() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims"]);
    let passed = |more: &[&str]| {
        let run = dir.run(&lab, &[&["ims/location/"], more].concat());
        Vec::from_iter(run.with_verdict("pass").into_iter().map(str::to_owned))
    };
    let (mut whole, shares) = (passed(&[]), ["1/3", "2/3", "3/3"].map(|shard| passed(&["--shard", shard])));
    let mut together = shares.concat();
    whole.sort();
    together.sort();
    assert!(together == whole && shares.iter().all(|share| !share.is_empty()));
}
