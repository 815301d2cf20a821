//! A line of any wording that says where the next message has come from or goes to, as a Kamailio script or Linphone
//! writes it:
//!
//! ```text
//! channel [0x8e792840]: received [538] new bytes from [UDP://192.0.2.1:5060]:
//! ```
//!
//! Logs have many such lines, so this is a heading only right before a start line, and has no row in the table.

use super::{Heading, LogFormat};

const VERBS: [&str; 6] = ["receiv", "recv", "sent", "send", "rx", "tx"];

pub struct OwnWords;

impl LogFormat for OwnWords {
    fn heading(&self, line: &str) -> Option<Heading> {
        let lower = line.to_ascii_lowercase();
        let mut words = lower.split(|c: char| !c.is_ascii_alphabetic());
        let has_verb = words.any(|word| VERBS.iter().any(|verb| word.starts_with(verb)));
        let heading = Heading::in_own_words(line);
        (has_verb && (heading.ends.is_some() || heading.direction.is_some())).then_some(heading)
    }
}
