//! What the specs allow a core to do fails no case.

use std::sync::Mutex;

use crate::TestDir;

/// Most of the time goes into waiting.
const AT_ONCE: usize = 6;

/// How many cases a habit may leave without a subject. Any other habit leaves none.
const SKIPS: [(&str, usize); 11] = [
    ("routing-key", 8),
    ("tel-only", 1),
    ("hides-imei", 5),
    ("removes-cell", 8),
    ("removes-position", 15),
    ("psap-as-uri", 23),
    ("112-to-mgcf", 1),
    ("behind-border", 1),
    ("media-relay", 1),
    ("refuses-messages", 6),
    ("pcrf-identities", 1),
];

/// What is wrong with the catalogue's results under this habit, if anything.
fn miss(habit: &str) -> Option<String> {
    // Whether the cases for IPsec run depends on who runs the tests.
    let demo = TestDir::new().imsos(&["demo", "ims/", "--exclude", "*ipsec*", "--habit", habit]);
    let (skipped, inconclusive) = (demo.with_verdict("skipped"), demo.with_verdict("inconclusive"));
    let may_skip = SKIPS.iter().find(|(name, _)| *name == habit).map_or(0, |(_, count)| *count);
    let has_few_skips = skipped.len() <= may_skip || habit == "no-emergency-registration";
    let is_sound = demo.code == 0 && demo.broken().is_empty() && inconclusive.is_empty() && has_few_skips;
    (!is_sound).then(|| {
        format!(
            "{habit}: exit {}, broken {:?}, inconclusive {inconclusive:?}, skipped {skipped:?}",
            demo.code,
            demo.broken()
        )
    })
}

#[test]
fn under_each_habit_the_catalogue_has_no_failure() {
    let listed = TestDir::new().imsos(&["list", "--habits"]).stdout;
    let habits = Vec::from_iter(
        listed.lines().filter_map(|line| line.split(' ').next()).filter(|name| !name.starts_with("ue-")),
    );
    assert!(SKIPS.iter().all(|(name, _)| habits.contains(name)));
    let (waiting, misses) = (Mutex::new(habits), Mutex::new(Vec::new()));
    let next = || waiting.lock().unwrap().pop();
    std::thread::scope(|scope| {
        for _ in 0..AT_ONCE {
            scope.spawn(|| {
                while let Some(habit) = next() {
                    let miss = miss(habit);
                    misses.lock().unwrap().extend(miss);
                }
            });
        }
    });
    assert_eq!(misses.into_inner().unwrap(), [""; 0]);
}

/// The lab file is that of the plain core, so the key that the habit needs is missing.
#[rstest::rstest]
#[case("own-ringback", "ims/urn/police", "local_ringback", 3)]
#[case("named-routes", "ims/urn/police", "core.ims.test cannot be resolved", 3)]
#[case("routing-key", "ims/tel-uri/sip-preferred", "routing_keys", 1)]
#[case("tel-only", "ims/tel-uri/tel-preferred", "sip_identity_removed", 1)]
#[case("removes-cell", "ims/location/ncgi", "cell_removed", 1)]
#[case("psap-as-uri", "ims/urn/police", "psap_addresses", 1)]
#[case("no-emergency-registration", "ims/", "emergency_registration", 3)]
fn where_a_key_would_help_the_message_names_it(
    #[case] habit: &str,
    #[case] filter: &str,
    #[case] words: &str,
    #[case] code: i32,
) {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims", "--habit", habit]);
    let is_missing = |line: &&str| line.starts_with(words) || line.starts_with("\"core.ims.test\"");
    let lab = Vec::from_iter(lab.lines().filter(|line| !is_missing(line))).join("\n");
    // A name server that does not answer, so that no query leaves this machine.
    let deaf = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let lab = lab.replace("[signalling]", &format!("[signalling]\nname_server = '{}'", deaf.local_addr().unwrap()));
    assert!(lab.contains("name_server"));
    let run = dir.run(&lab, &[filter]);
    assert_eq!((run.code, [&run.stdout, &run.stderr].iter().any(|text| text.contains(words))), (code, true));
    assert_eq!(run.with_verdict("fail").is_empty(), code == 3);
}
