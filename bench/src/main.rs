//! Measures imsos beside its peers, in one run. It needs root, tshark, SIPp, Kamailio and GNU time.
//! The row `fuzz` builds a Kamailio of its own, for which it needs apt, dpkg-dev, make, gcc, bison and flex.
//!
//! Usage: cargo run --release -p imsos-bench [parse|check|load|memory|routes|demo|fuzz]...

mod captures;
mod check;
mod fuzz;
mod load;
mod parse;
mod routes;

use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::time::Instant;

/// The allocator that imsos uses. The parsers that it is compared with get it too.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// This program is imsos too when it has this variable, so that what is measured is what was just built.
const AS_IMSOS: &str = "IMSOS_BENCH_AS_IMSOS";
/// It has this one in the network namespace that it makes for itself.
const IS_INSIDE: &str = "IMSOS_BENCH_IS_INSIDE";

#[derive(Clone, Copy)]
struct Usage {
    seconds: f64,
    cpu: f64,
    megabytes: f64,
}

/// A program under GNU time, which writes to `name` in the folder.
fn timed(folder: &Path, name: &str, program: &str) -> Command {
    let mut command = Command::new("/usr/bin/time");
    command.args(["-f", "%e %U %S %M", "-o", name]).current_dir(folder).stdout(Stdio::null()).env(AS_IMSOS, "1");
    command.arg(if program == "imsos" { std::env::current_exe().expect("this program") } else { program.into() });
    command
}

fn usage(folder: &Path, name: &str) -> Usage {
    let text = std::fs::read_to_string(folder.join(name)).expect("the output of GNU time");
    let figures =
        Vec::from_iter(text.lines().last().unwrap_or("").split(' ').filter_map(|word| word.parse::<f64>().ok()));
    Usage { seconds: figures[0], cpu: figures[1] + figures[2], megabytes: figures[3] / 1000.0 }
}

/// A run that fails is no measurement.
fn measure(folder: &Path, program: &str, arguments: &[&str]) -> Usage {
    let began = Instant::now();
    let output = timed(folder, "usage", program).args(arguments).output().expect("GNU time");
    assert!(output.status.success(), "{program} {arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
    // GNU time cuts the seconds off after two decimals, which is too coarse for `check`.
    Usage { seconds: began.elapsed().as_secs_f64(), ..usage(folder, "usage") }
}

/// The run with the median CPU time of three.
fn median(mut run: impl FnMut() -> Usage) -> Usage {
    let mut all = [(); 3].map(|()| run());
    all.sort_by(|a, b| a.cpu.total_cmp(&b.cpu));
    all[1]
}

fn main() -> ExitCode {
    if std::env::var_os(AS_IMSOS).is_some() {
        return imsos::main();
    }
    let rows = Vec::from_iter(std::env::args().skip(1));
    let is_wanted = |name: &str| rows.is_empty() || rows.iter().any(|row| row == name);
    if std::env::var_os(IS_INSIDE).is_none() {
        if is_wanted("fuzz") {
            fuzz::gcov_build::prepare();
        }
        let mut inside = Command::new("unshare");
        inside.args(["--net", "sh", "-ec", "ip link set lo up; exec \"$0\" \"$@\""]).env(IS_INSIDE, "1");
        let status = inside.arg(std::env::current_exe().expect("this program")).args(rows).status().expect("unshare");
        return ExitCode::from(u8::from(!status.success()));
    }
    let folder = tempfile::tempdir().expect("a folder");
    let demo = |folder: &Path| println!("demo: {:.1} s", measure(folder, "imsos", &["demo"]).seconds);
    let all: [(_, fn(&Path)); 7] = [
        ("parse", |_| parse::compare()),
        ("check", check::compare),
        ("load", load::compare),
        ("memory", load::memory),
        ("routes", routes::time_and_memory),
        ("demo", demo),
        ("fuzz", fuzz::compare),
    ];
    for (_, row) in all.iter().filter(|(name, _)| is_wanted(name)) {
        row(folder.path());
    }
    ExitCode::SUCCESS
}
