//! What `imsos fuzz` holds a target to. These are decided over many flows, and no single trace can break one.

use super::Level::Shall;
use super::Rule;

const fn rule(id: &'static str, clause: &'static str, meaning: &'static str) -> Rule {
    Rule { id, level: Shall, clause, meaning, check: |_, _| {} }
}

pub static RULES: [Rule; 3] = [
    rule(
        "fuzz.outage",
        "TS 23.167 4.1",
        "After bad input, a valid emergency call still goes through within the `wait` time.",
    ),
    rule("fuzz.errors", "TS 23.167 4.1", "After bad input, valid emergency calls do not keep getting 5xx."),
    rule(
        "fuzz.malformed",
        "RFC 3261 25.1",
        "To input that is odd but well-formed, the target's output is well-formed too.",
    ),
];
