//! Runs the `imsos` program as a user does.

use std::path::Path;
use std::process::{Child, Command, Output};

use serde_json::Value;

pub const IMSOS: &str = env!("CARGO_BIN_EXE_imsos");

pub struct Finished {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
    /// `report.json`; null if there is none.
    pub report: Value,
}

impl Finished {
    /// `folder` is where the program ran.
    pub fn of(output: Output, folder: &Path) -> Self {
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        print!("{stdout}{stderr}");
        let report = std::fs::read(folder.join("reports/latest/report.json"));
        let report = report.map_or(Value::Null, |bytes| serde_json::from_slice(&bytes).unwrap());
        Self { code: output.status.code().expect("an exit code, not a signal"), stdout, stderr, report }
    }

    pub fn cases(&self) -> &[Value] {
        self.report["cases"].as_array().unwrap()
    }

    pub fn with_verdict(&self, verdict: &str) -> Vec<&str> {
        self.cases().iter().filter(|case| case["verdict"] == verdict).map(|case| case["id"].as_str().unwrap()).collect()
    }

    /// The rules with a finding of the level "shall", sorted.
    pub fn broken(&self) -> Vec<&str> {
        let findings = self.cases().iter().flat_map(|case| case["findings"].as_array().unwrap());
        let rules =
            findings.filter(|finding| finding["level"] == "shall").map(|finding| finding["rule"].as_str().unwrap());
        std::collections::BTreeSet::from_iter(rules).into_iter().collect()
    }
}

/// A process that is ended, by its id, when the test is over.
pub struct Running(pub Child);

pub fn signal(child: &Child, name: &str) {
    Command::new("kill").args(["-s", name, &child.id().to_string()]).status().unwrap();
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.0.try_wait().unwrap().is_none() {
            signal(&self.0, "TERM");
            self.0.wait().unwrap();
        }
    }
}

/// The value of the first line of a lab file with this key.
pub fn value<'a>(lab: &'a str, key: &str) -> &'a str {
    lab.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(" = ")).unwrap().trim_matches('"')
}

/// Whether a built-in case has this word in its `requires`.
pub fn requires(id: &str, word: &str) -> bool {
    static CASES: std::sync::LazyLock<Vec<Value>> = std::sync::LazyLock::new(|| {
        serde_json::from_slice(&Command::new(IMSOS).args(["list", "--json"]).output().unwrap().stdout).unwrap()
    });
    CASES.iter().any(|case| case["id"] == id && case["requires"].as_array().unwrap().contains(&word.into()))
}

/// A vehicle's INVITE with this MSD, as it is on the wire.
pub fn ecall_invite(uri: &str, msd: &[u8]) -> Vec<u8> {
    let parts = "--part\r\nContent-Type: application/sdp\r\n\r\n\
        v=0\r\no=- 1 1 IN IP4 192.0.2.20\r\ns=-\r\nc=IN IP4 192.0.2.20\r\nt=0 0\r\n\
        m=audio 41000 RTP/AVP 97\r\na=rtpmap:97 AMR-WB/16000/1\r\n\r\n\
        --part\r\nContent-Type: application/EmergencyCallData.eCall.MSD\r\nContent-ID: <msd@car.test>\r\n\
        Content-Disposition: by-reference;handling=optional\r\n\r\n";
    let body = [parts.as_bytes(), msd, b"\r\n--part--\r\n"].concat();
    let head = format!(
        "INVITE {uri} SIP/2.0\r\nVia: SIP/2.0/UDP 192.0.2.20:5060;branch=z9hG4bK-1;rport\r\nMax-Forwards: 70\r\n\
         From: <sip:+12025550108@ims.test>;tag=1\r\nTo: <{uri}>\r\nCall-ID: ecall@192.0.2.20\r\nCSeq: 1 INVITE\r\n\
         Contact: <sip:192.0.2.20:5060>;+sip.instance=\"<urn:gsma:imei:00112233-000008-0>\"\r\n\
         P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=001011a2b00c0d08\r\n\
         Call-Info: <cid:msd@car.test>;purpose=EmergencyCallData.eCall.MSD\r\n\
         Accept: application/sdp, application/EmergencyCallData.Control+xml\r\n\
         Recv-Info: EmergencyCallData.eCall.MSD\r\n\
         Content-Type: multipart/mixed;boundary=part\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    [head.into_bytes(), body].concat()
}
