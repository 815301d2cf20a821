//! The changes that are made no more in a run, since they would only set off a fault that has been found.

use super::input::Input;
use super::mutation::{Action, Change};

/// What it is about a change that may have done the harm. Findings with the same cause may be one fault.
pub fn cause_of(step: &str, change: &Change) -> String {
    let last_word = |text: &'_ str| text.split(" #").next().unwrap_or(text).rsplit(' ').next().unwrap_or("").to_owned();
    let out_of_turn = |message: &str| match message.contains(|c: char| c.is_ascii_digit()) {
        true => "a response out of turn".to_owned(),
        false => format!("{} out of turn", last_word(message).trim_start_matches("re-")),
    };
    match change.action {
        Action::Respell => format!("the spelling `{}`", change.text),
        Action::Frame if change.text.starts_with("esp") => "the framing inside ESP".to_owned(),
        Action::Frame => "the framing over TCP".to_owned(),
        Action::Then => out_of_turn(&change.text),
        action if action.is_about_order() => out_of_turn(step),
        _ => change.area().to_owned(),
    }
}

#[derive(Default)]
pub struct Spent {
    /// Each cause with its step, or with none for all steps.
    causes: Vec<(String, Option<String>)>,
    /// These texts do harm wherever they stand.
    pub texts: Vec<String>,
    /// A message that grows by much more does harm, wherever it does.
    pub max_growth: Option<usize>,
}

impl Spent {
    /// Changes to values are spent in their own step only, unless `everywhere` says so.
    pub fn add(&mut self, input: &Input, everywhere: bool) {
        for change in &input.changes {
            let step = input.step_of(change);
            let is_local = !everywhere && change.action.changes_value();
            self.add_cause(cause_of(step, change), is_local.then(|| step.to_owned()));
        }
    }

    pub fn add_cause(&mut self, cause: String, step: Option<String>) {
        self.causes.retain(|(known, own)| *known != cause || (step.is_some() && *own != step));
        self.causes.push((cause, step));
    }

    pub fn excludes(&self, step: &str, change: &Change) -> bool {
        if self.max_growth.is_some_and(|most| change.growth() > most)
            || self.texts.iter().any(|text| change.text.contains(text))
        {
            return true;
        }
        let is_spent = |(cause, own): &(String, Option<String>)| {
            own.as_ref().is_none_or(|own| own == step) && *cause == cause_of(step, change)
        };
        self.causes.iter().any(is_spent)
    }

    /// A sentence for the report, unless nothing is spent.
    pub fn describe(&self) -> Option<String> {
        let cause = |(cause, step): &(String, Option<String>)| match step {
            Some(step) => format!("{cause} in the {step}"),
            None => cause.clone(),
        };
        let mut all = Vec::from_iter(self.causes.iter().map(cause));
        all.extend(self.texts.iter().map(|text| format!("texts with \"{text}\"")));
        all.extend(self.max_growth.map(|most| format!("whatever adds more than {most} bytes")));
        (!all.is_empty()).then(|| format!("Left out after it had done harm: {}.", all.join("; ")))
    }
}
