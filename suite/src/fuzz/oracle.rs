//! The faults that show in an input's own call: a malformed message, or a call that is lost in a legal spelling.

use std::collections::{HashMap, HashSet};

use super::finding::Symptom;
use super::flows::{self, Opening};
use super::input::Input;
use super::mutation::spelling::location_in;
use super::play::{Fate, Reaction};

/// What the valid flows do at this target.
#[derive(Default)]
pub struct Oracle {
    /// The defects that the target sends even in valid flows. Those are for `imsos run`.
    usual_defects: HashSet<String>,
    /// What each flow brings to the PSAP of the caller's location.
    usual_location: HashMap<String, Vec<String>>,
}

impl Oracle {
    pub fn learn(&mut self, flow: &str, valid: &Reaction) {
        self.usual_defects.extend(valid.syntax_errors.iter().cloned());
        self.usual_location.insert(flow.to_owned(), valid.at_psap.as_deref().map(location_in).unwrap_or_default());
    }

    pub fn malformed(&self, reaction: &Reaction) -> Option<String> {
        let defect = reaction.syntax_errors.iter().find(|defect| !self.usual_defects.contains(*defect))?;
        Some(format!("a message with a defect of the target's own ({defect})"))
    }

    /// What an emergency call lacks that the valid flow has.
    pub fn loss(&self, flow: &str, reaction: &Reaction) -> Option<String> {
        let is_registration = flows::find(flow).is_some_and(|flow| matches!(flow.opening, Opening::Register { .. }));
        let (what, is_through) = match is_registration {
            true => ("registration", reaction.is_complete),
            false => ("call", reaction.is_through),
        };
        if !is_through {
            let how = reaction.refusal.map_or("lost".to_owned(), |status| format!("refused with {status}"));
            return Some(format!("an emergency {what} {how}"));
        }
        let arrived = reaction.at_psap.as_deref().map(location_in).unwrap_or_default();
        let lost = self.usual_location.get(flow)?.iter().find(|piece| !arrived.contains(piece))?;
        Some(format!("an emergency call at the PSAP without {lost}"))
    }

    pub fn judge(&self, input: &Input, reaction: &Reaction) -> Option<(Symptom, String)> {
        if !reaction.fates.contains(&Fate::Sent) {
            return None;
        }
        let loss = if input.is_respelling() { self.loss(&input.flow, reaction) } else { None };
        loss.map(|detail| (Symptom::Spelling, detail)).or_else(|| Some((Symptom::Malformed, self.malformed(reaction)?)))
    }
}
