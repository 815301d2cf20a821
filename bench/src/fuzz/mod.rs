//! How much of Kamailio `imsos fuzz` reaches, beside valid flows and beside a blind mutator with as many inputs.

mod blind;
mod byte_changes;
mod coverage;
mod flows;
pub mod gcov_build;
mod kamailio;
mod psap;

use std::path::Path;
use std::process::{Command, Output};

use kamailio::Kamailio;

const CONFIG: &str = include_str!("../../../suite/tests/peers/core.cfg");
const LAB: &str = include_str!("../../../suite/tests/peers/core.toml");

/// Inputs a second at most, for both fuzzers. A Kamailio with gcov and no optimisation does not take many more.
const RATE: u32 = 500;
const SECONDS: u32 = 80;

/// Runs imsos with its reports in the folder.
fn imsos(folder: &Path, arguments: &[&str]) -> Output {
    let _ = std::fs::remove_file(folder.join("report.json"));
    let mut command = Command::new(std::env::current_exe().expect("this program"));
    command.args(arguments).args(["--out", "."]).current_dir(folder).env(crate::AS_IMSOS, "1");
    command.output().expect("imsos")
}

/// The cases in the report of a run of imsos. A run that fails is no measurement.
fn cases(folder: &Path, run: &Output) -> Vec<serde_json::Value> {
    let (stdout, stderr) = (String::from_utf8_lossy(&run.stdout), String::from_utf8_lossy(&run.stderr));
    assert!(run.status.success(), "imsos ended with {}:\n{stdout}{stderr}", run.status);
    let report = std::fs::read(folder.join("report.json")).expect("a report");
    let report: serde_json::Value = serde_json::from_slice(&report).expect("JSON");
    report["cases"].as_array().expect("cases").clone()
}

/// Runs `imsos fuzz`, and returns how many inputs it has sent.
fn imsos_fuzz(folder: &Path, kamailio: &mut Kamailio, seed: u64) -> u64 {
    let (seed, rate, duration) = (seed.to_string(), RATE.to_string(), format!("{SECONDS}s"));
    let run = imsos(folder, &["fuzz", "lab.toml", "--seed", &seed, "--rate", &rate, "--duration", &duration]);
    kamailio.assert_alive();
    let mut inputs = 0;
    for case in cases(folder, &run) {
        inputs += case["measurements"]["inputs"].as_u64().unwrap_or(0);
    }
    assert!(inputs > 0, "the report of imsos fuzz counts no inputs");
    inputs
}

pub fn compare(folder: &Path) {
    std::fs::write(folder.join("core.cfg"), CONFIG).expect("room");
    std::fs::write(folder.join("lab.toml"), format!("{LAB}\n[fuzz]\npatience = '200ms'\n")).expect("room");
    for seed in 1..=3 {
        let mut kamailio = Kamailio::start(folder, "the valid flows");
        flows::record(folder, &mut kamailio);
        let valid = kamailio.stop();

        let mut kamailio = Kamailio::start(folder, &format!("imsos fuzz with seed {seed}"));
        let inputs = imsos_fuzz(folder, &mut kamailio, seed);
        let own = kamailio.stop();

        // The flows are recorded again, since a nonce is only good for the Kamailio that gave it out.
        let mut kamailio = Kamailio::start(folder, &format!("the blind mutator with seed {seed}"));
        let requests = flows::record(folder, &mut kamailio);
        blind::send(&mut kamailio, &requests, inputs, seed);
        let blind = kamailio.stop();

        println!(
            "fuzz, seed {seed}, {inputs} inputs each, imsos at {:.0} a second: branches taken in Kamailio",
            inputs as f64 / f64::from(SECONDS)
        );
        for (part, valid, own, blind) in [
            ("core/parser", valid.parser, own.parser, blind.parser),
            ("modules", valid.modules, own.modules, blind.modules),
        ] {
            println!(
                "  {part}, of {}: valid flows {}, imsos {}, blind {} (imsos has {:.2} of it)",
                own.total,
                valid.taken,
                own.taken,
                blind.taken,
                own.taken as f64 / blind.taken as f64
            );
        }
    }
}
