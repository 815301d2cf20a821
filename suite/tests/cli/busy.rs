//! A faulty call in a busy capture never turns into exit 0.

use etherparse::PacketBuilder;
use pcap_file::pcapng::{Block, PcapNgReader};
use rstest::rstest;

use crate::TestDir;
use crate::common::Finished;

const SERVER: [u8; 4] = [192, 0, 2, 8];

fn packet(source: [u8; 4], destination: [u8; 4], sip: &str) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv4(source, destination, 64).udp(5060, 5060).write(&mut packet, sip.as_bytes()).unwrap();
    packet
}

fn pcap(packets: Vec<Vec<u8>>) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4_u32, 0x0002_0004, 0, 0, 65535, 101].map(u32::to_be_bytes).concat();
    for (number, packet) in (0..).zip(packets) {
        file.extend([1, number * 100, packet.len() as u32, packet.len() as u32].map(u32::to_be_bytes).concat());
        file.extend(packet);
    }
    file
}

/// The fields that a request shares with its response.
fn fields(method: &str, number: u16) -> String {
    format!(
        "Via: SIP/2.0/UDP 192.0.2.9;branch=z9hG4bK{number}\r\nFrom: <sip:a@ims.test>;tag=1\r\nCall-ID: {number}\r\n\
         CSeq: 1 {method}\r\nContact: <sip:a@192.0.2.9>;expires=600\r\nContent-Length: 0\r\n"
    )
}

/// 30 MB of requests, which is more than `check` holds at once.
fn large_requests(method: &str, uri: &str) -> Vec<Vec<u8>> {
    let padding = format!("X-Padding: {}\r\n", "x".repeat(1000)).repeat(50);
    let request = |number| {
        let fields = fields(method, number);
        format!("{method} {uri} SIP/2.0\r\n{fields}To: <{uri}>\r\nMax-Forwards: 70\r\n{padding}\r\n")
    };
    (0..600).map(|number| packet([192, 0, 2, 9], SERVER, &request(number))).collect()
}

/// Checks the capture of a faulty case, with `others` put in before its first packet that holds `text`.
fn check_with(id: &str, fault: &str, text: &str, others: Vec<Vec<u8>>) -> Finished {
    let dir = TestDir::new();
    let demo = dir.imsos(&["demo", id, "--fault", fault]);
    let case = demo.cases().iter().find(|case| case["id"] == id).unwrap();
    let capture = dir.0.path().join("reports/latest").join(case["capture"].as_str().unwrap());
    let mut reader = PcapNgReader::new(std::fs::File::open(capture).unwrap()).unwrap();
    let mut packets = Vec::new();
    while let Some(block) = reader.next_block() {
        if let (Block::EnhancedPacket(packet), _) = block.unwrap() {
            packets.push(packet.data.to_vec());
        }
    }

    let at = packets.iter().position(|packet| String::from_utf8_lossy(packet).contains(text)).unwrap();
    packets.splice(at..at, others);
    dir.check(pcap(packets), &[])
}

fn check_transfer_after(others: Vec<Vec<u8>>) -> Finished {
    check_with("ims/srvcc/active-call", "stale-media", "INVITE tel:+1", others)
}

#[test]
fn other_traffic_gives_way_to_an_emergency_call_that_is_up() {
    let check = check_transfer_after(large_requests("OPTIONS", "sip:192.0.2.8"));
    assert_eq!((check.code, check.broken()), (1, vec!["srvcc.remote-update"]));
}

#[test]
fn an_emergency_call_that_had_to_give_way_is_counted() {
    let check = check_transfer_after(large_requests("INVITE", "urn:service:sos"));
    assert!(check.code == 3 && check.stderr.contains("had to be judged in parts"));
}

fn many_registrations() -> Vec<Vec<u8>> {
    let mut registrations = Vec::new();
    for number in 0..4100_u16 {
        let [high, low] = number.to_be_bytes();
        let (ue, fields) = ([198, 18, high, low], fields("REGISTER", number));
        let register =
            format!("REGISTER sip:ims.test SIP/2.0\r\n{fields}To: <sip:a@ims.test>\r\nMax-Forwards: 70\r\n\r\n");
        registrations.push(packet(ue, SERVER, &register));
        registrations.push(packet(
            SERVER,
            ue,
            &format!("SIP/2.0 200 OK\r\n{fields}To: <sip:a@ims.test>;tag=2\r\n\r\n"),
        ));
    }
    registrations
}

/// The removal is itself a fault of the handset, so that file fails all the same.
#[rstest]
#[case::call("ims/tel-uri/sip-preferred", "no-callback-tel", "INVITE urn:", 3)]
#[case::removal("ims/register/deregistration", "allows-deregistration", "Expires: 0", 1)]
fn a_request_whose_registration_was_forgotten_is_counted(
    #[case] id: &str,
    #[case] fault: &str,
    #[case] text: &str,
    #[case] code: i32,
) {
    let others = [many_registrations(), large_requests("OPTIONS", "sip:192.0.2.8")].concat();
    let check = check_with(id, fault, text, others);
    assert_eq!((check.code, check.stderr.contains("whose registration was forgotten")), (code, true));
}

#[test]
fn a_removal_is_judged_with_a_registration_that_was_judged_before_it() {
    let others = large_requests("OPTIONS", "sip:192.0.2.8");
    let check = check_with("ims/register/deregistration", "allows-deregistration", "Expires: 0", others);
    assert_eq!((check.code, check.broken().contains(&"register.no-deregistration")), (1, true));
}

#[test]
fn further_calls_of_one_handset_are_no_parts_of_its_first() {
    let invite = include_str!("../../../vectors/messages/invite.sip");
    let call_id = invite.lines().find(|line| line.starts_with("Call-ID:")).unwrap();
    let padding = format!("\r\nX-Padding: {}", "x".repeat(1000)).repeat(50);
    let call =
        |number| packet([192, 0, 2, 9], SERVER, &invite.replace(call_id, &format!("Call-ID: {number}{padding}")));
    assert_eq!(TestDir::new().check(pcap((0..600).map(call).collect()), &[]).code, 0);
}
