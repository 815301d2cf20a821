//! Cores as operators build them: `core.cfg`, and behind it further nodes of Kamailio, rtpengine and sippy.

use rstest::rstest;

use crate::common::{Finished, Running, value};
use crate::kamailio::{LAB, kamailio, kamailio_on, reference_eatf, with_msc};
use crate::namespace::{Namespace, fixture};

const PSAP: &str = "127.0.0.20:5070";
const BORDER: &str = "127.0.0.12:5062";
const LAST_HOP: &str = "127.0.0.13:5063";

/// Each kind of request within a dialog, from either end, and each thing that the PSAP must get.
const SELECTION: [&str; 8] = [
    "ims/call/",
    "ims/imei/",
    "ims/tel-uri/",
    "ims/location/",
    "ims/ecall/",
    "ims/380/",
    "ims/mid-call/*-emergency",
    "ims/media/*-emergency",
];

fn define(name: &str, text: impl std::fmt::Display) -> String {
    format!("{name}=\"{text}\"")
}

fn core(namespace: &Namespace, next: &str, switches: &[&str]) -> Running {
    let next = define("NEXT", format!("sip:{next}"));
    let options = Vec::from_iter([&*next].iter().chain(switches).flat_map(|switch| ["-A", switch]));
    kamailio(namespace, &fixture("core.cfg"), &options)
}

fn transit(namespace: &Namespace, own: &str, next: &str, switches: &[&str]) -> Running {
    let (listen, next) = (format!("udp:{own}"), define("NEXT", format!("sip:{next}")));
    let mut options = vec!["-l", &listen, "-A", &next];
    options.extend(switches.iter().flat_map(|switch| ["-A", switch]));
    kamailio_on(own.rsplit(':').next().unwrap().parse().unwrap(), namespace, &fixture("transit.cfg"), &options)
}

pub fn rtpengine(namespace: &Namespace) -> Running {
    let mut command = namespace.command("rtpengine");
    command.args(["--config-file=none", "--foreground", "--log-stderr", "--log-level=4", "--table=-1"]);
    namespace.start(command.args(["--interface=127.0.0.40", "--listen-ng=127.0.0.40:2223"]), 2223)
}

/// The lab file for a core whose E-CSCF does not see the PSAP itself, with further declarations.
fn lab(declared: &str) -> String {
    LAB.replace("next_hop = \"psap\"", declared)
}

pub fn assert_passes(run: &Finished, ids: &[&str]) {
    assert_eq!((run.code, run.with_verdict("fail"), run.with_verdict("inconclusive")), (0, vec![], vec![]));
    let passed = run.with_verdict("pass");
    assert_eq!(Vec::from_iter(ids.iter().filter(|id| !passed.contains(id))), [&""; 0]);
}

/// The E-CSCF's name has no port, and no address of its own: only its NAPTR and SRV records lead to it.
#[test]
#[ignore = "needs root, Kamailio and dnsmasq"]
fn three_hops_with_names() {
    let namespace = Namespace::new();
    let mut dnsmasq = namespace.command("dnsmasq");
    dnsmasq.args(["--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--local=/ims.test/"]).args([
        "--local-ttl=60",
        "--host-record=pcscf.ims.test,127.0.0.10",
        "--host-record=sos.ims.test,127.0.0.14",
        "--host-record=node-1.ims.test,127.0.0.12",
        "--host-record=bgcf.ims.test,127.0.0.13",
        "--host-record=psap.ims.test,127.0.0.20",
        "--naptr-record=ecscf.ims.test,10,10,s,SIP+D2U,,_sip._udp.ecscf.ims.test",
        "--srv-host=_sip._udp.ecscf.ims.test,node-1.ims.test,5062",
    ]);
    let _names = namespace.start(&mut dnsmasq, 53);
    let _bgcf = transit(&namespace, LAST_HOP, "psap.ims.test:5070", &["OFF_ROUTE"]);
    let _ecscf = transit(&namespace, BORDER, "bgcf.ims.test:5063", &[&define("HOST", "ecscf.ims.test")]);
    let _pcscf = core(&namespace, "ecscf.ims.test", &["NAMES"]);
    let lab = lab("")
        .replace("\"127.0.0.10:5060\"", "'pcscf.ims.test'\nemergency_pcscf = 'sos.ims.test:5064'")
        .replace("127.0.0.20", "psap.ims.test");
    assert_passes(
        &namespace.imsos(&lab, &SELECTION),
        &["ims/call/psap-release", "ims/ecall/update", "ims/tel-uri/callback"],
    );

    // imsos now asks a name server that is not there, and has every name in [hosts] but the E-CSCF's.
    let hosts = "'pcscf.ims.test' = '127.0.0.10'\n'sos.ims.test' = '127.0.0.14'\n'psap.ims.test' = '127.0.0.20'";
    let lab = format!("{lab}[signalling]\nname_server = '127.0.0.1:54'\n[hosts]\n{hosts}\n");
    let run = namespace.imsos(&lab, &["ims/call/psap-release"]);
    assert_eq!((run.code, run.with_verdict("inconclusive")), (3, vec!["ims/call/psap-release"]));
    assert!(run.stdout.contains("ecscf.ims.test cannot be resolved"));
    let run = namespace.imsos(&format!("{lab}'ecscf.ims.test' = '{BORDER}'"), &["ims/call/psap-release"]);
    assert_passes(&run, &["ims/call/psap-release"]);
}

#[test]
#[ignore = "needs root and Kamailio"]
fn a_border_that_masks_the_topology() {
    let namespace = Namespace::new();
    let _nodes = [transit(&namespace, BORDER, PSAP, &["TOPOH"]), core(&namespace, BORDER, &[])];
    let run = namespace.imsos(&lab(""), &SELECTION);
    assert_passes(&run, &["ims/call/psap-release", "ims/imei/anonymous-call", "ims/location/ncgi"]);
    assert!(run.report.to_string().contains("127.0.0.99"));
}

/// It stands in as the Contact, so the IMEI is lost. That is a failure only where the lab declares that it arrives.
#[test]
#[ignore = "needs root, Kamailio and sqlite3"]
fn a_border_that_removes_the_topology() {
    let namespace = Namespace::new();
    let schemas = ["standard", "topos"].map(|name| format!(".read /usr/share/kamailio/db_sqlite/{name}-create.sql"));
    let mut sqlite = namespace.command("sqlite3");
    assert!(sqlite.args(["topos.db", "PRAGMA journal_mode=WAL"]).args(schemas).output().unwrap().status.success());
    let database = define("DATABASE", format!("sqlite://{}", namespace.path("topos.db").display()));
    let _nodes = [transit(&namespace, BORDER, PSAP, &["TOPOS", &database]), core(&namespace, BORDER, &[])];
    let run = namespace.imsos(&lab("").replace("imei_forwarded = true", ""), &SELECTION);
    assert_passes(&run, &["ims/call/psap-release", "ims/location/ncgi"]);
    let run = namespace.imsos(&lab(""), &["ims/imei/anonymous-call"]);
    assert_eq!((run.code, run.broken()), (1, vec!["imei.forwarded"]));
}

#[test]
#[ignore = "needs root and Kamailio"]
fn flood_protection_is_met_with_a_pause() {
    let namespace = Namespace::new();
    let _core = kamailio(&namespace, &fixture("core.cfg"), &["-A", "PIKE=0"]);
    let run = namespace.imsos(&format!("{LAB}pause = '1s'"), &["ims/urn/"]);
    assert_passes(&run, &["ims/urn/sos", "ims/urn/declared", "ims/urn/unregistered"]);
}

#[rstest]
#[ignore = "needs root and Kamailio"]
fn a_ban_is_no_failure_and_names_its_cure(#[values(0, 403, 503)] status: u16) {
    let namespace = Namespace::new();
    let _core = kamailio(&namespace, &fixture("core.cfg"), &["-A", &format!("PIKE={status}")]);
    let run = namespace.imsos(&format!("{LAB}wait = '2s'"), &["ims/urn/"]);
    assert_eq!((run.code, run.with_verdict("fail"), run.stderr.contains("`pause`")), (3, vec![], true));
}

/// The PSAP is out of service before the run, and again after the case in which it is silent.
#[test]
#[ignore = "needs root and Kamailio"]
fn a_border_that_pings_its_psap() {
    let namespace = Namespace::new();
    std::fs::write(namespace.path("dispatcher.list"), format!("1 sip:{PSAP}\n")).unwrap();
    let list = define("LIST", namespace.path("dispatcher.list").display());
    let _nodes = [transit(&namespace, BORDER, PSAP, &["PINGS", &list]), core(&namespace, BORDER, &[])];
    namespace.wait_for("the first ping to fail", || namespace.logs().contains("the PSAP is down"));
    let run = namespace.imsos(&lab(""), &["ims/call/", "ims/ecall/"]);
    assert_passes(&run, &["ims/call/reaches-psap", "ims/call/silent-psap", "ims/ecall/manual"]);
    assert!(namespace.logs().matches("the PSAP is down").count() >= 2);
}

#[rstest]
#[case::relays("strict-source", "transparent", "RTP/AVP 1")]
#[case::transcodes(
    "codec-strip-AMR-WB codec-strip-AMR codec-strip-EVS codec-mask-PCMA codec-transcode-PCMU",
    "transcoded",
    "RTP/AVP 0"
)]
#[ignore = "needs root, Kamailio and rtpengine"]
fn a_media_relay(#[case] flags: &str, #[case] media_path: &str, #[case] offered: &str) {
    let namespace = Namespace::new();
    let _relay = rtpengine(&namespace);
    let _nodes = [transit(&namespace, BORDER, PSAP, &[&define("RELAY", flags)]), core(&namespace, BORDER, &[])];
    // These flags leave a phone that has no G.711 without a codec. policies.cfg serves such a phone.
    let selection = [&SELECTION[..], &["--exclude", "*/evs-*"]].concat();
    let run = namespace.imsos(&lab(&format!("media_path = '{media_path}'")), &selection);
    assert_passes(
        &run,
        &[
            "ims/media/text-emergency",
            "ims/media/dtmf-emergency",
            "ims/call/voice",
            "ims/location/pidf-value",
            "ims/ecall/manual",
        ],
    );
    let voice = run.cases().iter().find(|case| case["id"] == "ims/call/voice").unwrap();
    let at_psap = voice["messages"].as_array().unwrap().iter().find(|message| message["to"] == "psap").unwrap();
    let invite = at_psap["text"].as_str().unwrap();
    assert!(invite.contains("c=IN IP4 127.0.0.40") && invite.contains(offered), "{invite}");
    assert_eq!(voice["findings"].as_array().unwrap().len(), 0);
}

#[rstest]
#[case::before_the_eatf(true)]
#[case::behind_the_eatf(false)]
#[ignore = "needs root, Kamailio and rtpengine"]
fn a_transfer_passes_through_rtpengine(#[case] is_before: bool) {
    let namespace = Namespace::new();
    let (_eatf, served) = reference_eatf(&namespace);
    let (eatf, after_eatf, relay) = (value(&served, "atcf"), value(&served, "psap"), define("RELAY", "replace-origin"));
    let _relay = rtpengine(&namespace);
    let (_nodes, psap) = if is_before {
        ([transit(&namespace, BORDER, eatf, &[&relay]), core(&namespace, BORDER, &[])], after_eatf)
    } else {
        ([transit(&namespace, after_eatf, PSAP, &[&relay]), core(&namespace, eatf, &[])], PSAP)
    };
    // transit.cfg does not take an offer back from the relay when the PSAP refuses it.
    let run = namespace.imsos(&with_msc(&lab("")).replace(PSAP, psap), &["ims/srvcc/", "--exclude", "*/psap-refuses"]);
    assert_passes(&run, &["ims/srvcc/active-call"]);
    let transfer = run.cases().iter().find(|case| case["id"] == "ims/srvcc/active-call").unwrap();
    assert!(transfer["measurements"]["voice_gap_ms"].is_u64() && transfer.to_string().contains("c=IN IP4 127.0.0.40"));
}

/// Sippy knows no URN, so Kamailio spells it as a SIP URI on the way in, and back on the way out.
#[test]
#[ignore = "needs root, Kamailio and sippy"]
fn a_b2bua() {
    const B2BUA: &str = "127.0.0.15:5065";
    let namespace = Namespace::new();
    let python = std::env::var("IMSOS_PYTHON").expect("IMSOS_PYTHON names a Python that has sippy");
    let _b2bua = namespace.start(namespace.command(&python).arg(fixture("b2bua.py")).args([B2BUA, LAST_HOP]), 5065);
    let _nodes = [
        transit(&namespace, LAST_HOP, PSAP, &["FROM_B2BUA"]),
        transit(&namespace, BORDER, B2BUA, &["TO_B2BUA"]),
        core(&namespace, BORDER, &[]),
    ];
    // b2bua.py passes on only the first INVITE's fields, no tel URI, and no body that is not ASCII.
    let lab = lab("").replace("imei_forwarded = true", "").replace("resource_priority = true", "");
    let mut filters = SELECTION.to_vec();
    for unserved in ["ims/ecall/", "*/mgcf", "ims/location/civic*", "ims/location/several"] {
        filters.extend(["--exclude", unserved]);
    }
    let run = namespace.imsos(&lab, &filters);
    assert_passes(&run, &["ims/call/psap-release", "ims/call/voice", "ims/location/ncgi", "ims/tel-uri/answer"]);
}
