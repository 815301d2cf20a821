//! Runs one of the lab's hooks within its time limit.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::process::ExitStatus;
use std::time::Duration;

use tokio::process::{Child, Command};

use crate::lab::{Hook, decode};
use crate::roles::{Abort, FlowResult};

/// The exit code by which a hook says that it cannot do this, as in automake.
const CANNOT: i32 = 77;
/// The most output that is read.
const MAX_OUTPUT: u64 = 64 * 1024;
/// How much of its end is shown.
const SHOWN: usize = 2000;

/// A hook that is dropped while it runs is killed, with all that it has started.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        #[cfg(unix)]
        if let Some(group) = self.0.id().and_then(|id| rustix::process::Pid::from_raw(id.try_into().ok()?)) {
            let _ = rustix::process::kill_process_group(group, rustix::process::Signal::KILL);
        }
    }
}

fn read_end(mut file: File) -> io::Result<String> {
    let mut bytes = Vec::new();
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(MAX_OUTPUT)))?;
    file.take(MAX_OUTPUT).read_to_end(&mut bytes)?;
    Ok(decode(&bytes).0)
}

/// The exit status, if it came in time, and both outputs. They go to files: a pipe would be held open by whatever
/// the hook leaves running.
async fn execute(
    folder: &Path,
    limit: Duration,
    hook: &Hook,
    values: &[(&str, &str)],
    input: &str,
) -> io::Result<(Option<ExitStatus>, [String; 2])> {
    let (mut stdin, stdout, stderr) = (tempfile::tempfile()?, tempfile::tempfile()?, tempfile::tempfile()?);
    stdin.write_all(input.as_bytes()).and_then(|()| stdin.rewind())?;
    let is_path = hook.program.contains(std::path::is_separator);
    let mut command =
        Command::new(if is_path { std::path::absolute(folder.join(&hook.program))? } else { (&hook.program).into() });
    command
        .args(
            hook.arguments
                .iter()
                .map(|argument| values.iter().fold(argument.clone(), |text, (name, value)| text.replace(name, value))),
        )
        .current_dir(folder);
    command.stdin(stdin).stdout(stdout.try_clone()?).stderr(stderr.try_clone()?).kill_on_drop(true);
    #[cfg(unix)]
    command.process_group(0);
    let mut process = Process(command.spawn()?);
    let status = tokio::time::timeout(limit, process.0.wait()).await.ok().transpose()?;
    drop(process);
    Ok((status, [read_end(stdout)?, read_end(stderr)?]))
}

/// Returns what the hook printed on standard output.
pub async fn run(
    folder: &Path,
    limit: Duration,
    name: &str,
    hook: &Hook,
    values: &[(&str, &str)],
    input: &str,
) -> FlowResult<String> {
    let Ended { status, stdout, shown } = run_to_its_end(folder, limit, name, hook, values, input).await?;
    if status.success() {
        Ok(stdout)
    } else {
        Err(Abort::Unexpected(format!("the `{name}` hook failed ({status}): {shown}")))
    }
}

/// Runs a hook whose failure is an answer. Returns the end of its output if it has failed.
pub async fn ask(folder: &Path, limit: Duration, name: &str, hook: &Hook) -> FlowResult<Option<String>> {
    let Ended { status, shown, .. } = run_to_its_end(folder, limit, name, hook, &[], "").await?;
    Ok((!status.success()).then_some(shown))
}

struct Ended {
    status: ExitStatus,
    stdout: String,
    /// The end of both outputs, on one line.
    shown: String,
}

async fn run_to_its_end(
    folder: &Path,
    limit: Duration,
    name: &str,
    hook: &Hook,
    values: &[(&str, &str)],
    input: &str,
) -> FlowResult<Ended> {
    let (status, [stdout, stderr]) = execute(folder, limit, hook, values, input).await.map_err(|error| {
        Abort::StopRun(format!("the `{name}` hook cannot start {} in {}: {error}", hook.program, folder.display()))
    })?;
    let lines: Vec<_> = stdout.lines().chain(stderr.lines()).map(str::trim).filter(|line| !line.is_empty()).collect();
    let output = lines.join(" | ");
    let shown = output.char_indices().nth_back(SHOWN).map_or(&*output, |(at, _)| &output[at..]);
    let shown = if shown.is_empty() { "no output" } else { shown };
    match status {
        Some(status) if status.code() == Some(CANNOT) => {
            Err(Abort::NotApplicable(format!("the `{name}` hook cannot do this: {shown}")))
        }
        Some(status) => Ok(Ended { status, stdout, shown: shown.to_owned() }),
        None => {
            let limit = humantime::format_duration(limit);
            Err(Abort::Unexpected(format!("the `{name}` hook was ended after its time limit of {limit}: {shown}")))
        }
    }
}
