//! A network namespace that has only loopback, so that no peer can reach anything else. Its name server is 127.0.0.1.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::common::{Finished, IMSOS, Running};

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/peers").join(name)
}

pub fn corpus(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("IMSOS_CORPUS").expect("IMSOS_CORPUS names the corpus folder")).join(name)
}

/// A display filter. tshark reads a body as text first, and warns of what follows a NUL in an MSD.
pub const DOUBTFUL: &str = "(_ws.malformed || _ws.expert.severity == \"Error\" \
    || (_ws.expert.severity == \"Warning\" && !(frame contains \"Content-Type: application/EmergencyCallData.eCall.MSD\")))";

pub struct Namespace {
    holder: Running,
    folder: TempDir,
}

impl Namespace {
    pub fn new() -> Self {
        let folder = TempDir::new().unwrap();
        std::fs::write(folder.path().join("resolv.conf"), "nameserver 127.0.0.1\n").unwrap();
        let setup = "ip link set lo up; mount --bind resolv.conf /etc/resolv.conf; touch up; exec cat";
        let mut holder = Command::new("unshare");
        holder.args(["--net", "--mount", "sh", "-ec", setup]).current_dir(&folder).stdin(Stdio::piped());
        let namespace = Self { holder: Running(holder.spawn().expect("unshare, from util-linux")), folder };
        namespace.wait_for("a network namespace, which needs root and iproute2", || namespace.path("up").exists());
        namespace
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn wait_for(&self, what: &str, mut is_there: impl FnMut() -> bool) {
        let end = Instant::now() + Duration::from_secs(120);
        while !is_there() {
            assert!(Instant::now() < end, "missing: {what}\n{}", self.logs());
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    pub fn logs(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.path("peers.log")).unwrap_or_default()).into_owned()
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--net", "--mount", "--wd", "--target", &self.holder.0.id().to_string(), program]);
        command
    }

    pub fn spawn(&self, command: &mut Command) -> Running {
        let log = || File::options().create(true).append(true).open(self.path("peers.log")).unwrap();
        Running(command.stdout(log()).stderr(log()).spawn().unwrap())
    }

    /// Starts a peer, and waits until it listens on this UDP port.
    pub fn start(&self, command: &mut Command, port: u16) -> Running {
        let peer = self.spawn(command);
        let sockets = format!("/proc/{}/net/udp", self.holder.0.id());
        self.wait_for(&format!("{command:?}"), || {
            std::fs::read_to_string(&sockets).unwrap().contains(&format!(":{port:04X} "))
        });
        peer
    }

    pub fn imsos(&self, lab: &str, filters: &[&str]) -> Finished {
        self.subcommand("run", lab, filters)
    }

    pub fn subcommand(&self, name: &str, lab: &str, arguments: &[&str]) -> Finished {
        std::fs::write(self.path("lab.toml"), lab).unwrap();
        let finished = Finished::of(
            self.command(IMSOS).args([name, "lab.toml"]).args(arguments).output().unwrap(),
            self.folder.path(),
        );
        self.logs().lines().take(200).for_each(|line| println!("{line:.200}"));
        self.validate_junit();
        finished
    }

    /// `imsos check` in the namespace's folder.
    pub fn check(&self, arguments: &[&str]) -> Finished {
        let mut check = Command::new(IMSOS);
        check.arg("check").args(arguments).args(["--out", "reports/latest"]).current_dir(&self.folder);
        Finished::of(check.output().unwrap(), self.folder.path())
    }

    fn validate_junit(&self) {
        let mut xmllint = Command::new("xmllint");
        xmllint
            .args(["--noout", "--schema"])
            .arg(corpus("public/junit-10.xsd"))
            .arg(self.path("reports/latest/junit.xml"));
        let output = xmllint.output().expect("xmllint, from libxml2-utils");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    /// The frames of the capture that pass a display filter.
    pub fn frames(&self, filter: &str) -> String {
        self.frames_with(&["amr.encoding.version:RFC 3267 BW-efficient".to_owned()], filter)
    }

    pub fn frames_with(&self, preferences: &[String], filter: &str) -> String {
        let mut tshark = self.command("tshark");
        tshark.args([
            "-n",
            "-d",
            "udp.port==1024-65535,sip",
            "-d",
            "tcp.port==1024-65535,sip",
            "-Y",
            filter,
            "-r",
            "run.pcapng",
        ]);
        let output = tshark.args(preferences.iter().flat_map(|preference| ["-o", preference])).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn captured(&self, action: impl FnOnce() -> Finished) -> Finished {
        self.captured_on("lo", action)
    }

    /// Writes `run.pcapng`. The interface is loopback, or `any`.
    pub fn captured_on(&self, interface: &str, action: impl FnOnce() -> Finished) -> Finished {
        let capture = self.path("run.pcapng");
        let mut dumpcap = self.command("dumpcap");
        let dumpcap = Running(
            dumpcap.args(["-q", "-i", interface, "-w", "-"]).stdout(File::create(&capture).unwrap()).spawn().unwrap(),
        );
        // A datagram to the discard port shows that the capture has begun, and later that it has caught up.
        let mark = |word: &str| {
            self.wait_for("a capture by dumpcap, from tshark", || {
                self.command("bash").args(["-c", &format!("printf {word} >/dev/udp/127.0.0.1/9")]).status().unwrap();
                std::fs::read(&capture).unwrap().windows(word.len()).any(|bytes| bytes == word.as_bytes())
            });
        };
        mark("capture-begins");
        let finished = action();
        mark("capture-ends");
        drop(dumpcap);
        finished
    }

    /// Captures what `action` sends, and has tshark find nothing malformed in it.
    pub fn dissected(&self, action: impl FnOnce() -> Finished) -> Finished {
        let finished = self.captured(action);
        let messages = finished.cases().iter().flat_map(|case| case["messages"].as_array().unwrap());
        let recorded = messages.filter(|message| message["from_earlier_case"] == false).count();
        // A segment may hold two messages.
        let segments = self.frames("sip && tcp").lines().count();
        assert!(self.frames("sip").lines().count() + segments / 10 >= recorded && recorded > 0);
        assert_eq!(self.frames(&format!("!icmp && !icmpv6 && (udp.dstport != 9 || tcp.len > 0) && {DOUBTFUL}")), "");
        finished
    }
}
