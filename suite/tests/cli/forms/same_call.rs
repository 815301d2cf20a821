//! The same call gives the same findings in every form.
//!
//! The calls are those of the reference targets, sound and with faults. Each is written by every writer, over IPv4 or
//! IPv6 and over UDP or TCP, and what `check` says of it is held against what it says of the plain pcap.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use etherparse::{SlicedPacket, TransportSlice};
use fastrand::Rng;
use pcap_file::pcapng::{Block, PcapNgReader};
use serde_json::Value;

use super::packets::plain_pcap;
use super::{Sent, Writer, captures, containers, logs};
use crate::TestDir;

#[derive(Clone, Copy, PartialEq)]
enum Keeps {
    Bytes,
    /// A binary part is lost, which must be said.
    Text,
}

#[derive(Clone, Copy, PartialEq)]
enum Shows {
    EveryHop,
    HandsetsHop,
    /// It has a transport of its own, so the call over TCP stands for it.
    OwnTransport,
}

use Keeps::{Bytes, Text};
use Shows::{EveryHop, HandsetsHop, OwnTransport};

const FORMS: [(&str, Writer, Keeps, Shows); 38] = [
    ("vxlan", captures::vxlan, Bytes, EveryHop),
    ("geneve", captures::geneve, Bytes, EveryHop),
    ("gre", captures::gre, Bytes, EveryHop),
    ("erspan", captures::erspan, Bytes, EveryHop),
    ("mpls", captures::mpls, Bytes, EveryHop),
    ("pppoe", captures::pppoe, Bytes, EveryHop),
    ("sctp", captures::sctp, Bytes, OwnTransport),
    ("scat-packets", captures::scat_packets, Bytes, EveryHop),
    ("scat-messages", captures::scat_messages, Bytes, HandsetsHop),
    ("hep", captures::hep, Bytes, EveryHop),
    ("hep-over-tcp", captures::hep_over_tcp, Bytes, EveryHop),
    ("hep-1-or-2", captures::hep_1_or_2, Bytes, EveryHop),
    ("hep-beside-sip", captures::hep_beside_sip, Bytes, EveryHop),
    ("exported-messages", captures::exported_messages, Bytes, EveryHop),
    ("exported-segments", captures::exported_segments, Bytes, EveryHop),
    ("sloppy-pcapng", captures::sloppy_pcapng, Bytes, EveryHop),
    ("containers", containers::nested, Bytes, EveryHop),
    ("asterisk", logs::asterisk, Text, EveryHop),
    ("chan-sip", logs::chan_sip, Text, EveryHop),
    ("pjsua", logs::pjsua, Text, EveryHop),
    ("freeswitch-trace", logs::freeswitch_trace, Text, EveryHop),
    ("freeswitch-dump", logs::freeswitch_dump, Bytes, EveryHop),
    ("oracle", logs::oracle, Text, EveryHop),
    ("homer", logs::homer, Text, EveryHop),
    ("sipdump", logs::sipdump, Bytes, EveryHop),
    ("ngrep", logs::ngrep, Text, EveryHop),
    ("xlog", logs::xlog, Text, EveryHop),
    ("linphone", logs::linphone, Text, EveryHop),
    ("escaped", logs::escaped, Text, EveryHop),
    ("prefixed", logs::prefixed, Text, EveryHop),
    ("journald", logs::journald, Text, EveryHop),
    ("journalctl", logs::journalctl, Text, EveryHop),
    ("docker-json", logs::docker_json, Text, EveryHop),
    ("other-line-ends", logs::other_line_ends, Text, EveryHop),
    ("android", logs::android, Text, HandsetsHop),
    ("qcat", logs::qcat, Text, HandsetsHop),
    ("hex-dump", logs::hex_dump, Bytes, EveryHop),
    ("tshark-json", logs::tshark_json, Bytes, EveryHop),
];

/// The messages of a case that `demo` has played.
fn messages_of(dir: &TestDir, case: &Value) -> Option<Vec<Sent>> {
    let file = std::fs::File::open(dir.0.path().join("reports/latest").join(case["capture"].as_str()?)).unwrap();
    let mut reader = PcapNgReader::new(file).unwrap();
    let (mut call, mut facts) = (Vec::new(), case["messages"].as_array()?.iter());
    while let Some(block) = reader.next_block() {
        let (Block::EnhancedPacket(packet), _) = block.unwrap() else { continue };
        let Some(TransportSlice::Udp(udp)) = SlicedPacket::from_ip(&packet.data).unwrap().transport else {
            return None;
        };
        let facts = facts.next()?;
        let end = |name: &str| facts[name].as_str().unwrap().parse().unwrap();
        call.push(Sent {
            source: end("source"),
            destination: end("destination"),
            is_from_core: facts["from"] == "core",
            is_on_handsets_hop: facts["from"] == "ue" || facts["to"] == "ue",
            is_tcp: false,
            milliseconds: 36_000_000 + (facts["seconds"].as_f64()? * 1000.0) as u64,
            bytes: udp.payload().to_vec(),
        });
    }
    call.retain(|sent| sent.bytes.windows(4).any(|four| four == b"\r\n\r\n"));
    Some(call)
}

/// The call with a host for each party, and over another transport. Only the headers change, so the lengths hold.
fn moved(call: &[Sent], is_ipv6: bool, is_tcp: bool) -> Vec<Sent> {
    let mut hosts = BTreeMap::new();
    for sent in call {
        let (core, other) =
            if sent.is_from_core { (sent.source, sent.destination) } else { (sent.destination, sent.source) };
        for (socket, last) in [(core, 1), (other, if sent.is_on_handsets_hop { 20 } else { 9 })] {
            let host: IpAddr =
                if is_ipv6 { [0x2001, 0xdb8, 0, 0, 0, 0, 0, last].into() } else { [192, 0, 2, last as u8].into() };
            hosts.entry(socket).or_insert(SocketAddr::new(host, socket.port()));
        }
    }
    let moved = |sent: &Sent| {
        let (head, body) = sent.bytes.split_at(memchr::memmem::find(&sent.bytes, b"\r\n\r\n").unwrap());
        let mut head = logs::replace(head, "SIP/2.0/UDP", if is_tcp { "SIP/2.0/TCP" } else { "SIP/2.0/UDP" });
        for (old, new) in &hosts {
            head = logs::replace(&head, &old.to_string(), &new.to_string());
        }
        let (source, destination) = (hosts[&sent.source], hosts[&sent.destination]);
        Sent { source, destination, is_tcp, bytes: [&head, body].concat(), ..sent.clone() }
    };
    call.iter().map(moved).collect()
}

/// For each file in the folder `forms`, the verdict of each case and the rule and the text of each finding.
fn said_of_each(cases: &[Value]) -> BTreeMap<String, Vec<String>> {
    let mut said = BTreeMap::<String, Vec<String>>::new();
    for case in cases {
        let own = said.entry(case["id"].as_str().unwrap().split('/').nth(2).unwrap().to_owned()).or_default();
        own.push(format!("{} {}", case["verdict"], case["title"]));
        for finding in case["findings"].as_array().unwrap() {
            // ngrep shows each byte beyond ASCII as a dot.
            let actual = String::from_iter(
                finding["actual"].to_string().bytes().map(|byte| if byte.is_ascii() { char::from(byte) } else { '.' }),
            );
            own.push(format!("{} {actual}", finding["rule"]));
        }
    }
    said
}

/// The forms in which the call has other findings than in its pcap.
fn differences(call: &[Sent], seed: u64) -> Vec<String> {
    let (dir, mut random) = (TestDir::new(), Rng::with_seed(seed));
    let call = moved(call, seed & 1 == 1, seed & 2 == 2);
    let handsets_hop = Vec::from_iter(call.iter().filter(|sent| sent.is_on_handsets_hop).cloned());
    dir.write("forms/pcap", plain_pcap(&call));
    dir.write("forms/handset-pcap", plain_pcap(&handsets_hop));
    let forms = FORMS.iter().filter(|(.., shows)| *shows != OwnTransport || call[0].is_tcp);
    for (name, write, _, shows) in forms.clone() {
        dir.write(
            &format!("forms/{name}"),
            write(if *shows == HandsetsHop { &handsets_hop } else { &call }, &mut random),
        );
    }
    let check = dir.imsos(&["check", "forms", "--out", "reports/latest", "--jobs", "1"]);
    let mut said = said_of_each(check.cases());
    let (of_pcap, of_handset) = (said.remove("pcap").unwrap(), said.remove("handset-pcap").unwrap_or_default());
    let has_msd = call
        .iter()
        .any(|sent| memchr::memmem::find(&sent.bytes, b"Content-Type: application/EmergencyCallData.eCall").is_some());
    let mut differences = Vec::new();
    for (name, _, keeps, shows) in forms {
        let (due, own) =
            (if *shows == HandsetsHop { &of_handset } else { &of_pcap }, said.remove(*name).unwrap_or_default());
        let is_loss_said = check
            .stderr
            .lines()
            .any(|line| line.contains(&format!("forms/{name}:")) || line.contains(&format!("forms/{name} has MSDs")));
        let blames_more = own.iter().any(|line| line.split(' ').next().unwrap().contains('.') && !due.contains(line));
        if own != *due && !(has_msd && *keeps == Text && is_loss_said && !blames_more) {
            let same = own.iter().zip(due).take_while(|(own, due)| own == due).count();
            differences.push(format!("{name}, seed {seed}: {:?} in place of {:?}", &own[same..], &due[same..]));
        }
    }
    differences
}

/// How many calls `demo` has played with these arguments, and where their forms differ.
fn compare(arguments: &[&str], seeds: &mut impl Iterator<Item = u64>) -> (usize, Vec<String>) {
    let dir = TestDir::new();
    let demo = dir.imsos(&[&["demo"], arguments].concat());
    let calls = demo.cases().iter().filter_map(|case| messages_of(&dir, case)).filter(|call| !call.is_empty());
    let calls = Vec::from_iter(calls);
    let found = calls.iter().zip(seeds).flat_map(|(call, seed)| differences(call, seed));
    (calls.len(), found.map(|difference| format!("{arguments:?} {difference}")).collect())
}

#[test]
fn a_call_gives_the_findings_of_its_pcap_in_every_form() {
    let runs: [&[&str]; 7] = [
        &["ims/urn/police", "ims/ecall/automatic", "ims/srvcc/active-call", "device/380/contact-urn"],
        &["ims/location/ncgi", "--fault", "strips-cell"],
        &["ims/tel-uri/sip-preferred", "--fault", "no-callback-tel"],
        &["ims/srvcc/active-call", "--fault", "stale-media"],
        &["ims/register/gruu", "--fault", "temp-gruu"],
        &["device/380/contact-urn", "--fault", "ue-ignores-contact"],
        &["ims/imperfect/broken-xml", "ims/imperfect/dangling-emergency"],
    ];
    let mut seeds = 0..;
    for arguments in runs {
        let (calls, differences) = compare(arguments, &mut seeds);
        assert!(calls > 0 && differences.is_empty(), "{}", differences.join("\n"));
    }
}

/// `IMSOS_EVERY_FAULT=1` plays each row of the table, and not only each 120th.
#[test]
#[ignore = "takes minutes for the whole table"]
fn so_do_the_calls_of_the_table_of_faults() {
    let step = std::env::var("IMSOS_EVERY_FAULT").map_or(120, |step| step.parse().unwrap());
    let (mut seeds, mut total, mut all) = (100.., 0, Vec::new());
    for row in include_str!("../../../../vectors/faults.tsv").lines().skip(1).step_by(step) {
        let [fault, id, _] = Vec::from_iter(row.split('\t'))[..] else { panic!("{row}") };
        if !crate::common::requires(id, "ipsec") {
            let (calls, differences) = compare(&[id, "--fault", fault], &mut seeds);
            total += calls;
            all.extend(differences);
        }
    }
    println!("{total} calls in {} forms", FORMS.len());
    assert!(total > 0 && all.is_empty(), "{} differences:\n{}", all.len(), all.join("\n"));
}
