//! Control of the handset under test, by the lab's hooks or through an operator.

mod operator;
mod set_up;

use std::path::PathBuf;

use operator::Operator;
use set_up::SetUp;

use super::{Abort, FlowResult, hook};
use crate::ims::Digits;
use crate::ims::conditions::{CallKind, Conditions, CsAttempt};
use crate::lab::{Device, Hook, Lab};
use crate::trace::Change;

pub struct Handset {
    pub device: Device,
    folder: PathBuf,
    operator: Operator,
}

/// Adds to a refusal of `prepare` what it would have had to set up.
fn with_need(abort: Abort, asked: &Conditions) -> Abort {
    match (abort, asked.needs().first()) {
        (Abort::NotApplicable(words), Some(need)) => Abort::NotApplicable(format!("it needs {need}, and {words}")),
        (abort, _) => abort,
    }
}

impl Handset {
    pub fn new(lab: &Lab, device: &Device) -> Self {
        Self { device: device.clone(), folder: lab.folder.clone(), operator: Operator::default() }
    }

    async fn run(&self, name: &str, hook: &Hook, values: &[(&str, &str)], input: &str) -> FlowResult<String> {
        hook::run(&self.folder, self.device.time_limit, name, hook, values, input).await
    }

    /// Has the bench set up what is `asked`, and returns what it has. In a dry run it need only say whether it can.
    pub async fn prepare(&self, asked: &Conditions, is_dry_run: bool) -> FlowResult<Conditions> {
        let set_up = match &self.device.prepare {
            Some(prepare) => {
                let mut json = serde_json::json!(asked);
                if is_dry_run {
                    json["dry_run"] = true.into();
                }
                let output = self.run("prepare", prepare, &[], &format!("{json}\n")).await;
                let output = output.map_err(|abort| with_need(abort, asked))?;
                SetUp::read(asked, &output).map_err(|why| {
                    Abort::Unexpected(format!("the report of the `prepare` hook cannot be read: {why}"))
                })?
            }
            None => {
                let request =
                    "Set these conditions, restart the handset's IMS and press Enter, or type `skip` and why.";
                self.operator.ask(&format!("{request}\n{}", asked.listed())).await?;
                SetUp::by_operator(asked)
            }
        };
        if let Some(field) = set_up.unconfirmed(asked) {
            return Err(Abort::NotApplicable(format!("the `prepare` hook has not reported that it has set `{field}`")));
        }
        match asked.missing_in(&set_up.conditions) {
            Some(need) => Err(Abort::NotApplicable(format!("by its report, the `prepare` hook has not set up {need}"))),
            None => Ok(set_up.conditions),
        }
    }

    pub async fn change(&self, change: Change) -> FlowResult {
        let (what, request) = match change {
            Change::Address => ("address", "Give the handset's emergency connection a new IP address"),
            Change::Cell => ("cell", "Hand the call over to another cell"),
        };
        match &self.device.change {
            Some(hook) => self.run("change", hook, &[("{what}", what)], "").await?,
            None if self.device.manual => self.operator.ask(&format!("{request}, then press Enter.")).await?,
            None => return Err(Abort::NotApplicable("there is no `change` hook".to_owned())),
        };
        Ok(())
    }

    /// Says whether there is a hook or an operator for it.
    pub async fn type_text(&self, text: &str) -> FlowResult<bool> {
        match &self.device.type_text {
            Some(hook) => self.run("type_text", hook, &[("{text}", text)], "").await?,
            None if self.device.manual => {
                self.operator.ask(&format!("Type `{text}` in the call, then press Enter here.")).await?
            }
            None => return Ok(false),
        };
        Ok(true)
    }

    pub async fn dial(&self, number: &Digits, kind: CallKind) -> FlowResult {
        let name = serde_json::json!(kind);
        let name = name.as_str().unwrap_or_default();
        match &self.device.dial {
            Some(dial) => self.run("dial", dial, &[("{number}", number.as_str()), ("{call}", name)], "").await,
            None if matches!(kind, CallKind::Voice | CallKind::Text) => {
                self.operator.ask(&format!("Dial {number} as a {name} call, then press Enter.")).await
            }
            None => self.operator.ask(&format!("Start an {name}, then press Enter.")).await,
        }
        .map(drop)
    }

    /// Says whether there is a hook for it. Without one the network ends the call.
    pub async fn hang_up(&self) -> FlowResult<bool> {
        let Some(hang_up) = &self.device.hang_up else { return Ok(false) };
        self.run("hang_up", hang_up, &[], "").await.map(|_| true)
    }

    /// Ends a call that SIP has no hold on.
    pub async fn stop_calling(&self) {
        if self.hang_up().await == Ok(false) && self.device.manual {
            self.operator.tell("If the handset is still calling, hang up.");
        }
    }

    /// `None` where the lab has no way to know.
    pub async fn cs_attempts(&self) -> FlowResult<Option<Vec<CsAttempt>>> {
        let question = "What has the handset tried in the CS domain in this case? Type `emergency` or `normal DIGITS` for \
                        each attempt, parted by commas, or just Enter for none.";
        let text = match &self.device.cs_attempts {
            Some(hook) => self.run("cs_attempts", hook, &[], "").await?,
            None if self.device.manual => self.operator.ask(question).await?,
            None => return Ok(None),
        };
        let lines = text.split(['\n', ',']).map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
        let parse = |line: &str| {
            line.parse().map_err(|why| Abort::Unexpected(format!("`cs_attempts` gave `{line}`, but {why}")))
        };
        lines.map(parse).collect::<FlowResult<_>>().map(Some)
    }
}
