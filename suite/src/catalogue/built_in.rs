//! The case files under `cases/`, which are part of the program.

use std::sync::LazyLock;

use crate::scenario::{self, Case};
use crate::trace::Role;

/// The name and the text of each file, in the order of a run.
const FILES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/case_files.rs"));

const CORE_OPENING: &str = "ims/call/reaches-psap";
const OPENING_REGISTRATION: &str = "ims/register/emergency";
/// The one case for a handset that needs no conditions.
pub const HANDSET_OPENING: &str = "device/call/emergency-registered";

static CASES: LazyLock<Vec<Case>> = LazyLock::new(|| {
    let mut cases = Vec::new();
    for (name, text) in FILES {
        match scenario::read(name, text, true) {
            Ok(read) => cases.extend(read),
            Err(error) => {
                let line = error.place.as_ref().map_or(1, |place| place.number);
                panic!("{name}:{line}: {error}; {}", error.help.as_deref().unwrap_or("see `imsos explain verbs`"));
            }
        }
    }
    for case in &mut cases {
        case.info.is_opening = [CORE_OPENING, OPENING_REGISTRATION].contains(&case.id.as_str());
    }
    cases
});

/// Every built-in case, in the order of a run.
pub fn built_in() -> &'static [Case] {
    &CASES
}

fn find(id: &str) -> &'static Case {
    CASES.iter().find(|case| case.id == id).expect("the opening cases are built in")
}

/// The plainest call, which shows that a target is the lab's own.
pub fn opening(target: Role) -> &'static Case {
    find(if target == Role::Ue { HANDSET_OPENING } else { CORE_OPENING })
}

/// What a run with no calls starts with. It shows that the lab's addresses and credentials are right.
pub fn opening_registration() -> &'static Case {
    find(OPENING_REGISTRATION)
}
