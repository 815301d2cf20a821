//! What `imsos routes` holds a core to. A row of the lab's table decides it, and no trace alone.

use super::{Check, Level, Needs, Rule};

pub static EXPECTED_CENTRE: Rule = Rule {
    id: "routes.centre",
    level: Level::Shall,
    clause: "TS 24.229 5.11.2",
    meaning: "The call of each row of a routing table is offered to the centre that the row names, alone or at once \
              with others. The table is the lab's.",
    needs: Needs::LiveRun,
    check: Check::ByCommand("routes"),
};
