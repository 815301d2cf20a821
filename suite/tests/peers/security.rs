//! IMS AKA, ESP and TCP inside it, against Kamailio's IMS modules, SIPp, tshark and Linux.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use base64::Engine;
use rstest::rstest;

use crate::common::{Finished, IMSOS};
use crate::handsets::{FIRST, lab, sipp_hook};
use crate::kamailio::{LAB, kamailio};
use crate::namespace::{Namespace, fixture};

/// Those of the reference targets. SIPp takes only printable ones.
const K: &str = "30313233343536373839616263646566";
const OP: &str = "66656463626139383736353433323130";

fn with_keys(lab: &str) -> String {
    lab.replace("password = \"secret\"", &format!("k = '{K}'\nop = '{OP}'\namf = '4142'"))
}

#[test]
#[ignore = "needs root and SIPp"]
fn sipp_registers_at_our_pcscf_with_aka() {
    let namespace = Namespace::new();
    let scenario = std::fs::read_to_string(fixture("handset.xml")).unwrap();
    std::fs::write(
        namespace.path("aka.xml"),
        scenario.replace("password=secret", &format!("aka_K=0x{K} aka_OP=0x{OP} aka_AMF=0x4142")),
    )
    .unwrap();
    let run = namespace.imsos(&with_keys(&lab(&sipp_hook(&namespace.path("aka.xml")))), &["--strict"]);
    assert_eq!(
        (run.code, run.with_verdict("pass"), run.report.to_string().contains("AKAv1-MD5")),
        (0, vec![FIRST], true)
    );
}

#[test]
#[ignore = "needs root, Kamailio's IMS modules and osmo-auc-gen"]
fn our_ue_registers_with_aka_at_kamailios_ims_modules() {
    let namespace = Namespace::new();
    std::fs::copy(fixture("diameter.xml"), namespace.path("diameter.xml")).unwrap();
    let _hss = namespace.spawn(namespace.command("python3").arg(fixture("hss.py")).args([K, OP]));
    namespace.wait_for("the HSS", || namespace.logs().contains("the HSS listens"));
    let mut scscf = namespace.command("kamailio");
    scscf.args(["-DD", "-E", "-f"]).arg(fixture("scscf.cfg")).args(["-Y", ".", "-w", "."]);
    let _scscf = namespace.start(&mut scscf, 5061);
    namespace.wait_for("the S-CSCF at the HSS", || namespace.logs().contains("has answered 257"));
    let _pcscf = kamailio(&namespace, &fixture("core.cfg"), &["-A", "SCSCF"]);

    let lab = with_keys(LAB).replace("via_scscf = false", "via_scscf = true");
    let run = namespace.imsos(&lab, &["ims/register/emergency", "ims/urn/police", "ims/security/aka-"]);
    assert_eq!((run.code, run.with_verdict("pass").len()), (0, 7));
    let refused = namespace.imsos(&with_keys(LAB).replace(OP, K), &["ims/urn/police"]);
    assert!(refused.code == 3 && refused.stderr.contains("check `k`"));
}

/// CK and IK for a nonce, by osmo-auc-gen.
fn keys(nonce: &str) -> [String; 2] {
    let rand = hex::encode(&base64::prelude::BASE64_STANDARD.decode(nonce).unwrap()[..16]);
    let output = Command::new("osmo-auc-gen").args(["-3", "-a", "milenage", "-k", K, "-O", OP, "-r", &rand]).output();
    let output = String::from_utf8(output.expect("osmo-auc-gen, from libosmocore-utils").stdout).unwrap();
    ["CK:\t", "IK:\t"].map(|name| output.lines().find_map(|line| line.strip_prefix(name)).unwrap().to_owned())
}

#[rstest]
#[case("hmac-sha-1-96", "aes-cbc", "ims/security/ipsec-call")]
#[case("hmac-sha-1-96", "null", "ims/transport/ipsec-tcp")]
#[case("hmac-md5-96", "aes-cbc", "ims/transport/ipsec-tcp")]
#[case("hmac-md5-96", "null", "ims/security/ipsec-call")]
#[ignore = "needs root, tshark and osmo-auc-gen"]
fn tshark_decrypts_our_esp_and_finds_each_checksum_good(
    #[case] integrity: &str,
    #[case] cipher: &str,
    #[case] id: &str,
) {
    let namespace = Namespace::new();
    let transport = if crate::common::requires(id, "tcp") { "tcp" } else { "udp" };
    let _core = namespace.spawn(namespace.command(IMSOS).args([
        "serve",
        "ims",
        "--security",
        "ipsec",
        "--transport",
        transport,
    ]));
    namespace.wait_for("the reference IMS", || namespace.logs().contains("serves on"));
    let algorithms = format!("ipsec = true\nintegrity = ['{integrity}']\nencryption = ['{cipher}']");
    let lab = namespace.logs().split("The reference IMS serves").next().unwrap().replace("ipsec = true", &algorithms);
    let run = namespace.captured(|| namespace.imsos(&lab, &["ims/call/reaches-psap", id]));
    assert_eq!((run.code, run.with_verdict("pass").len()), (0, 2));

    // The second REGISTER has the nonce and all four SPIs.
    let messages = Vec::from_iter(run.cases().iter().flat_map(|case| case["messages"].as_array().unwrap()));
    let registers =
        messages.iter().map(|message| message["text"].as_str().unwrap()).filter(|text| text.starts_with("REGISTER"));
    let mut options =
        ["enable_encryption_decode", "enable_authentication_check"].map(|name| format!("esp.{name}:TRUE")).to_vec();
    options.extend(["udp", "tcp"].map(|name| format!("{name}.try_heuristic_first:TRUE")));
    for register in registers.filter(|text| text.contains("Security-Verify")) {
        let [ck, ik] = keys(register.split("nonce=\"").nth(1).unwrap().split('"').next().unwrap());
        let cipher =
            if cipher == "null" { "\"NULL\",\"\"".to_owned() } else { format!("\"AES-CBC [RFC3602]\",\"0x{ck}\"") };
        let integrity = if integrity.contains("md5") {
            format!("\"HMAC-MD5-96 [RFC2403]\",\"0x{ik}\"")
        } else {
            format!("\"HMAC-SHA-1-96 [RFC2404]\",\"0x{ik}00000000\"")
        };
        let spis =
            register.split(";spi-").skip(1).map(|rest| rest[2..].split(';').next().unwrap().parse::<u32>().unwrap());
        options.extend(spis.map(|spi| format!("uat:esp_sa:\"IPv4\",\"*\",\"*\",\"{spi:#010x}\",{cipher},{integrity}")));
    }
    let count = |filter| namespace.frames_with(&options, filter).lines().count();
    let protected = messages.iter().filter(|message| message["spi"].is_u64()).count();
    assert!(protected >= 14 && count("esp && sip") >= protected - 2, "{protected} {}", count("esp && sip"));
    assert_eq!((count("esp.icv_good == 1"), count("esp && _ws.malformed")), (count("esp"), 0));
}

/// The SPI and the text of each message that went in ESP.
fn protected(finished: &Finished) -> BTreeSet<String> {
    let messages = finished.cases().iter().flat_map(|case| case["messages"].as_array().unwrap());
    messages.filter(|own| own["spi"].is_u64()).map(|own| format!("{} {}", own["spi"], own["text"])).collect()
}

#[test]
#[ignore = "needs root, QEMU and the guest that make-guest builds"]
fn linux_exchanges_sip_with_us_over_its_own_ipsec() {
    let guest = PathBuf::from(
        std::env::var_os("IMSOS_GUEST").expect("IMSOS_GUEST names the folder that make-guest has filled"),
    );
    let namespace = Namespace::new();
    let link = "ip tuntap add tap0 mode tap; ip address add 192.0.2.1/24 dev tap0; \
        ip address add 2001:db8::1/64 dev tap0 nodad; ip link set tap0 up";
    assert!(namespace.command("sh").args(["-ec", link]).status().unwrap().success());
    let mut qemu = namespace.command("qemu-system-x86_64");
    qemu.args(["-accel", "tcg", "-m", "512", "-nographic", "-no-reboot", "-append", "console=ttyS0 quiet panic=-1"]);
    qemu.args(["-nic", "tap,ifname=tap0,script=no,downscript=no,model=virtio-net-pci"]).stdin(Stdio::null());
    let _guest =
        namespace.spawn(qemu.arg("-kernel").arg(guest.join("vmlinuz")).arg("-initrd").arg(guest.join("initramfs")));
    namespace.wait_for("the guest", || namespace.logs().contains("the handset is ready"));

    for (pcscf, transport, integrity, cipher) in [
        ("192.0.2.1", "udp", "hmac-sha-1-96", "aes-cbc"),
        ("192.0.2.1", "tcp", "hmac-md5-96", "null"),
        ("2001:db8::1", "udp", "hmac-md5-96", "aes-cbc"),
        ("2001:db8::1", "tcp", "hmac-sha-1-96", "aes-cbc"),
    ] {
        let dial = format!("dial = ['bash', '-c', 'echo {pcscf} {transport} {K} {OP} >/dev/udp/192.0.2.2/7000']");
        let lab = with_keys(&lab(&dial)).replace("127.0.0.10:5060", pcscf).replace("'3s'", "'40s'");
        // What we send goes in fragments too.
        let more = format!(
            "[signalling]\nipsec = true\nintegrity = ['{integrity}']\nencryption = ['{cipher}']\n\
             [pcscf]\nadd_headers = {{ Subject = '{}' }}",
            "x".repeat(2000)
        );
        let lab = format!("isolated_lab = true\n{lab}{more}");
        let run = namespace.captured_on("any", || namespace.imsos(&lab, &[FIRST, "--strict"]));
        assert_eq!((run.code, run.with_verdict("pass")), (0, vec![FIRST]));
        let messages = run.cases()[0]["messages"].as_array().unwrap();
        assert!(messages[2..].iter().all(|message| message["spi"].is_u64() && message["transport"] == transport));
        let last = messages.last().unwrap();
        assert!(last["from"] == "ue" && last["text"].as_str().unwrap().contains(" BYE\n"), "{last}");

        // What Linux has encrypted is read from the lab's keys, and not without them.
        let check = namespace.check(&["run.pcapng", "--lab", "lab.toml"]);
        assert_eq!((check.code, protected(&check)), (0, protected(&run)));
        assert_eq!(namespace.check(&["run.pcapng"]).stderr.contains("encrypted ESP"), cipher != "null");
    }
}
