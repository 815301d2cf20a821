//! What a rule is: its text, what it needs to know, and a check that runs once for each of its subjects.

use super::{Checker, Level, RuleContext};
use crate::analysis::authentication::Round;
use crate::analysis::{Attempt, Delivery, HandsetCall, Register, Registration, Transfer};
use crate::trace::Entry;

#[derive(Debug)]
pub struct Rule {
    pub id: &'static str,
    pub level: Level,
    pub clause: &'static str,
    pub meaning: &'static str,
    pub needs: Needs,
    pub check: Check,
}

/// What a rule must know beyond the messages. A live run knows all of it. In a capture nobody has set the conditions,
/// and any message may be missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Needs {
    Nothing,
    /// Something that the rule looks for itself, and that a capture may lack. The ledger has these words for it.
    Condition(&'static str),
    /// The registration that the call was made on, or that there was none.
    Registration,
    /// A lab file whose subscriber is the caller.
    Subscriber,
    /// A lab file that describes the core, with its numbers and its declarations.
    Core,
    /// A lab file with the PSAP's address.
    Psap,
    /// The conditions of a case, or that no message is missing.
    LiveRun,
    /// A hop inside the core, which only a capture shows.
    Capture,
}

impl Needs {
    /// For a rule that judges only what was sent on a registration which the trace shows.
    pub const GRANT: Self = Self::Condition("if the file has the registration");
    /// For a rule that rests on a declaration, and on how the caller is registered.
    pub const LAB_AND_REGISTRATION: Self = Self::Condition("with `--lab`, if the registration is known");
}

/// A rule's subject, and the function that judges one of them.
#[derive(Clone, Copy, Debug)]
pub enum Check {
    /// Each message that the target has sent.
    Message(fn(&RuleContext, &Entry, &mut Checker)),
    /// Each REGISTER that names a contact.
    Register(fn(&RuleContext, &Register, &mut Checker)),
    /// Each registration that was granted.
    Registration(fn(&RuleContext, &Registration, &mut Checker)),
    EmergencyRegistration(fn(&RuleContext, &Registration, &mut Checker)),
    /// Each AKA challenge.
    Challenge(fn(&RuleContext, &Round, &mut Checker)),
    /// Each emergency call that a UE has sent to the core.
    EmergencyCall(fn(&RuleContext, &Attempt, &mut Checker)),
    /// Each other call that a UE has sent to the core.
    OrdinaryCall(fn(&RuleContext, &Attempt, &mut Checker)),
    /// Each INVITE that an emergency call has caused at a PSAP.
    Delivery(fn(&RuleContext, &Delivery, &mut Checker)),
    /// Each request to move a call to another access.
    Transfer(fn(&RuleContext, &Transfer, &mut Checker)),
    /// Each call that a handset has made.
    HandsetCall(fn(&RuleContext, &HandsetCall, &mut Checker)),
    /// Each emergency call of a handset whose registration, or lack of one, is known.
    HandsetEmergencyCall(fn(&RuleContext, &HandsetCall, &mut Checker)),
    /// The trace as a whole, for a rule on the order or the absence of things.
    Trace(fn(&RuleContext, &mut Checker)),
    /// No trace shows it. This command decides it over many calls.
    ByCommand(&'static str),
    /// A step of a case file decides it.
    ByCaseFile,
}

impl Check {
    pub(super) fn run(self, context: &RuleContext, checker: &mut Checker) {
        let granted = || context.registrations.granted.iter();
        let ordinary = || context.attempts.iter().filter(|attempt| attempt.identifier.is_none());
        match self {
            Self::Message(check) => run_for(context.sent(), check, context, checker),
            Self::Register(check) => run_for(context.registrations.registers.iter(), check, context, checker),
            Self::Registration(check) => run_for(granted(), check, context, checker),
            Self::EmergencyRegistration(check) => {
                run_for(granted().filter(|own| own.is_emergency()), check, context, checker)
            }
            Self::Challenge(check) => run_for(context.authentication.rounds.iter(), check, context, checker),
            Self::EmergencyCall(check) => run_for(context.emergency_attempts(), check, context, checker),
            Self::OrdinaryCall(check) => run_for(ordinary(), check, context, checker),
            Self::Delivery(check) => {
                for delivery in context.deliveries() {
                    check(context, &delivery, checker);
                }
            }
            Self::Transfer(check) => run_for(context.transfers.iter(), check, context, checker),
            Self::HandsetCall(check) => run_for(context.handset.calls.iter(), check, context, checker),
            Self::HandsetEmergencyCall(check) => run_for(context.handset.emergency_calls(), check, context, checker),
            Self::Trace(check) => check(context, checker),
            Self::ByCommand(_) | Self::ByCaseFile => {}
        }
    }
}

fn run_for<'a, Subject: 'a>(
    subjects: impl Iterator<Item = &'a Subject>,
    check: fn(&RuleContext, &Subject, &mut Checker),
    context: &RuleContext,
    checker: &mut Checker,
) {
    for subject in subjects {
        check(context, subject, checker);
    }
}

impl Rule {
    /// `TS 24.229 5.1, 5.2; RFC 3261 7` as three clauses, each with its document.
    pub fn clauses(&self) -> impl Iterator<Item = String> + use<> {
        self.clause.split("; ").flat_map(|source| {
            let mut words = source.splitn(3, ' ');
            let (series, number) = (words.next().unwrap_or(""), words.next().unwrap_or(""));
            words.next().unwrap_or("").split(", ").map(move |clause| format!("{series} {number} {clause}"))
        })
    }

    /// Whether `imsos check` judges it, in the ledger's words.
    pub fn in_captures(&self) -> &'static str {
        match self.needs {
            Needs::Nothing => "yes",
            Needs::Registration => "if the registration is known",
            Needs::Subscriber | Needs::Core | Needs::Psap => "with `--lab`",
            Needs::Condition(words) => words,
            Needs::LiveRun => "no",
            Needs::Capture => "only there",
        }
    }

    /// Whether no live run can put it to the test.
    pub fn is_for_captures(&self) -> bool {
        self.needs == Needs::Capture
    }

    /// The command that decides it, for a rule that no single trace can break.
    pub fn command(&self) -> Option<&'static str> {
        if let Check::ByCommand(command) = self.check { Some(command) } else { None }
    }
}
