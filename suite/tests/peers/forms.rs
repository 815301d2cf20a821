//! What Kamailio, tshark and the packers really write of one call gives the findings of its pcap.

use rstest::rstest;

use crate::common::Finished;
use crate::kamailio::{LAB, kamailio};
use crate::namespace::{Namespace, fixture};

/// Each writes one form to standard output. `sip.pcapng` has the call without the HEP that reports it.
const FORMS: [(&str, &str); 20] = [
    ("sipdump", "cat dumps/*.data"),
    ("xlog", "cat peers.log"),
    ("hep", "tshark -r run.pcapng -Y 'udp.dstport == 9060 && !icmp' -w -"),
    ("hep-beside-sip", "cat run.pcapng"),
    ("pdus-of-layer-4", "$TSHARK -U 'OSI layer 4' -w -"),
    ("pdus-of-layer-7", "$TSHARK -U 'OSI layer 7' -w -"),
    ("hex", "$TSHARK -x"),
    ("hex-with-summaries", "$TSHARK -x -P"),
    ("hex-with-details", "$TSHARK -x -V"),
    ("json", "$TSHARK -T json"),
    ("json-of-sip", "$TSHARK -T json -Y sip --no-duplicate-keys"),
    ("json-with-bytes", "$TSHARK -T json -x"),
    ("json-raw", "$TSHARK -T jsonraw"),
    ("json-of-pdus", "$TSHARK -U 'OSI layer 7' -w - | tshark -r - -T json"),
    ("ek", "$TSHARK -T ek"),
    ("xz", "xz -9 -c sip.pcapng"),
    ("zstd", "zstd -19 -c sip.pcapng"),
    ("zip", "zip -q - lab.toml sip.pcapng | cat"),
    ("tar", "tar --format=pax -cz lab.toml sip.pcapng"),
    ("converted", "editcap -F snoop sip.pcapng snoop; editcap -F pcapng snoop -"),
];

/// The verdict of each case, who sent each of its messages, and its findings.
fn gist(check: &Finished) -> Vec<String> {
    let mut lines = Vec::new();
    for case in check.cases() {
        lines.push(format!("{} {}", case["verdict"], case["title"]));
        for finding in case["findings"].as_array().unwrap() {
            lines.push(format!("{} {}", finding["rule"], finding["actual"]));
        }
        // A node logs a message before it sends it, so the order may differ.
        let messages = case["messages"].as_array().unwrap().iter();
        let mut hops =
            Vec::from_iter(messages.map(|own| format!("{} {} {}", own["from"], own["to"], own["transport"])));
        hops.sort();
        lines.extend(hops);
    }
    lines
}

#[rstest]
#[case::udp(LAB.to_owned(), 3)]
#[case::old_hep(LAB.to_owned(), 2)]
#[case::tcp_over_ipv6(format!("{LAB}[signalling]\ntransport = 'tcp'").replace("127.0.0.10", "[::1]").replace("127.0.0.20", "[::1]"), 3)]
#[ignore = "needs root, Kamailio, tshark, xz, zstd and zip"]
fn real_tools_give_the_findings_of_the_pcap(#[case] lab: String, #[case] hep_version: u8) {
    let namespace = Namespace::new();
    std::fs::create_dir(namespace.path("dumps")).unwrap();
    let (folder, version) = (format!("TRACES={:?}", namespace.path("dumps")), format!("HEP_VERSION={hep_version}"));
    let core = kamailio(&namespace, &fixture("core.cfg"), &["-A", "FAULT_NO_CELL", "-A", &folder, "-A", &version]);
    assert_eq!(namespace.captured(|| namespace.imsos(&lab, &["ims/location/ncgi"])).code, 1);
    let write = |name: &str, script: &str| {
        let mut shell = namespace.command("bash");
        shell.env("TSHARK", "tshark -n -d udp.port==1024-65535,sip -d tcp.port==1024-65535,sip -r sip.pcapng");
        let output = shell.args(["-o", "pipefail", "-ec", script]).output().unwrap();
        assert!(output.status.success(), "{name}: {}", String::from_utf8_lossy(&output.stderr));
        std::fs::write(namespace.path(name), output.stdout).unwrap();
    };
    // sipdump writes from a process of its own.
    namespace.wait_for("sipdump's file", || {
        write(
            "count",
            "cat dumps/*.data | grep -c '^tag: ' || true; grep -c '<script>: \\(received from\\|sent to\\) ' peers.log",
        );
        let counts = std::fs::read_to_string(namespace.path("count")).unwrap();
        counts.lines().next() == counts.lines().nth(1)
    });
    drop(core);
    write("sip.pcapng", "tshark -r run.pcapng -Y '!(udp.port == 9060)' -w -");

    let of_pcap = namespace.check(&["sip.pcapng"]);
    assert_eq!((of_pcap.code, of_pcap.broken()), (1, vec!["location.cell-intact"]));
    let mut differing = Vec::new();
    for (name, script) in if hep_version == 3 { &FORMS[..] } else { &FORMS[2..4] } {
        write(name, script);
        if gist(&namespace.check(&[name])) != gist(&of_pcap) {
            differing.push(name);
        }
    }
    assert_eq!(differing, [&""; 0]);
}
