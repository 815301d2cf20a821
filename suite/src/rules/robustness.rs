//! What `imsos fuzz` and `imsos load` hold a target to. These are decided over many flows, and no single trace can break one.

use super::Level::Shall;
use super::{Check, Needs, Rule};

/// No text says how robust or how fast a target must be.
const OWN: &str = "no clause: a criterion of imsos";

const fn rule(command: &'static str, id: &'static str, clause: &'static str, meaning: &'static str) -> Rule {
    Rule { id, level: Shall, clause, meaning, needs: Needs::LiveRun, check: Check::ByCommand(command) }
}

pub static FUZZ: [Rule; 5] = [
    rule(
        "fuzz",
        "fuzz.outage",
        OWN,
        "After bad input, a valid emergency call still goes through, and is not held up for the `gap` time.",
    ),
    rule("fuzz", "fuzz.errors", OWN, "After bad input, valid emergency calls do not get 5xx."),
    rule(
        "fuzz",
        "fuzz.malformed",
        "RFC 3261 25.1",
        "To input that is odd but well-formed, the target's output is well-formed too.",
    ),
    rule("fuzz", "fuzz.probe", OWN, "After bad input, the lab's `probe` hook reports no restart, core file or alarm."),
    rule(
        "fuzz",
        "fuzz.spelling",
        "RFC 3261 7.3, 19.1.4, 25.1",
        "An emergency call gets through, with its location, in each legal spelling of its messages.",
    ),
];

pub static LOAD: [Rule; 2] = [
    rule(
        "load",
        "load.failures",
        OWN,
        "Under load, no more calls fail than `--max-failures` allows. The limit is the lab's.",
    ),
    rule(
        "load",
        "load.setup-time",
        OWN,
        "Under load, 99% of calls are set up within `--max-setup`. The limit is the lab's.",
    ),
];
