//! Arguments, progress and exit codes.

mod browse;
mod check;
mod doctor;
mod fuzz;
mod load;
mod log;
mod progress;
mod psap;
mod reading;
mod routes;
mod run;
mod select;
mod serve;

use std::fmt::Display;
use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand, ValueEnum};

use crate::fuzz::Shard;
use crate::ims::domain::Version;
use crate::reference::Mode;
use crate::reference::control::Verb;
use crate::report::{ledger, terminal};
use crate::trace::Role;

const AFTER_HELP: &str = "Examples:
  imsos demo
  imsos init ims > lab.toml
  imsos doctor lab.toml
  imsos run lab.toml
  imsos check trace.pcapng

Exit codes:
  0  at least one case was judged, and none failed or was inconclusive
  1  the target broke a requirement
  2  wrong call, bad lab or case file, unreadable input, or a filter that matches nothing
  3  no verdict: target unreachable, lab fault, interrupted, everything skipped, or no SIP in the input";

/// A conformance suite and fuzzer for IMS emergency calling.
#[derive(Parser)]
#[command(name = "imsos", version, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Show each message as it passes, and why one was dropped; twice, each message whole
    #[arg(short, long, action = clap::ArgAction::Count, global = true)]
    verbose: u8,
}

#[derive(Subcommand)]
enum Command {
    /// Run the catalogue against the built-in reference IMS and handset, on loopback
    #[command(
        after_help = "Examples:\n  imsos demo\n  imsos demo ims/urn/police --fault drops-sub-service\n  imsos demo --security ipsec --transport auto"
    )]
    Demo {
        #[command(flatten)]
        selection: Selection,
        #[command(flatten)]
        behaviour: Behaviour,
        #[command(flatten)]
        mode: Mode,
        #[command(flatten)]
        judging: Judging,
    },
    /// Print a commented lab file
    #[command(after_help = "Example:\n  imsos init ims > lab.toml")]
    Init { target: Target },
    /// Check a lab step by step, and place no emergency call
    #[command(after_help = "Example:\n  imsos doctor lab.toml")]
    Doctor {
        /// The lab file
        lab: PathBuf,
    },
    /// Run the cases that apply to a lab's target
    #[command(
        after_help = "Examples:\n  imsos run lab.toml\n  imsos run lab.toml ims/380/ '*/ncgi*' --strict\n  imsos run lab.toml --shard 2/4 --out reports/2"
    )]
    Run {
        /// The lab file
        lab: PathBuf,
        #[command(flatten)]
        selection: Selection,
        /// Run only the Ith of N shares of the cases
        #[arg(long, value_name = "I/N", default_value = "1/1")]
        shard: Shard,
        #[command(flatten)]
        judging: Judging,
    },
    /// Judge captures, message files and pasted logs
    #[command(
        after_help = "Examples:\n  imsos check trace.pcapng --lab lab.toml --out reports/trace\n  xclip -o | imsos check -"
    )]
    Check(check::Checking),
    /// Show the emergency facts of each message in captures, message files and pasted logs
    #[command(after_help = "Example:\n  imsos decode --json trace.pcap.gz")]
    Decode {
        /// - is standard input
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        /// A lab file, whose subscriber's keys decrypt ESP
        #[arg(long, value_name = "LAB")]
        lab: Option<PathBuf>,
        /// Print one object a line
        #[arg(long)]
        json: bool,
    },
    /// Fuzz a lab's target: valid flows with changed messages
    #[command(after_help = "Example:\n  imsos fuzz lab.toml --duration 1h --seed 7")]
    Fuzz {
        /// The lab file
        lab: PathBuf,
        #[command(flatten)]
        fuzzing: fuzz::Fuzzing,
        #[command(flatten)]
        sending: fuzz::Sending,
    },
    /// Repeat one finding of `fuzz`
    #[command(after_help = "Example:\n  imsos replay lab.toml reports/latest/findings/outage-invite-cell.toml")]
    Replay {
        /// The lab file
        lab: PathBuf,
        /// The finding's file
        finding: PathBuf,
        #[command(flatten)]
        sending: fuzz::Sending,
    },
    /// Place emergency calls at a rate, and judge each
    #[command(
        after_help = "Example:\n  imsos load lab.toml --rate 200 --calls 60000 --identities 50 --registered --max-setup 500ms"
    )]
    Load(load::Loading),
    /// Check which centre each cell, position and service of a table reaches
    #[command(
        after_help = "Examples:\n  imsos routes lab.toml cells.xlsx --rate 50\n  imsos routes lab.toml cells.xlsx --failed\n\nThe table has the columns dial and centre; for a cell mcc, mnc, tac and cell in hex, or tac_dec and\ncell_dec, and perhaps access; for a position latitude and longitude."
    )]
    Routes(routes::Routing),
    /// List the cases
    #[command(after_help = "Example:\n  imsos list device/380/")]
    List {
        #[command(flatten)]
        selection: Selection,
        /// Print an array of objects with id, title, clauses, rules and requires
        #[arg(long)]
        json: bool,
        /// List the reference target's faults instead
        #[arg(long, conflicts_with_all = ["filter", "json"])]
        faults: bool,
        /// List the reference targets' legal habits instead
        #[arg(long, conflicts_with_all = ["filter", "json", "faults"])]
        habits: bool,
    },
    /// Show a case's call flow, a rule's clause, level and meaning, or the verbs of case files
    #[command(
        after_help = "Examples:\n  imsos explain ims/srvcc/active-call\n  imsos explain 380.asserted-identity\n  imsos explain ims/urn/police --source > cases/police.toml\n  imsos explain verbs"
    )]
    Explain {
        /// The id of a case or a rule, or `verbs`
        #[arg(default_value = "verbs")]
        id: String,
        /// Print the case's file, to copy and change
        #[arg(long)]
        source: bool,
        #[command(flatten)]
        own: OwnCases,
    },
    /// Print the JSON Schema of a case file or of a lab file, for editors
    #[command(after_help = "Example:\n  imsos schema case > case.schema.json")]
    Schema { file: FileKind },
    /// Start a reference target and print the lab file that reaches it, or keep only a lab's PSAP up
    #[command(
        after_help = "Examples:\n  imsos serve ims > lab.toml &\n  imsos run lab.toml\n  imsos serve psap lab.toml"
    )]
    Serve {
        target: Served,
        /// The lab file, for `psap`
        #[arg(required_if_eq("target", "psap"), conflicts_with_all = ["fault", "habit", "lossy"])]
        lab: Option<PathBuf>,
        #[command(flatten)]
        behaviour: Behaviour,
        /// The tables that the handset follows: 5gs, eps or anonymous-fallback
        #[arg(long, value_name = "VERSION", default_value = "5gs")]
        domain_selection: Version,
        #[command(flatten)]
        mode: Mode,
    },
    /// Print the ledger of rules and requirements as Markdown
    Ledger,
    /// Print a script that completes commands and flags in a shell
    #[command(after_help = "Example:\n  imsos completions bash > ~/.local/share/bash-completion/completions/imsos")]
    Completions { shell: clap_complete::Shell },
    /// A hook of a reference target
    #[command(hide = true)]
    Control { address: SocketAddr, verb: Verb, words: Vec<String> },
}

#[derive(Clone, Copy, ValueEnum)]
enum Target {
    Ims,
    Device,
}

#[derive(Clone, Copy, ValueEnum)]
enum FileKind {
    Case,
    Lab,
}

#[derive(Clone, Copy, ValueEnum)]
enum Served {
    Ims,
    Device,
    Psap,
}

#[derive(Args)]
struct Selection {
    /// Prefixes or globs of case ids
    filter: Vec<String>,
    /// Leave out the cases with this prefix or glob; it may be given more than once
    #[arg(long, value_name = "FILTER")]
    exclude: Vec<String>,
    #[command(flatten)]
    own: OwnCases,
}

#[derive(Args, Default)]
struct OwnCases {
    /// Add the case files in this folder; it may be given more than once
    #[arg(long = "cases", value_name = "DIR")]
    folders: Vec<PathBuf>,
}

#[derive(Args, Default)]
struct Behaviour {
    /// Make the reference target misbehave in this way (see `imsos list --faults`)
    #[arg(long, value_name = "NAME")]
    fault: Option<String>,
    /// Give the reference target this legal habit (see `imsos list --habits`)
    #[arg(long, value_name = "NAME")]
    habit: Option<String>,
}

#[derive(Args)]
struct Judging {
    /// The folder for the reports
    #[arg(long, value_name = "DIR", default_value = "reports/latest")]
    out: PathBuf,
    /// Fail a case for a broken "should" too
    #[arg(long)]
    strict: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Exit {
    Pass = 0,
    Fail = 1,
    Usage = 2,
    NoVerdict = 3,
}

/// A command that could not do its job, with the text for the terminal.
struct Failure(Exit, String);

impl Failure {
    fn usage(message: impl Display) -> Self {
        Self(Exit::Usage, terminal::error(&message.to_string()))
    }

    fn no_verdict(message: impl Display) -> Self {
        Self(Exit::NoVerdict, terminal::error(&message.to_string()))
    }
}

/// A closed pipe must not end a run: its calls are still to be ended, and its reports written.
fn print(text: impl Display) {
    let mut out = anstream::stdout();
    let _ = write!(out, "{text}").and_then(|()| out.flush());
}

fn warn(text: impl Display) {
    let _ = writeln!(anstream::stderr(), "{text}");
}

async fn execute(command: Command) -> Result<Exit, Failure> {
    match command {
        Command::Demo { selection, behaviour, mode, judging } => {
            return run::demo(&selection, &behaviour, mode, &judging).await;
        }
        Command::Doctor { lab } => return doctor::doctor(&lab).await,
        Command::Run { lab, selection, shard, judging } => return run::run(&lab, &selection, shard, &judging).await,
        Command::Fuzz { lab, fuzzing, sending } => return fuzz::fuzz(&lab, &fuzzing, &sending).await,
        Command::Replay { lab, finding, sending } => return fuzz::replay(&lab, &finding, &sending).await,
        Command::Check(checking) => return check::check(&checking),
        Command::Decode { files, lab, json } => return check::decode(&files, lab.as_deref(), json),
        Command::Init { target: Target::Ims } => print(include_str!("init-ims.toml")),
        Command::Init { target: Target::Device } => print(include_str!("init-device.toml")),
        Command::List { faults: true, .. } => browse::faults(),
        Command::List { habits: true, .. } => browse::habits(),
        Command::List { selection, json, .. } => browse::list(&selection, json)?,
        Command::Explain { id, source, own } => browse::explain(&id, source, &own).await?,
        Command::Schema { file } => browse::schema(file),
        Command::Serve { target, lab, behaviour, domain_selection, mode } => match (target, lab) {
            (Served::Psap, Some(lab)) => psap::serve_psap(&lab).await?,
            (Served::Ims, None) => serve::serve(Role::Core, &behaviour, domain_selection, mode).await?,
            (Served::Device, None) => serve::serve(Role::Ue, &behaviour, domain_selection, mode).await?,
            _ => return Err(Failure::usage("only `serve psap` takes a lab file; a reference target prints its own")),
        },
        Command::Control { address, verb, words } => serve::control(address, verb, words.into_iter().next())?,
        Command::Load(loading) => return load::load(loading).await,
        Command::Routes(routing) => return routes::routes(routing).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "imsos", &mut script);
            print(String::from_utf8_lossy(&script));
        }
        Command::Ledger => print(ledger::write()),
    }
    Ok(Exit::Pass)
}

/// Each UE and each call has its own sockets. If this fails, opening them says so.
fn raise_file_limit() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let maximum = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    }
}

pub fn main() -> ExitCode {
    let Cli { command, verbose } = Cli::parse();
    log::start(verbose);
    raise_file_limit();
    let result = crate::stack::block_on(execute(command)).unwrap_or_else(|error| Err(Failure::no_verdict(error)));
    let exit = result.unwrap_or_else(|Failure(exit, text)| {
        warn(text);
        exit
    });
    ExitCode::from(exit as u8)
}
