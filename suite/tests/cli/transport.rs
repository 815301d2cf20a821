//! The catalogue over AKA, IPsec and TCP, and peers that refuse, close or flood a connection.

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::time::Duration;

use rstest::rstest;

use crate::TestDir;
use crate::common::value;

fn assert_passes(arguments: &[&str], over: impl Fn(&serde_json::Value) -> bool) {
    let demo = TestDir::new().imsos(&[&["demo", "--strict"], arguments].concat());
    assert!(demo.code == 0 && demo.with_verdict("skipped").iter().all(|id| crate::common::requires(id, "ipsec")));
    let cases = demo.cases().iter().filter(|case| case["messages"].as_array().unwrap().iter().any(&over));
    assert!(cases.count() > 180);
}

#[test]
fn every_case_passes_with_aka_over_tcp() {
    assert_passes(&["--security", "aka", "--transport", "tcp"], |message| {
        message["transport"] == "tcp" && message["text"].as_str().unwrap().contains("AKAv1-MD5")
    });
}

#[rstest]
#[ignore = "needs CAP_NET_RAW"]
fn every_case_passes_over_ipsec(#[values("udp", "tcp", "auto")] transport: &str) {
    assert_passes(&["--security", "ipsec", "--transport", transport], |message| message["spi"].is_u64());
}

#[test]
#[ignore = "needs root, to give the capability up"]
fn with_no_raw_socket_demo_skips_ipsec_and_says_how_to_get_one() {
    let dir = TestDir::new();
    let mut command = std::process::Command::new("setpriv");
    command.args(["--bounding-set=-net_raw", crate::IMSOS, "demo", "ims/security/"]).current_dir(&dir.0);
    let demo = crate::Finished::of(command.output().unwrap(), dir.0.path());
    assert_eq!(
        (demo.code, demo.with_verdict("skipped").len(), demo.stdout.matches("setcap cap_net_raw").count()),
        (0, 6, 6)
    );
}

#[rstest]
#[case::wrong_key("ims", "op = \"66", "op = \"00", "check `k`, and `op` or `opc`")]
#[case::wrong_key_for_a_handset("device", "op = \"66", "op = \"00", "does not fit the lab file's password or keys")]
#[case::only_a_password("ims", "k = \"30313233343536373839616263646566\"\nop", "password", "the core asks for IMS AKA")]
fn the_wrong_credentials_are_one_message(
    #[case] target: &str,
    #[case] old: &str,
    #[case] new: &str,
    #[case] words: &str,
) {
    let dir = TestDir::new();
    let (_target, lab) = dir.serve(&[target, "--security", "aka"]);
    let run = dir.run(&lab.replace(old, new), &[&format!("{target}/call/")]);
    assert_eq!((run.code, run.stderr.matches(words).count()), (3, 1));
}

/// The P-CSCF has no TCP. It gives each request a 500.
#[rstest]
#[case::auto_falls_back("auto", "refused with 500")]
#[case::tcp_does_not("tcp", "listens there on TCP")]
fn a_refused_connection(#[case] transport: &str, #[case] words: &str) {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims", "--transport", transport]);
    let address = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let _taken = crate::stranger::refusing(&address, "500 Not Today");
    let large = format!("[ue]\nadd_headers = {{ Subject = '{}' }}", "x".repeat(1000));
    let run = dir.run(&(lab.replace(value(&lab, "pcscf"), &address) + &large), &["ims/urn/sos"]);
    assert_eq!((run.code, run.stderr.contains(words)), (3, true));
    assert!(
        run.cases()[0]["messages"]
            .as_array()
            .unwrap()
            .iter()
            .all(|message| message["text"].as_str().unwrap().contains("SIP/2.0/UDP"))
    );
}

#[test]
fn garbage_and_idle_connections_shut_nobody_out() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims", "--transport", "tcp"]);
    let connect = || TcpStream::connect(value(&lab, "pcscf")).unwrap();
    let _idle = Vec::from_iter((0..120).map(|_| connect()));
    let (mut stream, mut pong) = (connect(), [0; 2]);
    stream.write_all(&[b'x'; 1_000_000]).and_then(|()| stream.write_all(b"\n\r\n\r\n")).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(20))).and_then(|()| stream.read_exact(&mut pong)).unwrap();
    assert_eq!((&pong, dir.run(&lab, &["ims/urn/sos"]).code), (b"\r\n", 0));
}
