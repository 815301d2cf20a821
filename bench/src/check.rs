//! `imsos check` with all rules, beside tshark that only decodes.

use std::io;
use std::path::Path;

use crate::captures::{write_calls, write_invites};
use crate::{Usage, measure};

const INVITES: usize = 20_000;
const CALLS: usize = 2000;
/// The programs take turns this often, so that a slow spell of the machine hits both.
const ROUNDS: usize = 15;

fn median(mut runs: Vec<Usage>) -> Usage {
    runs.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
    runs[runs.len() / 2]
}

fn compare_on(folder: &Path, what: &str, count: usize, write: fn(&Path, usize) -> io::Result<usize>) {
    let messages = write(&folder.join("small.pcap"), count).expect("room") as f64;
    write(&folder.join("large.pcap"), 10 * count).expect("room");
    let mut runs = [Vec::new(), Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        runs[0].push(measure(folder, "tshark", &["-n", "-r", "small.pcap", "-Y", "sip"]));
        runs[1].push(measure(folder, "imsos", &["check", "small.pcap"]));
        runs[2].push(measure(folder, "imsos", &["check", "large.pcap"]));
    }
    let [tshark, own, large] = runs.map(median);
    println!(
        "check, {count} {what} in {messages} messages: imsos {:.0} a second in {:.0} MB, tshark {:.0} a second in \
         {:.0} MB ({:.1} times); ten times as many: {:.0} a second in {:.0} MB",
        messages / own.seconds,
        own.megabytes,
        messages / tshark.seconds,
        tshark.megabytes,
        tshark.seconds / own.seconds,
        10.0 * messages / large.seconds,
        large.megabytes,
    );
}

pub fn compare(folder: &Path) {
    compare_on(folder, "INVITEs", INVITES, write_invites);
    compare_on(folder, "whole calls", CALLS, write_calls);
}
