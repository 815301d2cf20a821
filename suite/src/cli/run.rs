//! `run` and `demo`.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::path::Path;

use tokio::sync::oneshot::{self, Receiver};

use super::select::TARGETS;
use super::serve::Reference;
use super::{Behaviour, Exit, Failure, Judging, OwnCases, Selection, print, select, serve, warn};
use crate::fuzz::Shard;
use crate::ims::domain::Version;
use crate::lab::Lab;
use crate::reference::{Mode, Security};
use crate::report::terminal::{self, Terminal};
use crate::report::{Folder, visible};
use crate::run::Runner;
use crate::scenario::{Case, Means};
use crate::stack::{Resolver, block_on, raw_socket};
use crate::verdict::{Run, Verdict};

const CASES_PER_SHARE: usize = 100;
const MAX_SHARES: usize = 5;

const SHIELDING: &str = "warning: this run dials emergency numbers. A handset that is not shielded can fall back to a \
    public network, where the call reaches real dispatchers.";

/// `mode`, with what the case requires on top.
fn mode_for(case: &Case, mode: Mode) -> Mode {
    let security = if case.needs(Means::Ipsec) {
        Security::Ipsec
    } else if case.needs(Means::Aka) {
        Security::Aka
    } else {
        Security::Digest
    };
    let policies = mode.policies || case.needs(Means::Policies);
    Mode { policies, ..mode.with_at_least(security, case.needs(Means::Tcp)) }
}

/// The reference targets are on loopback, and their lab is not isolated.
fn check_addresses_for_reference(cases: &[Case]) -> Result<(), Failure> {
    select::check_addresses(cases, &Lab { isolated_lab: false, ..Lab::unknown() })
}

/// Plays each case against a reference target that has the means for it.
pub async fn against_reference(
    runner: &mut Runner<'_>,
    cases: &[Case],
    behaviour: &Behaviour,
    mode: Mode,
) -> Result<(), Failure> {
    check_addresses_for_reference(cases)?;
    let setting = |case: &Case| (case.target, mode_for(case, mode));
    for group in cases.chunk_by(|a, b| setting(a) == setting(b)) {
        let (target, mode) = setting(&group[0]);
        match raw_socket(Ipv4Addr::LOCALHOST.into()) {
            Err(error) if mode.security == Security::Ipsec => runner.skip(group, &error.to_string()),
            _ => {
                let reference = Reference::start(target, behaviour, Version::default(), mode)?;
                runner.run(reference.lab(), group).await;
            }
        }
    }
    Ok(())
}

/// Plays cases on a thread of their own, against a reference target of their own.
fn play_aside(cases: Vec<Case>, behaviour: &Behaviour, mode: Mode, strict: bool) -> Receiver<Result<Run, Failure>> {
    let behaviour = Behaviour { fault: behaviour.fault.clone(), habit: behaviour.habit.clone() };
    let (sender, receiver) = oneshot::channel();
    std::thread::spawn(move || {
        let play = async {
            let mut runner = Runner::new(strict, serve::interrupt()?, |_, _| {});
            against_reference(&mut runner, &cases, &behaviour, mode).await?;
            Ok(runner.finish())
        };
        // Nobody waits for it any more if the first share could not start.
        let _ = sender.send(block_on(play).unwrap_or_else(|error| Err(Failure::no_verdict(error))));
    });
    receiver
}

pub async fn demo(
    selection: &Selection,
    behaviour: &Behaviour,
    mode: Mode,
    judging: &Judging,
) -> Result<Exit, Failure> {
    let cases = select::pick(select::catalogue(&selection.own, None)?, selection, &TARGETS)?;
    select::check_behaviour(behaviour, &TARGETS)?;
    let (folder, mut runner) = (folder(&judging.out)?, runner(judging)?);
    check_addresses_for_reference(&cases)?;

    // The cases mostly wait, so a long list is played in shares, side by side. They are shown in their order.
    let count = cases.len().div_ceil(CASES_PER_SHARE).clamp(1, MAX_SHARES);
    let mut shares = cases.chunks(cases.len().div_ceil(count).max(1));
    let first = shares.next().unwrap_or_default();
    let later = Vec::from_iter(shares.map(|share| play_aside(share.to_vec(), behaviour, mode, judging.strict)));
    against_reference(&mut runner, first, behaviour, mode).await?;
    for share in later {
        let played = share.await.map_err(|_| Failure::no_verdict("a share of the cases ended with no result"))?;
        runner.append(played?);
    }
    conclude(&runner.finish(), Some(&folder))
}

fn parse_lab(path: &Path) -> Result<Lab, Failure> {
    Lab::read(path).map_err(|error| Failure(Exit::Usage, terminal::file_error(path, &error)))
}

/// A lab for a command that plays none of its cases. They are read only if a waiver may name one.
pub fn read_lab(path: &Path) -> Result<Lab, Failure> {
    let lab = parse_lab(path)?;
    let mut cases = Vec::new();
    if lab.waivers.iter().any(|waiver| waiver.case.is_some()) {
        cases = select::catalogue(&OwnCases::default(), Some((&lab, path)))?;
    }
    select::check_waivers(&lab, &cases)?;
    Ok(lab)
}

/// Looks the lab's names up. The inner error names one that cannot be resolved, which leaves a run with no verdict.
pub async fn resolve(path: &Path, lab: &mut Lab) -> Result<Result<(), String>, Failure> {
    let resolved = Resolver::complete(lab).await;
    lab.check_addresses().map_err(|error| Failure(Exit::Usage, terminal::file_error(path, &error)))?;
    Ok(resolved)
}

/// A lab with all its addresses, for a command that sends.
pub async fn open_lab(path: &Path) -> Result<Lab, Failure> {
    let mut lab = read_lab(path)?;
    resolve(path, &mut lab).await?.map_err(Failure::no_verdict)?;
    Ok(lab)
}

fn cannot_write(out: &Path, error: std::io::Error) -> String {
    format!("cannot write reports to {}: {error}", out.display())
}

pub fn folder(out: &Path) -> Result<Folder, Failure> {
    let folder = Folder::at(out);
    folder.prepare().map(|()| folder).map_err(|error| Failure::usage(cannot_write(out, error)))
}

/// The last step before a lab's own target is called.
pub fn prepare(lab: &Lab, out: &Path) -> Result<Folder, Failure> {
    let folder = folder(out)?;
    if lab.device.is_some() {
        warn(SHIELDING);
    }
    Ok(folder)
}

pub async fn run(path: &Path, selection: &Selection, shard: Shard, judging: &Judging) -> Result<Exit, Failure> {
    let mut lab = parse_lab(path)?;
    let catalogue = select::catalogue(&selection.own, Some((&lab, path)))?;
    select::check_waivers(&lab, &catalogue)?;
    let mut cases = select::pick(catalogue, selection, &[lab.target()])?;
    select::check_addresses(&cases, &lab)?;
    // The cases that the lab can run are dealt out first, so that the shares get equal numbers of them.
    let mut dealt = Vec::from_iter(&cases);
    dealt.sort_by_key(|case| case.unmet(&lab).is_some());
    let share = dealt.iter().enumerate().filter(|(at, _)| shard.holds(*at)).map(|(_, case)| case.id.clone());
    let share = BTreeSet::from_iter(share);
    cases.retain(|case| share.contains(&case.id));
    if cases.is_empty() {
        return Err(Failure::usage("this share has no case: there are more shares than cases"));
    }
    let resolved = resolve(path, &mut lab).await?;
    let (folder, mut runner) = (prepare(&lab, &judging.out)?, runner(judging)?);
    if let Err(reason) = resolved {
        runner.stop(reason);
    }
    runner.run(&lab, &cases).await;
    conclude(&runner.finish(), Some(&folder))
}

fn runner(judging: &Judging) -> Result<Runner<'static>, Failure> {
    let mut terminal = Terminal::default();
    Ok(Runner::new(judging.strict, serve::interrupt()?, move |outcome, stops| print(terminal.case(outcome, stops))))
}

/// Writes the reports and the summary.
pub fn conclude(run: &Run, folder: Option<&Folder>) -> Result<Exit, Failure> {
    let written = folder.map_or(Ok(()), |folder| folder.write(run).map_err(|error| cannot_write(&folder.0, error)));
    if run.noise > 0 {
        warn(format!(
            "warning: ignored {} messages of garbage that did not come from the target's SIP ports",
            run.noise
        ));
    }
    if run.was_slowed {
        warn(
            "warning: messages had to be repeated, so forbidden ones were watched for longer; see `repeats` under [timers]",
        );
    }
    if let Some(opening) = run.failed_opening.as_ref()
        && run.verdict() != Verdict::Fail
    {
        let broken = opening.findings.iter().filter(|weighed| weighed.fails).map(|weighed| weighed.finding.rule.id);
        let rules = Vec::from_iter(BTreeSet::from_iter(broken)).join(", ");
        warn(format!("warning: the opening call broke {rules}; it counts only if {} is selected", opening.case.id));
    }
    match &run.stopped {
        Some(reason) => warn(format!("\n{}", terminal::error(reason))),
        None if run.count(Verdict::Skipped) == run.outcomes.len() => warn(terminal::error("every case was skipped")),
        None => {}
    }
    print(terminal::summary(run));
    let exit = match run.verdict() {
        Verdict::Fail => Exit::Fail,
        Verdict::Pass if written.is_ok() => Exit::Pass,
        _ => Exit::NoVerdict,
    };
    written.map_err(|error| Failure(exit, terminal::error(&error)))?;
    for folder in folder.iter() {
        print(format!("Reports are in {}\n", visible(folder.0.as_os_str().as_encoded_bytes())));
    }
    Ok(exit)
}
