//! Encrypted ESP, with its keys in the capture or in the lab file.

use aes::cipher::block_padding::NoPadding;
use aes::cipher::{BlockModeEncrypt, KeyIvInit};
use base64::Engine;
use etherparse::IpNumber;
use rstest::rstest;

use super::packets::{RAW_IP, Sequences, ip, ip_packets, pcap};
use super::{INVITE, Sent};
use crate::TestDir;

/// Test set 1 of TS 35.207 4.3.
const K: &str = "465b5ce8b199b49faa5f0a2ee238a6bc";
const OP: &str = "cdc202d5123e20f62b6d676ac72cb318";
const RAND: &str = "23553cbe9637a89d218ae64dae47bf35";
const CK: &str = "b40ba9a3c58b2a05bbf0d987b21bf8cb";

const SPI: u32 = 22_002;

fn encrypted(cipher: &str, protocol: IpNumber, payload: &[u8]) -> Vec<u8> {
    let (ck, block) = (hex::decode(CK).unwrap(), if cipher == "aes-cbc" { 16 } else { 8 });
    let padding = ((payload.len() + 2).next_multiple_of(block) - payload.len() - 2) as u8;
    let mut body = [payload, &Vec::from_iter(1..=padding), &[padding, protocol.0]].concat();
    let (length, iv) = (body.len(), vec![7; block]);
    if cipher == "aes-cbc" {
        cbc::Encryptor::<aes::Aes128>::new_from_slices(&ck, &iv).unwrap().encrypt_padded::<NoPadding>(&mut body, length)
    } else {
        let key = [&ck[..], &ck[..8]].concat();
        cbc::Encryptor::<des::TdesEde3>::new_from_slices(&key, &iv)
            .unwrap()
            .encrypt_padded::<NoPadding>(&mut body, length)
    }
    .unwrap();
    [&SPI.to_be_bytes()[..], &[0, 0, 0, 1], &iv, &body, &[9; 12]].concat()
}

/// A challenge, and then an encrypted INVITE with a wrong IMEI. `inside` adds the S-CSCF's 401 with the keys.
fn capture(cipher: &str, is_tcp: bool, inside: bool) -> Vec<u8> {
    let nonce = base64::prelude::BASE64_STANDARD.encode(hex::decode(RAND.repeat(2)).unwrap());
    let challenge = |call_id: &str, more: &str| {
        format!(
            "SIP/2.0 401 Unauthorized\r\nVia: SIP/2.0/UDP 192.0.2.20;branch=z9hG4bK1\r\nFrom: <sip:a@ims.test>;tag=1\r\n\
             To: <sip:a@ims.test>;tag=2\r\nCall-ID: {call_id}\r\nCSeq: 1 REGISTER\r\n\
             WWW-Authenticate: Digest realm=\"ims.test\",nonce=\"{nonce}\",algorithm=AKAv1-MD5{more}\r\nContent-Length: 0\r\n\r\n"
        )
    };
    let invite = Sent { is_tcp, ..Sent::new(INVITE.replace("-000001-0", "-000001-7")) };
    let server = format!(
        "\r\nSecurity-Server: ipsec-3gpp;alg=hmac-md5-96;ealg={cipher};spi-c=1;spi-s={SPI};port-c=5101;port-s=5102"
    );
    let mut clear = vec![Sent::new("").back(challenge("1", &server))];
    if inside {
        let keys = format!(",ck=\"{CK}\",ik=\"{RAND}\"");
        clear.insert(0, Sent { source: ([192, 0, 2, 3], 5060).into(), ..Sent::new(challenge("2", &keys)) });
    }
    let mut frames = ip_packets(&clear, &mut fastrand::Rng::with_seed(0));
    let (protocol, payload) = Sequences::default().wrap(&invite, &invite.bytes, false);
    let esp = encrypted(cipher, protocol, &payload);
    frames.push(invite.frame(ip(invite.hosts(), IpNumber::ENCAPSULATING_SECURITY_PAYLOAD, &esp)));
    pcap(RAW_IP, &frames)
}

fn lab(dir: &TestDir, k: &str) {
    let sample = dir.imsos(&["init", "ims"]).stdout;
    let password = sample.lines().find(|line| line.starts_with("password")).unwrap();
    dir.save(&sample.replace(password, &format!("k = '{k}'\nop = '{OP}'")));
}

#[rstest]
fn it_is_decrypted_and_no_key_is_shown(
    #[values("aes-cbc", "des-ede3-cbc")] cipher: &str,
    #[values(false, true)] is_tcp: bool,
    #[values(false, true)] has_keys_inside: bool,
) {
    let dir = TestDir::new();
    lab(&dir, K);
    let arguments: &[&str] = if has_keys_inside { &[] } else { &["--lab", "lab.toml"] };
    let check = dir.check(capture(cipher, is_tcp, has_keys_inside), arguments);
    assert!(check.broken().iter().any(|rule| rule.starts_with("imei.")) && !check.stderr.contains("encrypted"));
    let decoded = dir.decoded(&[&["input"], arguments].concat());
    assert_eq!(decoded.last().unwrap()["spi"], SPI);

    let mut shown = vec![check.stdout.into_bytes(), check.stderr.into_bytes(), format!("{decoded:?}").into_bytes()];
    for folder in ["reports/latest", "reports/latest/captures"] {
        let files = dir.0.path().join(folder).read_dir().unwrap();
        shown.extend(files.filter_map(|file| std::fs::read(file.unwrap().path()).ok()));
    }
    for key in [K, OP, CK] {
        assert_eq!(memchr::memmem::find(&shown.concat(), key.as_bytes()), None);
    }
}

#[test]
fn a_lab_file_that_is_given_for_its_keys_does_not_hide_the_psap() {
    let dir = TestDir::new();
    lab(&dir, K);
    let check = dir.check(include_bytes!("../../../../vectors/forms/logs/homer.txt"), &["--lab", "lab.toml"]);
    assert!(check.broken().contains(&"location.pidf-intact"));
}

#[rstest]
#[case::no_keys(&[])]
#[case::another_subscribers_keys(&["--lab", "lab.toml"])]
fn with_no_key_that_fits_it_is_counted(#[case] arguments: &[&str]) {
    let dir = TestDir::new();
    lab(&dir, OP);
    let check = dir.check(capture("aes-cbc", false, false), arguments);
    assert_eq!((check.code, check.stderr.contains("encrypted ESP packets")), (3, true));
}
