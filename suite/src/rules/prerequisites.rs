//! Which rules a trace can put to the test. Most rules are about a subject that it lacks, and are passed over.

use super::{Check, Needs, Rule, RuleContext};

#[derive(Clone, Copy)]
enum Subject {
    Message,
    Register,
    Registration,
    Challenge,
    Attempt,
    Delivery,
    Transfer,
    HandsetCall,
    Trace,
    /// No trace has it.
    Outside,
}

impl Subject {
    fn of(check: Check) -> Self {
        match check {
            Check::Message(_) => Self::Message,
            Check::Register(_) => Self::Register,
            Check::Registration(_) | Check::EmergencyRegistration(_) => Self::Registration,
            Check::Challenge(_) => Self::Challenge,
            Check::EmergencyCall(_) | Check::OrdinaryCall(_) => Self::Attempt,
            Check::Delivery(_) => Self::Delivery,
            Check::Transfer(_) => Self::Transfer,
            Check::HandsetCall(_) | Check::HandsetEmergencyCall(_) => Self::HandsetCall,
            Check::Trace(_) => Self::Trace,
            Check::ByCommand(_) | Check::ByCaseFile => Self::Outside,
        }
    }
}

/// Subjects and knowledge, with a bit for each: what a rule asks for, or what a trace offers.
#[derive(Clone, Copy, Default)]
pub(super) struct Prerequisites(u32);

impl Prerequisites {
    pub fn asked_by(rule: &Rule) -> Self {
        Self::default().with_subject(Subject::of(rule.check), true).with_knowledge(rule.needs, true)
    }

    pub fn offered_by(context: &RuleContext) -> Self {
        // A live run knows everything.
        let capture = context.trace.capture.as_ref();
        Self::default()
            .with_subject(Subject::Message, context.sent().next().is_some())
            .with_subject(Subject::Register, !context.registrations.registers.is_empty())
            .with_subject(Subject::Registration, !context.registrations.granted.is_empty())
            .with_subject(Subject::Challenge, !context.authentication.rounds.is_empty())
            .with_subject(Subject::Attempt, !context.attempts.is_empty())
            .with_subject(Subject::Delivery, context.deliveries().next().is_some())
            .with_subject(Subject::Transfer, !context.transfers.is_empty())
            .with_subject(Subject::HandsetCall, !context.handset.calls.is_empty())
            .with_subject(Subject::Trace, true)
            .with_knowledge(Needs::Nothing, true)
            .with_knowledge(Needs::Registration, capture.is_none_or(|capture| capture.knows_registration))
            .with_knowledge(Needs::Subscriber, capture.is_none_or(|capture| capture.knows_subscriber))
            .with_knowledge(Needs::Core, capture.is_none_or(|capture| capture.knows_core))
            .with_knowledge(Needs::Psap, capture.is_none_or(|capture| capture.knows_psap))
            .with_knowledge(Needs::LiveRun, capture.is_none())
            .with_knowledge(Needs::Capture, capture.is_some())
    }

    fn with_subject(self, subject: Subject, is_there: bool) -> Self {
        Self(self.0 | u32::from(is_there) << subject as u32)
    }

    fn with_knowledge(self, needs: Needs, is_there: bool) -> Self {
        let bit = match needs {
            Needs::Nothing | Needs::Condition(_) => 0,
            Needs::Registration => 1,
            Needs::Subscriber => 2,
            Needs::Core => 3,
            Needs::Psap => 4,
            Needs::LiveRun => 5,
            Needs::Capture => 6,
        };
        Self(self.0 | u32::from(is_there) << (u16::BITS + bit))
    }

    pub fn include(self, asked: Self) -> bool {
        self.0 & asked.0 == asked.0
    }
}
