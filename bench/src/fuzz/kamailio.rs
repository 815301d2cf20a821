//! The Kamailio with gcov, for the time of one measurement.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use super::coverage::{self, Coverage};
use super::gcov_build;

/// Where core.cfg listens.
pub const ADDRESS: &str = "127.0.0.10:5060";
const PATIENCE: Duration = Duration::from_secs(30);

/// What the kernel knows of Kamailio's UDP socket.
struct Socket {
    has_unread_bytes: bool,
    dropped: u64,
}

fn socket() -> Option<Socket> {
    // The table writes an address as a number in the machine's byte order.
    let address = format!("{:08X}:{:04X}", u32::from_ne_bytes([127, 0, 0, 10]), 5060);
    for line in std::fs::read_to_string("/proc/net/udp").expect("the table of UDP sockets").lines() {
        let columns = Vec::from_iter(line.split_whitespace());
        if let [_, local, _, _, queues, .., dropped] = columns[..]
            && local == address
        {
            let has_unread_bytes = !queues.ends_with(":00000000");
            return Some(Socket { has_unread_bytes, dropped: dropped.parse().expect("a number") });
        }
    }
    None
}

pub struct Kamailio {
    main_process: Child,
    log: PathBuf,
    /// What is being measured, for error messages.
    measurement: String,
}

impl Kamailio {
    /// Clears the counts, and starts Kamailio with the folder's core.cfg.
    pub fn start(folder: &Path, measurement: &str) -> Self {
        coverage::clear();
        let (build, log) = (gcov_build::folder(), folder.join("kamailio.log"));
        let file = File::create(&log).expect("room");
        let mut command = Command::new(build.join("kamailio"));
        command.args(["-DD", "-E", "-m", "512", "-f", "core.cfg", "-Y", ".", "-L"]).arg(build.join("modules"));
        command.current_dir(folder).stdout(file.try_clone().expect("the log")).stderr(file);
        let main_process = command.spawn().expect("the Kamailio with gcov");
        let mut kamailio = Self { main_process, log, measurement: measurement.to_owned() };
        kamailio.wait_until_all_is_read();
        kamailio
    }

    fn fail(&self, what: &str) -> ! {
        let log = std::fs::read(&self.log).unwrap_or_default();
        let end = String::from_utf8_lossy(&log[log.len().saturating_sub(3000)..]);
        panic!("Kamailio {what} while measuring {}. Its log ends with:\n{end}", self.measurement);
    }

    /// The main process ends as soon as any worker dies.
    pub fn assert_alive(&mut self) {
        if let Some(status) = self.main_process.try_wait().expect("Kamailio's state") {
            self.fail(&format!("died ({status})"));
        }
    }

    /// Waits until Kamailio listens, and has taken every datagram from its socket.
    pub fn wait_until_all_is_read(&mut self) {
        let began = Instant::now();
        while socket().is_none_or(|socket| socket.has_unread_bytes) {
            self.assert_alive();
            if began.elapsed() > PATIENCE {
                self.fail("did not read from its socket");
            }
            std::thread::sleep(Duration::from_micros(100));
        }
    }

    pub fn assert_nothing_was_dropped(&self) {
        if socket().is_some_and(|socket| socket.dropped > 0) {
            self.fail("lost datagrams");
        }
    }

    fn processes(&self) -> usize {
        let workers = Command::new("pgrep").args(["-P", &self.main_process.id().to_string()]).output();
        1 + String::from_utf8_lossy(&workers.expect("pgrep").stdout).lines().count()
    }

    /// On SIGTERM the main process ends its workers, and waits for them.
    fn terminate(&mut self) {
        if let Ok(None) = self.main_process.try_wait() {
            let _ = Command::new("kill").arg(self.main_process.id().to_string()).status();
            let _ = self.main_process.wait();
        }
    }

    /// Ends Kamailio, and returns the branches that it has taken since its start.
    pub fn stop(mut self) -> Coverage {
        // Transactions that nobody has answered run into tm's timeout, and then into its wait timer of 5 s.
        std::thread::sleep(Duration::from_secs(7));
        self.assert_alive();
        let processes = self.processes();
        self.terminate();
        let writers = coverage::writers();
        if writers != processes {
            self.fail(&format!("wrote the counts of {writers} of its {processes} processes"));
        }
        coverage::read()
    }
}

impl Drop for Kamailio {
    fn drop(&mut self) {
        self.terminate();
    }
}
