//! A handset's attempts in both domains, in order, from SIP and from its reports on CS.

use std::time::Duration;

use super::CallFlow;
use crate::ims::conditions::Conditions;
use crate::ims::domain::Attempt;
use crate::trace::{Entry, Role};

#[derive(Clone)]
pub struct DomainAttempt<'a> {
    /// What it can stand for, the likeliest first. Nothing for a RAT that the conditions do not have.
    pub readings: Vec<Attempt>,
    /// The INVITE, or the REGISTER that got no response. `None` for an attempt that SIP does not show.
    pub entry: Option<&'a Entry>,
    /// When it was known to have been made or refused.
    pub at: Duration,
}

impl DomainAttempt<'_> {
    pub fn attempt(&self) -> Attempt {
        self.readings.first().copied().unwrap_or(Attempt::Ps)
    }
}

impl<'a> CallFlow<'a> {
    /// An attempt in CS where the conditions have no such domain counts for nothing.
    pub fn domain_attempts(&self, conditions: &Conditions) -> Vec<DomainAttempt<'a>> {
        let began = self.trace.dialling().map_or(0, |(event, _)| event.before);
        let mut placed: Vec<(usize, DomainAttempt)> = Vec::new();
        // The reports are taken before a call is refused, so a CS attempt in one came before the calls that were open.
        if conditions.cs_available {
            for (report, all) in self.trace.cs_reports() {
                let seen = DomainAttempt { readings: vec![Attempt::Cs], entry: None, at: report.at };
                placed.extend(std::iter::repeat_n((report.before, seen), all.len().saturating_sub(placed.len())));
            }
        }
        for transaction in self
            .transactions
            .iter()
            .filter(|transaction| transaction.request.from == Role::Ue && transaction.request.index >= began)
        {
            let (entry, message) = (transaction.request, &transaction.request.message);
            let is_call = message.is_initial_invite() && self.facts(entry).service.is_some();
            let is_first_unheard = message.is("REGISTER")
                && entry.destination.port() == conditions.emergency_pcscf.port()
                && transaction.responses.is_empty()
                && conditions.domains.as_ref().is_some_and(|domains| domains.first_pcscf_dead)
                && placed.iter().all(|(_, seen)| seen.entry.is_none());
            if is_call || is_first_unheard {
                let end = transaction.outcome().unwrap_or(entry);
                let place = if is_call && transaction.outcome().is_none() { usize::MAX } else { end.index };
                placed.push((
                    place,
                    DomainAttempt { readings: conditions.readings(message), entry: Some(entry), at: end.at },
                ));
            }
        }
        placed.sort_by_key(|(place, _)| *place);
        let unseen = conditions.domains.as_ref().filter(|domains| domains.bearer_refused).map(|_| DomainAttempt {
            readings: vec![Attempt::Ps],
            entry: None,
            at: Duration::ZERO,
        });
        unseen.into_iter().chain(placed.into_iter().map(|(_, seen)| seen)).collect()
    }
}
