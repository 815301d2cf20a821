//! The commands, their exit codes and their files.
#![cfg(unix)]

mod bench;
mod busy;
mod case_files;
mod causes;
mod check;
mod commands;
#[path = "../common/mod.rs"]
mod common;
mod device;
mod doctor;
mod domain;
mod faults;
mod flows;
mod forms;
mod fuzz;
mod guard;
mod habits;
mod imports;
mod layers;
mod limits;
mod load;
mod msd;
mod nightly;
mod released;
mod routes;
mod steady;
mod stock_handset;
mod stranger;
mod transport;
mod trouble;
mod workers;

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use common::{Finished, IMSOS, Running};
use tempfile::TempDir;

/// A folder to run the program in.
struct TestDir(TempDir);

impl TestDir {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(IMSOS);
        command.args(arguments).current_dir(&self.0).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    fn imsos(&self, arguments: &[&str]) -> Finished {
        Finished::of(self.command(arguments).output().unwrap(), self.0.path())
    }

    fn save(&self, lab: &str) {
        std::fs::write(self.0.path().join("lab.toml"), lab).unwrap();
    }

    fn run(&self, lab: &str, filters: &[&str]) -> Finished {
        self.save(lab);
        self.imsos(&[&["run", "lab.toml"], filters].concat())
    }

    fn junit(&self) -> String {
        std::fs::read_to_string(self.0.path().join("reports/latest/junit.xml")).unwrap()
    }

    /// Starts a reference target, and returns it with its lab file.
    fn serve(&self, arguments: &[&str]) -> (Running, String) {
        let path = self.0.path().join("served.toml");
        let mut command = self.command(&[&["serve"], arguments].concat());
        let mut server = Running(command.stdout(std::fs::File::create(&path).unwrap()).spawn().unwrap());
        BufReader::new(server.0.stderr.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
        (server, std::fs::read_to_string(path).unwrap())
    }
}
