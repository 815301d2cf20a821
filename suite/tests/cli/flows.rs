//! Faults that take more than one message of a capture to see, each beside the sound flows that look like it.

use std::collections::HashMap;
use std::path::Path;

use etherparse::PacketBuilder;
use rstest::rstest;

use crate::TestDir;
use crate::common::Finished;

const SUBSCRIPTION: &str = "register.no-pcscf-subscription";
const KEY: &str = "00112233445566778899aabbccddeeff";
const OFFER: &str = "Security-Client: ipsec-3gpp;alg=hmac-sha-1-96;spi-c=1001;spi-s=1002;port-c=7001;port-s=7002\n";
const AGREEMENT: &str = "ipsec-3gpp;alg=hmac-sha-1-96;spi-c=2001;spi-s=2002;port-c=5101;port-s=5102";
const NO_ANSWER: &str =
    "Authorization: Digest username=\"ue\",realm=\"ims.test\",uri=\"sip:ims.test\",nonce=\"\",response=\"\"\n";

/// The last byte of each node's address. In a message, `{20}` stands for that address.
pub const UE: u8 = 20;
const OTHER_UE: u8 = 21;
pub const PCSCF: u8 = 1;
const SCSCF: u8 = 3;
const SERVER: u8 = 4;
pub const PSAP: u8 = 9;

#[derive(Clone, Copy, Debug, Default)]
pub enum Network {
    #[default]
    Ipv4Udp,
    Ipv6Tcp,
}

/// A pcap of raw IP that is written message by message.
#[derive(Default)]
pub struct Flow {
    network: Network,
    records: Vec<u8>,
    seconds: u32,
    /// The next TCP sequence number from one node to another.
    sequences: HashMap<[u8; 2], u32>,
}

impl Flow {
    fn over(network: Network) -> Self {
        Self { network, ..Self::default() }
    }

    /// `text` has LF for its line ends, and no Content-Length.
    pub fn send(&mut self, from: u8, to: u8, text: &str) {
        let mut text = text.replace('\n', "\r\n");
        for node in [UE, OTHER_UE, PCSCF, SCSCF, SERVER, PSAP] {
            text = match self.network {
                Network::Ipv4Udp => text.replace(&format!("{{{node}}}"), &format!("192.0.2.{node}")),
                Network::Ipv6Tcp => {
                    text.replace(&format!("{{{node}}}"), &format!("[2001:db8::{node:x}]")).replace("/UDP", "/TCP")
                }
            };
        }
        let (head, body) = text.split_once("\r\n\r\n").unwrap_or((text.trim_end(), ""));
        let message = format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        let mut packet = Vec::new();
        match self.network {
            Network::Ipv4Udp => {
                let udp = PacketBuilder::ipv4([192, 0, 2, from], [192, 0, 2, to], 64).udp(5060, 5060);
                udp.write(&mut packet, message.as_bytes()).unwrap();
            }
            Network::Ipv6Tcp => {
                let address = |node| (0x2001_0db8_u128 << 96 | u128::from(node)).to_be_bytes();
                let sequence = self.sequences.entry([from, to]).or_default();
                let tcp = PacketBuilder::ipv6(address(from), address(to), 64).tcp(5060, 5060, *sequence, 1000);
                tcp.write(&mut packet, message.as_bytes()).unwrap();
                *sequence += message.len() as u32;
            }
        }
        let length = packet.len() as u32;
        self.records.extend([self.seconds, 0, length, length].map(u32::to_be_bytes).concat());
        self.records.extend(packet);
    }

    /// A REGISTER and its 200 on one hop.
    fn register(&mut self, from: u8, to: u8, request: &str) {
        self.send(from, to, request);
        self.send(to, from, &grant(request));
    }

    pub fn check(&self, dir: &TestDir) -> Finished {
        let header = [0xa1b2_c3d4, 0x0002_0004, 0, 0, 65535, 101].map(u32::to_be_bytes).concat();
        dir.check([header, self.records.clone()].concat(), &[])
    }

    #[track_caller]
    fn breaks(&self, rule: Option<&str>) {
        let check = self.check(&TestDir::new());
        assert_eq!((check.broken(), check.code), (Vec::from_iter(rule), i32::from(rule.is_some())));
    }
}

/// `kind` is `;sos` or empty.
fn register(ue: u8, kind: &str, more: &str) -> String {
    format!(
        "REGISTER sip:ims.test SIP/2.0\nVia: SIP/2.0/UDP {{{ue}}};rport;branch=z9hG4bK-{ue}\nMax-Forwards: 70\n\
         From: <sip:001010000000001@ims.test>;tag=1\nTo: <sip:001010000000001@ims.test>\nCall-ID: register-{ue}\n\
         CSeq: 1 REGISTER\nContact: <sip:ue@{{{ue}}}{kind}>;+sip.instance=\"<urn:gsma:imei:00112233-000001-0>\"\n\
         Expires: 3600\n{more}"
    )
}

pub fn invite(uri: &str, call: usize, more: &str) -> String {
    format!(
        "INVITE {uri} SIP/2.0\nVia: SIP/2.0/UDP {{20}};rport;branch=z9hG4bK-{call}\nMax-Forwards: 70\n\
         From: <sip:+15555550100@ims.test>;tag=1\nTo: <{uri}>\nCall-ID: call-{call}\nCSeq: 1 INVITE\n\
         Contact: <sip:ue@{{20}}>\nP-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=001011A2B00C0D01\n{more}"
    )
}

/// The request as a proxy passes it on.
pub fn proxied(request: &str, node: u8) -> String {
    let field = if request.starts_with("REGISTER") { "Path" } else { "Record-Route" };
    let own = format!("Via: SIP/2.0/UDP {{{node}}};branch=z9hG4bK-p{node}\n{field}: <sip:{{{node}}};lr>\nVia:");
    request.replacen("Via:", &own, 1)
}

pub fn response(request: &str, status: &str, more: &str) -> String {
    let mut text = format!("SIP/2.0 {status}\n");
    for line in request.lines() {
        match line.split(':').next() {
            Some("Via" | "From" | "Call-ID" | "CSeq") => text += &format!("{line}\n"),
            Some("To") => text += &format!("{line};tag=2\n"),
            _ => {}
        }
    }
    text + more
}

fn grant(register: &str) -> String {
    let binding = register.lines().filter(|line| line.starts_with("Contact") || line.starts_with("Expires"));
    let more = "Path: <sip:{1};lr>\nP-Associated-URI: <sip:+15555550100@ims.test>, <tel:+15555550100>\n";
    response(register, "200 OK", &format!("{}\n{more}", Vec::from_iter(binding).join("\n")))
}

fn subscribe(node: u8) -> String {
    format!(
        "SUBSCRIBE sip:+15555550100@ims.test SIP/2.0\nVia: SIP/2.0/UDP {{{node}}};branch=z9hG4bK-s\nMax-Forwards: 70\n\
         From: <sip:{{{node}}}>;tag=3\nTo: <sip:+15555550100@ims.test>\nCall-ID: subscribe\nCSeq: 1 SUBSCRIBE\n\
         Contact: <sip:{{{node}}}>\nEvent: reg\nExpires: 4000\n"
    )
}

fn challenge(register: &str, more: &str) -> String {
    let fields = format!("realm=\"ims.test\",nonce=\"AAAA\",algorithm=AKAv1-MD5,ck=\"{KEY}\",ik=\"{KEY}\"");
    response(register, "401 Unauthorized", &format!("WWW-Authenticate: Digest {fields}\n{more}"))
}

#[test]
fn each_flow_of_the_vectors_breaks_its_rule() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../vectors/flows");
    for row in include_str!("../../../vectors/flows.tsv").lines().skip(1) {
        let (file, rule) = row.split_once('\t').unwrap();
        assert_eq!(TestDir::new().check(std::fs::read(folder.join(file)).unwrap(), &[]).broken(), [rule]);
    }
}

#[rstest]
fn keys_that_reach_a_handset_are_found_and_never_shown(
    #[values("", ";sos")] kind: &str,
    #[values(Network::Ipv4Udp, Network::Ipv6Tcp)] network: Network,
) {
    let (mut flow, dir, request) = (Flow::over(network), TestDir::new(), register(UE, kind, NO_ANSWER));
    flow.send(UE, PCSCF, &request);
    flow.send(PCSCF, SCSCF, &proxied(&request, PCSCF));
    flow.send(SCSCF, PCSCF, &challenge(&proxied(&request, PCSCF), ""));
    flow.breaks(None);
    flow.send(PCSCF, UE, &challenge(&request, ""));
    let check = flow.check(&dir);
    let findings = check.cases()[0]["findings"].as_array().unwrap();
    assert_eq!((check.broken(), findings.len(), &findings[0]["frame"]), (vec!["aka.keys-removed"], 1, &4.into()));
    assert!(check.stdout.contains("ck=\"***") && !check.stdout.contains(KEY));
    for name in ["report.json", "report.html", "junit.xml", "captures/check-1.pcapng"] {
        let bytes = std::fs::read(dir.0.path().join("reports/latest").join(name)).unwrap();
        assert!(!String::from_utf8_lossy(&bytes).contains(KEY), "{name}");
    }
}

#[rstest]
#[case::from_the_pcscf(&format!("Security-Server: {AGREEMENT}\n"), Some("aka.keys-removed"))]
#[case::from_anywhere("", None)]
fn a_challenge_alone_is_blamed_only_if_it_has_passed_the_pcscf(#[case] more: &str, #[case] rule: Option<&str>) {
    let mut flow = Flow::default();
    flow.send(PCSCF, UE, &challenge(&register(UE, "", ""), more));
    flow.breaks(rule);
}

#[test]
fn a_pcscf_that_hides_the_handsets_via_may_get_the_keys() {
    let mut flow = Flow::default();
    let request = register(PCSCF, "", &NO_ANSWER.replace('\n', ",integrity-protected=\"no\"\n"));
    flow.send(PCSCF, SCSCF, &request);
    flow.send(SCSCF, PCSCF, &challenge(&request, ""));
    flow.breaks(None);
}

#[rstest]
#[case::ipsec_offered(";sos", &format!("{OFFER}{NO_ANSWER}"), true)]
#[case::aka_named(";sos", &NO_ANSWER.replace('\n', ",algorithm=AKAv1-MD5\n"), true)]
#[case::giba(";sos", "", false)]
#[case::digest_or_nass(";sos", NO_ANSWER, false)]
#[case::normal_registration("", &format!("{OFFER}{NO_ANSWER}"), false)]
#[case::challenge_before_the_capture(";sos", &format!("{OFFER}{}", NO_ANSWER.replace("\"\"", "\"AAAA\"")), false)]
#[case::over_an_association(";sos", &format!("{OFFER}{NO_ANSWER}Security-Verify: {AGREEMENT}\n"), false)]
fn a_challenge_is_due_only_where_the_register_shows_it(
    #[case] kind: &str,
    #[case] more: &str,
    #[case] is_due: bool,
    #[values(Network::Ipv4Udp, Network::Ipv6Tcp)] network: Network,
) {
    let mut flow = Flow::over(network);
    flow.register(UE, PCSCF, &register(UE, kind, more));
    flow.breaks(is_due.then_some("register.challenged"));
}

#[rstest]
fn a_pcscf_subscribes_for_an_emergency_registration(
    #[values(true, false)] shows_handset: bool,
    #[values(Network::Ipv4Udp, Network::Ipv6Tcp)] network: Network,
) {
    let (mut flow, request) = (Flow::over(network), register(UE, ";sos", ""));
    if shows_handset {
        flow.register(UE, PCSCF, &request);
    } else {
        flow.register(PCSCF, SCSCF, &proxied(&request, PCSCF));
    }
    flow.send(PCSCF, SCSCF, &subscribe(PCSCF));
    flow.send(SCSCF, PCSCF, &response(&subscribe(PCSCF), "489 Bad Event", ""));
    flow.breaks(Some(SUBSCRIPTION));
}

#[rstest]
#[case::granted(Some("200 OK"), false, None)]
#[case::not_yet_answered(None, false, None)]
#[case::refused(Some("403 Forbidden"), false, Some(SUBSCRIPTION))]
#[case::removed(Some("200 OK"), true, Some(SUBSCRIPTION))]
fn a_normal_registration_from_another_address_explains_the_subscription(
    #[case] status: Option<&str>,
    #[case] is_removed: bool,
    #[case] rule: Option<&str>,
) {
    let (mut flow, normal) = (Flow::default(), register(OTHER_UE, "", ""));
    flow.send(OTHER_UE, PCSCF, &normal);
    match status {
        Some("200 OK") => flow.send(PCSCF, OTHER_UE, &grant(&normal)),
        Some(status) => flow.send(PCSCF, OTHER_UE, &response(&normal, status, "")),
        None => {}
    }
    if is_removed {
        flow.register(OTHER_UE, PCSCF, &normal.replace("3600", "0").replace("CSeq: 1", "CSeq: 2"));
    }
    flow.register(UE, PCSCF, &register(UE, ";sos", ""));
    flow.send(PCSCF, SCSCF, &subscribe(PCSCF));
    flow.breaks(rule);
}

#[rstest]
#[case::application_server(SERVER, &subscribe(SERVER), 0)]
#[case::another_user(PCSCF, &subscribe(PCSCF).replace("0100", "0101"), 0)]
#[case::another_event(PCSCF, &subscribe(PCSCF).replace("Event: reg", "Event: presence"), 0)]
#[case::refresh(PCSCF, &subscribe(PCSCF).replace(">\nCall-ID", ">;tag=4\nCall-ID"), 0)]
#[case::the_handsets_own(PCSCF, &subscribe(PCSCF).replace("From: <sip:{1}>", "From: <tel:+15555550100>"), 0)]
#[case::much_later(PCSCF, &subscribe(PCSCF), 60)]
fn other_subscriptions_are_not_blamed(#[case] from: u8, #[case] request: &str, #[case] seconds: u32) {
    let mut flow = Flow::default();
    flow.register(UE, PCSCF, &register(UE, ";sos", ""));
    flow.seconds += seconds;
    flow.send(from, SCSCF, request);
    flow.breaks(None);
}

#[rstest]
#[case::emergency(";sos", Some("register.not-in-notify"))]
#[case::normal(";sosa", None)]
fn a_notify_on_the_normal_registration_lists_no_emergency_contact(#[case] mark: &str, #[case] rule: Option<&str>) {
    let mut flow = Flow::default();
    flow.register(UE, PCSCF, &register(UE, "", ""));
    flow.send(UE, PCSCF, &subscribe(UE));
    let state =
        format!("<reginfo><registration><contact><uri>sip:ue@{{21}}{mark}</uri></contact></registration></reginfo>");
    let notify = subscribe(PCSCF).replace("SUBSCRIBE", "NOTIFY").replace(">\nCall-ID", ">;tag=3\nCall-ID");
    flow.send(PCSCF, UE, &format!("{notify}Content-Type: application/reginfo+xml\n\n{state}"));
    flow.breaks(rule);
}

const SEC_AGREE: &str = "Require: sec-agree\nProxy-Require: sec-agree\n";

#[rstest]
fn sec_agree_that_reaches_the_psap_is_found(
    #[values(("200 OK", "Contact: <sip:{9}>\n"), ("420 Bad Extension", "Unsupported: sec-agree\n"))] answer: (
        &str,
        &str,
    ),
    #[values(true, false)] shows_handset: bool,
    #[values(Network::Ipv4Udp, Network::Ipv6Tcp)] network: Network,
) {
    let (mut flow, request) = (Flow::over(network), invite("urn:service:sos", 1, SEC_AGREE));
    if shows_handset {
        flow.send(UE, PCSCF, &request);
    }
    let onward = proxied(&request, PCSCF);
    flow.send(PCSCF, PSAP, &onward);
    flow.send(PSAP, PCSCF, &response(&onward, answer.0, answer.1));
    flow.breaks(Some("route.no-sec-agree"));
}

#[rstest]
#[case::as_the_handset_sends_it("urn:service:sos", None)]
#[case::removed("urn:service:sos", Some(""))]
#[case::only_supported("urn:service:sos", Some("Supported: sec-agree\n"))]
#[case::ordinary_call("tel:+15555550101", Some(SEC_AGREE))]
fn sec_agree_elsewhere_is_not_blamed(#[case] uri: &str, #[case] onward: Option<&str>) {
    let mut flow = Flow::default();
    flow.send(UE, PCSCF, &invite(uri, 1, SEC_AGREE));
    if let Some(more) = onward {
        let onward = proxied(&invite(uri, 1, more), PCSCF);
        flow.send(PCSCF, PSAP, &onward);
        flow.send(PSAP, PCSCF, &response(&onward, "200 OK", "Contact: <sip:{9}>\n"));
    }
    flow.breaks(None);
}

/// Only the lab file can say that the sub-service is in the core's list, and so that dropping it is a fault.
#[rstest]
#[case::dropped("urn:service:sos", &["urn.not-listed"])]
#[case::kept("urn:service:sos.police", &[])]
fn a_dropped_sub_service_is_noted_with_no_lab_file(#[case] at_psap: &str, #[case] due: &[&str]) {
    let (mut flow, request) = (Flow::default(), invite("urn:service:sos.police", 1, ""));
    let onward = proxied(&request, PCSCF).replacen("urn:service:sos.police", at_psap, 1);
    flow.send(UE, PCSCF, &request);
    flow.send(PCSCF, PSAP, &onward);
    flow.send(PSAP, PCSCF, &response(&onward, "200 OK", "Contact: <sip:{9}>\n"));
    let check = flow.check(&TestDir::new());
    let rules =
        check.cases()[0]["findings"].as_array().unwrap().iter().map(|finding| finding["rule"].as_str().unwrap());
    assert_eq!((&Vec::from_iter(rules)[..], check.code), (due, 0));
}

#[test]
fn a_shape_that_is_none_fails_and_is_not_decoded_as_a_position() {
    let body = "<presence xmlns='urn:ietf:params:xml:ns:pidf' entity='pres:ue@ims.test'><tuple id='1'><status>\
        <geopriv xmlns='urn:ietf:params:xml:ns:pidf:geopriv10'><location-info>\
        <Point xmlns='http://www.opengis.net/gml' srsName='urn:ogc:def:crs:EPSG::4326'>10.5 -30.25</Point>\
        </location-info><usage-rules/></geopriv></status></tuple></presence>";
    let fields = "Geolocation: <cid:here@ims.test>\nGeolocation-Routing: yes\nContent-Type: application/pidf+xml\n\
        Content-ID: <here@ims.test>\nContent-Disposition: render;handling=optional\n";
    let (mut flow, dir) = (Flow::default(), TestDir::new());
    flow.send(UE, PCSCF, &invite("urn:service:sos", 1, &format!("{fields}\n{body}")));
    assert_eq!(flow.check(&dir).broken(), ["location.pidf-valid"]);
    let facts: serde_json::Value = serde_json::from_str(&dir.imsos(&["decode", "--json", "input"]).stdout).unwrap();
    assert_eq!(facts["location"], "no position: a Point with no gml:pos");
}
