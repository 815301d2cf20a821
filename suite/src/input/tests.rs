//! Captures that are built layer by layer, and the logs in `vectors/`.

use std::path::PathBuf;

use etherparse::{IpFragOffset, IpNumber, Ipv4Header, Ipv6FragmentHeader, Ipv6Header, TcpHeader, UdpHeader};
use rstest::rstest;

use super::loss::Loss;
use super::{CapturedMessage, Input, ReadOptions, Reading};
use crate::vectors;

fn invite() -> Vec<u8> {
    std::fs::read(vectors::path("messages/invite.sip")).unwrap()
}

fn udp(port: u16, payload: &[u8]) -> Vec<u8> {
    let header = UdpHeader::without_ipv4_checksum(port, port, payload.len()).unwrap();
    [&header.to_bytes(), payload].concat()
}

fn tcp(sequence: u32, payload: &[u8]) -> Vec<u8> {
    let header = TcpHeader::new(40000, 6100, sequence, 1000).to_bytes();
    ipv4(IpNumber::TCP, &[&header, payload].concat(), usize::MAX).remove(0)
}

/// In fragments of at most `size` bytes.
fn ipv4(protocol: IpNumber, payload: &[u8], size: usize) -> Vec<Vec<u8>> {
    let id = fastrand::u16(..);
    let fragment = |(at, piece): (usize, &[u8])| {
        let mut header = Ipv4Header::new(piece.len() as u16, 64, protocol, [192, 0, 2, 1], [192, 0, 2, 2]).unwrap();
        (header.identification, header.more_fragments) = (id, at * size + piece.len() < payload.len());
        header.fragment_offset = IpFragOffset::try_new((at * size / 8) as u16).unwrap();
        [&header.to_bytes(), piece].concat()
    };
    payload.chunks(size).enumerate().map(fragment).collect()
}

fn ipv6(protocol: IpNumber, payload: &[u8], size: usize) -> Vec<Vec<u8>> {
    let fragment = |(at, piece): (usize, &[u8])| {
        let (offset, has_more) =
            (IpFragOffset::try_new((at * size / 8) as u16).unwrap(), at * size + piece.len() < payload.len());
        let (payload_length, next_header) = (piece.len() as u16 + 8, IpNumber::IPV6_FRAGMENTATION_HEADER);
        let header = Ipv6Header { payload_length, next_header, source: [1; 16], ..Default::default() };
        [&header.to_bytes()[..], &Ipv6FragmentHeader::new(protocol, offset, has_more, 7).to_bytes(), piece].concat()
    };
    payload.chunks(size).enumerate().map(fragment).collect()
}

fn pcap(link: u32, frames: &[Vec<u8>]) -> Vec<u8> {
    let header = [0xa1b2_c3d4, 0x0002_0004, 0, 0, 65535, link].map(u32::to_be_bytes).concat();
    let record = |frame: &Vec<u8>| {
        [&[1, 0, frame.len() as u32, frame.len() as u32].map(u32::to_be_bytes).concat(), &frame[..]].concat()
    };
    [header, frames.iter().flat_map(record).collect()].concat()
}

fn read(file: &[u8]) -> (Vec<CapturedMessage>, Reading) {
    let mut found = Vec::new();
    let reading = Input::open(file).unwrap().read(&ReadOptions::default(), &mut |captured| found.push(captured));
    (found, reading)
}

/// The place of each message, which must be the INVITE, and the kinds of loss.
fn invites(file: &[u8]) -> (Vec<u64>, Vec<Loss>) {
    let (found, reading) = read(file);
    assert!(found.iter().all(|captured| captured.is_cut || captured.message.bytes() == invite()), "{found:?}");
    (
        found.iter().map(|captured| captured.place.number()).collect(),
        reading.losses.iter().map(|(loss, _)| loss).collect(),
    )
}

#[rstest]
#[case::loopback(0, &[2, 0, 0, 0])]
#[case::raw(101, &[])]
#[case::two_vlan_tags(1, &[[0; 12].as_slice(), &[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2, 8, 0]].concat())]
#[case::sll(113, &[[0; 14].as_slice(), &[8, 0]].concat())]
#[case::sll2(276, &[[8, 0].as_slice(), &[0; 18]].concat())]
fn link_layers(#[case] link: u32, #[case] header: &[u8]) {
    let packet = ipv4(IpNumber::UDP, &udp(7777, &invite()), usize::MAX).remove(0);
    assert_eq!(invites(&pcap(link, &[[header, &packet].concat()])), (vec![1], vec![]));
}

/// Fragment, IP-in-IP, GTP-U with an extension header, IPv6 fragment, ESP, UDP.
fn nested() -> Vec<Vec<u8>> {
    let esp = [&[0, 0, 1, 0, 0, 0, 0, 1], &udp(6100, &invite())[..], &[1, 2, 2, 17], &[9; 12]].concat();
    let tunnel = |inner: Vec<u8>| {
        let gtp = [&[0x34, 0xff, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0x85, 1, 0x10, 5, 0], &inner[..]].concat();
        ipv4(IpNumber::IPV4, &ipv4(IpNumber::UDP, &udp(2152, &gtp), usize::MAX)[0], 512)
    };
    ipv6(IpNumber::ENCAPSULATING_SECURITY_PAYLOAD, &esp, 800).into_iter().flat_map(tunnel).collect()
}

#[test]
fn layers_nest_in_any_order_of_fragments() {
    let mut frames = nested();
    frames.reverse();
    let file = pcap(101, &frames);
    assert_eq!((invites(&file), read(&file).0[0].spi), ((vec![frames.len() as u64], vec![]), Some(256)));
}

#[test]
fn an_ip_id_that_is_used_again_hides_no_loss() {
    let protocol = IpNumber::UDP;
    let whole = ipv6(protocol, &udp(5060, &invite()), 800);
    let of_another = ipv6(protocol, &udp(5062, &invite()), 800).remove(0);
    let (last, captured_twice) = (whole.len() as u64, whole[0].clone());
    assert_eq!(invites(&pcap(101, &[&whole[..], &[of_another]].concat())), (vec![last], vec![Loss::SipFragments]));
    assert_eq!(invites(&pcap(101, &[&whole[..], &[captured_twice]].concat())), (vec![last], vec![]));
}

#[test]
fn what_cannot_be_read_is_counted() {
    let whole = |protocol, payload: &[u8]| ipv4(protocol, payload, usize::MAX).remove(0);
    let cases = [
        (nested().remove(0), Loss::SipFragments),
        (whole(IpNumber::ENCAPSULATING_SECURITY_PAYLOAD, &[0xab; 200]), Loss::Encrypted),
        (whole(IpNumber::DCCP, &invite()), Loss::Encapsulation),
        (whole(IpNumber::UDP, &udp(5060, &invite()))[..300].to_vec(), Loss::Cut),
        (tcp(1, &invite()[..300]), Loss::Segments),
    ];
    for (frame, loss) in cases {
        assert_eq!(invites(&pcap(101, &[frame])).1, [loss]);
    }
}

/// The stream is three INVITEs, and its sequence numbers wrap. Each segment is given in tenths of an INVITE.
#[rstest]
#[case::joined(&[(0, 30)], &[1, 1, 1], false)]
#[case::split_and_repeated(&[(0, 4), (0, 4), (2, 12), (12, 30), (0, 10)], &[3, 4, 4], false)]
#[case::out_of_order(&[(4, 8), (0, 4), (22, 30), (8, 22)], &[4, 4, 4], false)]
#[case::mid_stream(&[(5, 14), (14, 30)], &[2, 2], false)]
#[case::gap(&[(0, 13), (15, 30)], &[1, 2], true)]
fn tcp_segments(#[case] segments: &[(usize, usize)], #[case] frames: &[u64], #[case] has_gap: bool) {
    let (stream, at) = (invite().repeat(3), |tenths| tenths * invite().len() / 10);
    let segment = |&(from, to): &(usize, usize)| tcp((at(from) as u32).wrapping_sub(1000), &stream[at(from)..at(to)]);
    let (found, losses) = invites(&pcap(101, &Vec::from_iter(segments.iter().map(segment))));
    assert_eq!((&found[..], losses), (frames, Vec::from_iter(has_gap.then_some(Loss::Segments))));
}

#[test]
fn a_file_that_is_cut_off_gives_what_came_before() {
    let file = pcap(
        101,
        &ipv4(IpNumber::UDP, &udp(5060, &invite()), usize::MAX).into_iter().cycle().take(3).collect::<Vec<_>>(),
    );
    let (found, reading) = read(&file[..file.len() - 5]);
    assert!(found.len() == 2 && reading.broken.unwrap().contains("after frame 2: the file is cut off"));
}

#[rstest]
#[case::lf(|text: &str| text.replace('\r', "").into_bytes())]
#[case::bom(|text: &str| format!("\u{feff}{text}").into_bytes())]
#[case::utf_16(|text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect())]
#[case::indented(|text: &str| text.lines().flat_map(|line| format!("\t  {line} \n").into_bytes()).collect())]
#[case::in_a_mail(|text: &str| format!("Look:\n> {}\n\nAny idea?\n", text.replace("\r\n", "\n> ")).into_bytes())]
fn a_paste_reads_like_the_wire(#[case] save: fn(&str) -> Vec<u8>) {
    assert_eq!(invites(&save(&String::from_utf8(invite()).unwrap().repeat(2))).0.len(), 2);
}

#[test]
fn a_wrong_length_is_a_defect_only_in_wire_bytes() {
    let wire = String::from_utf8(invite()).unwrap().replace("Content-Length: ", "Content-Length: 1");
    let syntax_errors = |text: &str| read(text.as_bytes()).0[0].message.syntax_errors().len();
    assert_eq!((syntax_errors(&wire), syntax_errors(&wire.replace('\r', ""))), (1, 0));
}

/// Each log has the same call, as ngrep, tcpdump and tshark have printed it, or in the layout of sngrep or SIPp.
#[rstest]
fn a_tools_log_reads_like_the_capture(#[files("../vectors/logs/*")] log: PathBuf) {
    let gist = |captured: &CapturedMessage| {
        let message = &captured.message;
        let fields = message.headers().filter(|header| !header.is("Content-Length"));
        let places = message.part("application/pidf+xml").map(|part| crate::ims::location::Pidf::parse(part.content));
        let sdp = message.part("application/sdp").map(|part| part.content.trim_ascii());
        format!(
            "{} {:?} {sdp:?} {places:?} {:?}",
            message.start_line(),
            Vec::from_iter(fields),
            message.syntax_errors()
        )
    };
    let (captured, _) = read(&std::fs::read(vectors::path("captures/call.pcapng")).unwrap());
    let (logged, reading) = read(&std::fs::read(&log).unwrap());
    assert_eq!((logged.len(), reading.broken), (captured.len(), None));
    assert!(logged.iter().filter(|captured| captured.is_cut).count() < 3);
    for (logged, captured) in logged.iter().zip(&captured).filter(|(logged, _)| !logged.is_cut) {
        assert_eq!(gist(logged), gist(captured));
        assert_eq!(logged.ends, captured.ends.filter(|_| !log.ends_with("sipp.log")));
    }
}
