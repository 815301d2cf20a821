//! Builds Debian's Kamailio with gcov. The build stays in `target/kamailio-gcov` for later runs.

use std::path::{Path, PathBuf};
use std::process::Command;

/// Kamailio's workers end with `_exit`, which would throw their counts away. `exit` writes them.
const COMPILER_OPTIONS: &str = "CC_EXTRA_OPTS=-O0 --coverage -D_exit=exit";
const DEBIAN_KEYS: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

fn home() -> PathBuf {
    let program = std::env::current_exe().expect("this program");
    program.ancestors().nth(2).expect("cargo's target folder").join("kamailio-gcov")
}

/// Kamailio's `src` folder. The program, its modules and their counts lie beside their sources.
pub fn folder() -> PathBuf {
    home().join("kamailio/src")
}

/// Returns what the command has printed.
fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// A `deb-src` line for each Debian archive that this machine gets its packages from.
fn sources_list() -> String {
    let line = format!("deb-src [signed-by={DEBIAN_KEYS}] $(REPO_URI) $(RELEASE) main");
    let filters = ["Origin: Debian", "Component: main", "Identifier: Packages"];
    let list = run(Command::new("apt-get").args(["indextargets", "--format", &line]).args(filters));
    assert!(!list.is_empty(), "apt knows no Debian archive: run `apt-get update` first");
    list
}

/// apt with its sources, lists and cache in this folder, so that the system's stay as they are.
fn private_apt(folder: &Path) -> Command {
    let mut apt = Command::new("apt-get");
    for (option, name) in [
        ("Dir::Etc::sourcelist", "sources.list"),
        ("Dir::Etc::sourceparts", "sources.list.d"),
        ("Dir::State::lists", "lists"),
        ("Dir::Cache", "cache"),
    ] {
        apt.arg("-o").arg(format!("{option}={}", folder.join(name).display()));
    }
    apt.current_dir(folder);
    apt
}

/// The source gets its place only when it is configured, so a run that is cut short leaves nothing half done.
fn fetch_and_configure() {
    std::fs::create_dir_all(home()).expect("room");
    let download = tempfile::tempdir_in(home()).expect("a folder");
    let download = download.path();
    for name in ["sources.list.d", "lists/partial", "cache"] {
        std::fs::create_dir_all(download.join(name)).expect("room");
    }
    std::fs::write(download.join("sources.list"), sources_list()).expect("room");
    run(private_apt(download).args(["update", "--error-on=any"]));
    run(private_apt(download).args(["source", "--download-only", "kamailio"]));
    run(Command::new("sh").args(["-c", "dpkg-source --extract kamailio_*.dsc kamailio"]).current_dir(download));

    let source = download.join("kamailio");
    let options = [COMPILER_OPTIONS, "LD_EXTRA_OPTS=--coverage"];
    run(Command::new("make").arg("cfg").args(options).current_dir(source.join("src")));
    std::fs::rename(source, home().join("kamailio")).expect("room");
}

/// The folders of the modules that core.cfg loads.
fn modules() -> Vec<String> {
    let mut modules = Vec::new();
    for line in super::CONFIG.lines() {
        if let Some(file) = line.strip_prefix("loadmodule \"") {
            modules.push(format!("modules/{}", file.trim_end_matches(".so\"")));
        }
    }
    modules
}

/// The first time this needs the network, so call it before the namespace is entered.
pub fn prepare() {
    if !folder().exists() {
        for tool in ["dpkg-source", "make", "gcc", "gcov", "bison", "flex"] {
            let is_installed = Command::new(tool).arg("--version").output().is_ok();
            assert!(is_installed, "{tool} is missing: run `apt-get install dpkg-dev make gcc bison flex`");
        }
        eprintln!("fuzz: building Kamailio with gcov in {}", home().display());
        fetch_and_configure();
    }
    let jobs = format!("-j{}", std::thread::available_parallelism().map_or(1, usize::from));
    let modules = format!("modules={}", modules().join(" "));
    run(Command::new("make").args([&jobs, "kamailio"]).current_dir(folder()));
    run(Command::new("make").args([&jobs, "modules", &modules]).current_dir(folder()));
}
