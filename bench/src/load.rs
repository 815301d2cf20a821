//! `imsos load` beside SIPp, each as both ends of the same calls through Kamailio.

use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::{Usage, measure, median, timed, usage};

const CALLS: &str = "30000";
const RATE: &str = "2000";

struct Relay(Child);

impl Relay {
    fn start(folder: &Path) -> Self {
        std::fs::write(folder.join("relay.cfg"), include_str!("../relay.cfg")).expect("room");
        std::fs::write(folder.join("lab.toml"), include_str!("../lab.toml")).expect("room");
        let mut kamailio = Command::new("kamailio");
        let relay =
            kamailio.args(["-DD", "-f", "relay.cfg", "-Y", "."]).current_dir(folder).stdout(Stdio::null()).spawn();
        std::thread::sleep(Duration::from_secs(1));
        Self(relay.expect("Kamailio"))
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        let _ = Command::new("kill").arg(self.0.id().to_string()).status().and_then(|_| self.0.wait());
    }
}

/// SIPp's scenario for one party, made of the messages of a call of imsos.
fn scenario(messages: &[serde_json::Value], party: &str) -> String {
    let step = |message: &serde_json::Value| {
        let text = message["text"].as_str().expect("a message");
        let (first, is_response) = (text.split(' ').collect::<Vec<_>>(), text.starts_with("SIP/"));
        if message["from"] != party {
            let (kind, what) = if is_response { ("response", first[1]) } else { ("request", first[0]) };
            let may_be_overtaken = is_response && what.starts_with('1');
            return format!("<recv {kind}=\"{what}\" optional=\"{may_be_overtaken}\"/>\n");
        }
        let line = |line: &str| match line.split_once(": ").map_or("", |(name, _)| name) {
            "Content-Length" => "Content-Length: [len]\n".to_owned(),
            name @ ("Via" | "From" | "Call-ID" | "CSeq" | "Record-Route") if is_response => format!("[last_{name}:]\n"),
            "Via" => "Via: SIP/2.0/UDP [local_ip]:[local_port];rport;branch=[branch]\n".to_owned(),
            "Call-ID" => "Call-ID: [call_id]\n".to_owned(),
            _ => format!("{line}\n"),
        };
        let repeats = if text.starts_with("ACK") || is_response { "" } else { " retrans=\"500\"" };
        format!("<send{repeats}><![CDATA[\n{}]]></send>\n", text.lines().map(line).collect::<String>())
    };
    let own = messages.iter().filter(|message| message["from"] == party || message["to"] == party);
    format!("<?xml version=\"1.0\"?>\n<scenario name=\"{party}\">\n{}</scenario>\n", own.map(step).collect::<String>())
}

fn sipp(folder: &Path) -> Usage {
    let common =
        ["-m", CALLS, "-nostdin", "-buff_size", "4194304", "-bind_local", "-ci", "127.0.0.1", "-mi", "127.0.0.1"];
    let mut psap = timed(folder, "psap", "sipp");
    let mut psap = psap
        .args(common)
        .args(["-sf", "psap.xml", "-i", "127.0.0.20", "-p", "5070", "-timeout", "60"])
        .spawn()
        .expect("SIPp");
    std::thread::sleep(Duration::from_millis(500));
    let ue = measure(
        folder,
        "sipp",
        &[&common[..], &["-sf", "ue.xml", "-i", "127.0.0.1", "-r", RATE, "127.0.0.10:5060"]].concat(),
    );
    assert!(psap.wait().expect("SIPp").success());
    let psap = usage(folder, "psap");
    Usage { cpu: ue.cpu + psap.cpu, megabytes: ue.megabytes + psap.megabytes, ..ue }
}

pub fn compare(folder: &Path) {
    let _relay = Relay::start(folder);
    // A call that breaks a rule is kept with its messages.
    let lab = std::fs::read_to_string(folder.join("lab.toml")).expect("the lab file");
    std::fs::write(folder.join("sample.toml"), lab + "resource_priority = true\n").expect("room");
    timed(folder, "usage", "imsos")
        .args(["load", "sample.toml", "--rate", "1", "--calls", "1", "--out", "."])
        .status()
        .expect("imsos");
    let report: serde_json::Value =
        serde_json::from_slice(&std::fs::read(folder.join("report.json")).expect("a report")).expect("JSON");
    let messages = report["cases"][1]["messages"].as_array().expect("a call");
    ["ue", "psap"].iter().for_each(|party| {
        std::fs::write(folder.join(format!("{party}.xml")), scenario(messages, party)).expect("room")
    });

    let own = median(|| measure(folder, "imsos", &["load", "lab.toml", "--rate", RATE, "--calls", CALLS]));
    let [own, sipp] =
        [own, median(|| sipp(folder))].map(|usage| usage.cpu / CALLS.parse::<f64>().expect("a number") * 10_000.0);
    println!(
        "load, {CALLS} calls at {RATE} a second: CPU s for 10,000 calls: imsos {own:.2}, SIPp {sipp:.2} ({:.2} of it)",
        own / sipp
    );
}

pub fn memory(folder: &Path) {
    let _relay = Relay::start(folder);
    let [few, many] = ["100000", "1000000"]
        .map(|calls| measure(folder, "imsos", &["load", "lab.toml", "--rate", RATE, "--calls", calls]));
    println!(
        "load at {RATE} a second: {:.0} MB for 100,000 calls, {:.0} MB for a million",
        few.megabytes, many.megabytes
    );
}
