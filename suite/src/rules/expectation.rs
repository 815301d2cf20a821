//! The rule that stands for the `expect` and `forbid` steps of a case file.

use super::{Check, Level, Needs, Rule};

pub static EXPECTATION: Rule = Rule {
    id: "case.expectation",
    level: Level::Shall,
    clause: "no clause: a step of the case file",
    meaning: "What a case file expects comes, and what it forbids does not.",
    needs: Needs::LiveRun,
    check: Check::ByCaseFile,
};
