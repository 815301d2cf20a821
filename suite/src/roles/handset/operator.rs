//! A person at the terminal, in place of hooks.

use std::cell::OnceCell;
use std::io::Write;

use tokio::sync::Mutex;
use tokio::sync::mpsc::{Receiver, channel};

use crate::roles::{Abort, FlowResult};

#[derive(Default)]
pub struct Operator {
    lines: OnceCell<Mutex<Receiver<String>>>,
}

/// A thread of its own, because a read from the terminal cannot be cancelled.
fn read_lines() -> Mutex<Receiver<String>> {
    let (sender, receiver) = channel(1);
    std::thread::spawn(move || {
        std::io::stdin().lines().map_while(Result::ok).try_for_each(|line| sender.blocking_send(line))
    });
    Mutex::new(receiver)
}

impl Operator {
    pub fn tell(&self, text: &str) {
        let _ = writeln!(std::io::stderr(), "\n>> {text}");
    }

    /// Waits for a line, for as long as it takes. `skip` and a reason skips the case.
    pub async fn ask(&self, question: &str) -> FlowResult<String> {
        self.tell(question);
        let line = self.lines.get_or_init(read_lines).lock().await.recv().await;
        let line =
            line.ok_or(Abort::StopRun("`manual = true` needs an operator, and standard input has ended".to_owned()))?;
        let (word, reason) = line.trim().split_once(' ').unwrap_or((line.trim(), "no reason given"));
        match word.eq_ignore_ascii_case("skip") {
            true => Err(Abort::NotApplicable(format!("the operator skipped it: {}", reason.trim()))),
            false => Ok(line),
        }
    }
}
