//! What `check` finds does not depend on how many threads judge.

use crate::TestDir;

#[test]
fn the_report_is_the_same_with_any_number_of_workers() {
    let dir = TestDir::new();
    let invite = include_str!("../../../vectors/messages/invite.sip");
    let call_id = invite.lines().find(|line| line.starts_with("Call-ID")).unwrap();
    // There are more calls than are reported one by one, both with a finding and without.
    let mut log = String::new();
    for number in 0..1300 {
        let fault = if number % 2 == 0 { "" } else { "\r\nExpires: never" };
        log += &invite.replace(call_id, &format!("Call-ID: call-{number}{fault}"));
    }
    std::fs::write(dir.0.path().join("log.txt"), log).unwrap();

    let reported = |jobs| {
        let output = dir.command(&["check", "log.txt", "--jobs", jobs]).output().unwrap();
        let stdout = String::from_utf8(output.stdout).unwrap();
        let (without_time, _) = stdout.rsplit_once(" in ").unwrap();
        (output.status.code(), without_time.to_owned())
    };
    let alone = reported("1");
    assert!(alone.0 == Some(1) && alone.1.contains("only counted"), "{}", alone.1);
    assert!(reported("2") == alone && reported("7") == alone);
}
