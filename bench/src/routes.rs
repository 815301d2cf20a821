//! `imsos routes` against the reference core, with a short table and a long one.

use std::fmt::Write;
use std::fs::File;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crate::{AS_IMSOS, measure};

/// Area codes, each with the centre that the reference core has for it.
const AREAS: [(&str, &str); 3] = [("1A2B", "psap"), ("8A2B", "north"), ("CA2B", "south")];

struct ReferenceCore(Child);

impl ReferenceCore {
    /// Starts it, and waits until it has written `routes.toml`.
    fn start(folder: &Path) -> Self {
        let lab = folder.join("routes.toml");
        let mut command = Command::new(std::env::current_exe().expect("this program"));
        command.args(["serve", "ims", "--policies"]).env(AS_IMSOS, "1").stderr(Stdio::null());
        let core = Self(command.stdout(File::create(&lab).expect("a lab file")).spawn().expect("the reference core"));
        let began = Instant::now();
        while lab.metadata().expect("the lab file").len() == 0 {
            assert!(began.elapsed() < Duration::from_secs(10), "the reference core has printed no lab file");
            std::thread::sleep(Duration::from_millis(100));
        }
        core
    }
}

impl Drop for ReferenceCore {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn table(rows: usize) -> String {
    let mut table = String::from("dial,centre,mcc,mnc,tac,cell\n");
    for row in 0..rows {
        let (area, centre) = AREAS[row % AREAS.len()];
        writeln!(table, "112,{centre},001,01,{area},{:07X}", 0xA00_0000 + row).expect("a string takes any text");
    }
    table
}

pub fn time_and_memory(folder: &Path) {
    let _core = ReferenceCore::start(folder);
    for rows in [5_000, 50_000, 200_000] {
        std::fs::write(folder.join("table.csv"), table(rows)).expect("a table");
        let usage = measure(folder, "imsos", &["routes", "routes.toml", "table.csv"]);
        println!("routes, {rows} rows: {:.1} s, {:.0} MB", usage.seconds, usage.megabytes);
    }
}
