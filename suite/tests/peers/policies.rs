//! Kamailio with several centres, session timers and the regulator's options, and rtpengine for its media.

use rstest::rstest;
use toml::{Table, Value};

use crate::common::{Running, requires};
use crate::kamailio::{LAB, is_lacking, kamailio};
use crate::namespace::{Namespace, fixture};
use crate::operators::{assert_passes, rtpengine};

fn lab() -> String {
    let mut lab: Table = LAB.parse().unwrap();
    for (name, added) in include_str!("policies.toml").parse::<Table>().unwrap() {
        let table = lab.entry(name).or_insert(Value::Table(Table::new()));
        table.as_table_mut().unwrap().extend(added.as_table().unwrap().clone());
    }
    lab.to_string()
}

fn core(namespace: &Namespace, options: &[&str]) -> [Running; 2] {
    let options = [&["-A", "POLICIES"], options].concat();
    [rtpengine(namespace), kamailio(namespace, &fixture("core.cfg"), &options)]
}

#[test]
#[ignore = "needs root, Kamailio, rtpengine and tshark"]
fn a_conforming_core_passes_with_no_warning() {
    let namespace = Namespace::new();
    let _core = core(&namespace, &[]);
    let run = namespace.dissected(|| namespace.imsos(&lab(), &["--strict"]));
    assert_passes(&run, &["ims/centre/next-after-silence", "ims/media/no-common-codec", "ims/policy/giba"]);
    let is_unserved = |id: &&str| is_lacking(id) || requires(id, "tcp") || requires(id, "third-party-register");
    assert_eq!(run.with_verdict("skipped").into_iter().find(|id| !is_unserved(id)), None);

    // tshark finds the key '#' and the typed text where the session descriptions say that they are.
    let from_relay = "ip.src == 127.0.0.40";
    assert_ne!(namespace.frames(&format!("{from_relay} && rtpevent.event_id == 11")), "");
    assert_ne!(namespace.frames(&format!("{from_relay} && rtp.block-length && frame contains \"Hilfe\"")), "");
}

#[rstest]
#[case("CELL_IGNORED", "ims/centre/by-cell", &["centre.by-cell"])]
#[case("ROUTING_BAN", "ims/centre/routing-no", &["centre.routing-forbidden"])]
#[case("NO_OVERFLOW", "ims/centre/next-after-refusal", &["centre.next"])]
#[case("REFRESH", "ims/mid-call/refresh-emergency", &["call.target-refresh"])]
#[case("OWN_UPDATE", "ims/mid-call/update-normal", &["call.target-refresh"])]
#[case("ENDS_AT_REFRESH", "ims/mid-call/update-unregistered", &["call.kept", "call.target-refresh"])]
#[case("GRUU_TARGET", "ims/mid-call/gruu-normal", &["call.release", "call.target-refresh"])]
#[case("SESSION_INTERVAL", "ims/mid-call/refresh-emergency", &["call.session-timer"])]
#[case("INFO", "ims/mid-call/info-emergency", &["call.later-requests"])]
#[case("NEW_LOCATION", "ims/mid-call/location-emergency", &["location.update-intact"])]
#[case("NO_TEXT", "ims/media/text-emergency", &["media.text-kept", "sdp.streams"])]
#[case("BLOCKS_DTMF", "ims/media/dtmf-emergency", &["media.digits"])]
#[case("LATIN_ONLY", "ims/location/civic", &["location.pidf-intact"])]
#[case("NEEDS_CELL", "ims/imperfect/no-cell-unregistered", &["route.reaches-psap"])]
#[case("PRIVACY", "ims/policy/private-identity", &["privacy.identity"])]
#[case("PRIVATE_FROM", "ims/policy/private-identity", &["privacy.identity"])]
#[case("GIBA_UNVERIFIED", "ims/policy/giba-other-imsi", &["giba.verified"])]
#[case("CS_MEDIA", "ims/380/cs-media", &["380.cs-media"])]
#[ignore = "needs root, Kamailio and rtpengine"]
fn a_single_fault_fails_by_its_rules(#[case] fault: &str, #[case] id: &str, #[case] rules: &[&str]) {
    let namespace = Namespace::new();
    let _core = core(&namespace, &["-A", &format!("FAULT_{fault}")]);
    let run = namespace.imsos(&lab(), &[id, "ims/call/voice"]);
    assert_eq!((run.code, &run.broken()[..], run.with_verdict("inconclusive")), (1, rules, vec![]));
    assert!(run.with_verdict("fail").contains(&id));
}

/// rtpengine lists the codecs that it can transcode in each offer, and in no answer.
#[test]
#[ignore = "needs root, Kamailio and rtpengine"]
fn an_unchanged_sdp_version_warns_while_only_spare_codecs_change() {
    let namespace = Namespace::new();
    let _core = core(&namespace, &["-A", "FAULT_SDP_VERSION"]);
    let refresh = "ims/mid-call/refresh-emergency";
    assert_passes(&namespace.imsos(&lab(), &[refresh]), &[refresh]);
    let run = namespace.imsos(&lab(), &[refresh, "--strict"]);
    assert!(run.code == 1 && run.stdout.contains("sdp.origin"), "{}", run.stdout);
}

/// The example of the manual's page on the call. It takes 100 s, so the two cores are tried side by side.
#[test]
#[ignore = "needs root, Kamailio and rtpengine"]
fn a_refreshed_call_outlasts_its_first_interval_unless_the_timer_runs_on() {
    let example = include_str!("../../../docs/call.md").split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    let broken_with = |options: &[&str]| {
        let namespace = Namespace::new();
        let _core = core(&namespace, options);
        std::fs::write(namespace.path("long-call.toml"), example).unwrap();
        let run = namespace.imsos(&lab(), &["--cases", "long-call.toml", "lab/"]);
        (run.code, run.broken().join(" "))
    };
    std::thread::scope(|scope| {
        let faulty = scope.spawn(|| broken_with(&["-A", "FAULT_TIMER_NOT_RESTARTED"]));
        assert_eq!(broken_with(&[]), (0, String::new()));
        assert_eq!(faulty.join().unwrap(), (1, "call.kept".to_owned()));
    });
}
