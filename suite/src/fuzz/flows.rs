//! The built-in flows: how each begins, how it goes on, and which of its messages are changed.

use self::Move::{Answer, AskForMsd, Cancel, HangUp, Refuse, Request, Ring, Transfer};
use self::Party::{Callee, Caller};
use crate::trace::Role;

/// The valid emergency call by which a core is watched. It is never changed.
pub const VALID_CALL: &str = "valid-call";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opening {
    Register {
        emergency: bool,
    },
    /// An emergency call with a position, on an emergency registration where the core serves one.
    Call,
    Anonymous,
    /// A call that the PSAP must hold back until the caller's bearer is up (RFC 3312).
    BeforeBearer,
    Ecall,
    Transferable,
    /// An emergency number that the UE has not recognised, on a normal registration.
    Number,
    CallBack,
    /// MESSAGE, OPTIONS and SUBSCRIBE outside any dialog.
    Requests,
    /// The handset dials.
    Dial,
    /// The handset dials, and gets a 380.
    Redirect,
    /// The handset dials, and the network calls it back after that call.
    CallHandset,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Party {
    Caller,
    Callee,
}

#[derive(Clone, Copy, Debug)]
pub enum Move {
    Ring,
    Answer,
    Refuse(u16),
    Cancel,
    /// A request within the dialog, and its final response.
    Request(Party, &'static str),
    /// The PSAP asks for a new MSD, and the vehicle sends it.
    AskForMsd,
    /// The MSC takes the call over, and is its caller from then on.
    Transfer,
    HangUp(Party),
}

pub struct Flow {
    /// It stands in users' files, and never changes. Nor do the steps' names.
    pub name: &'static str,
    pub target: Role,
    pub opening: Opening,
    pub moves: &'static [Move],
    /// The messages that are changed, each with its share of the inputs.
    pub steps: &'static [(&'static str, u32)],
}

const fn core(name: &'static str, opening: Opening, moves: &'static [Move], steps: &'static [(&str, u32)]) -> Flow {
    Flow { name, target: Role::Core, opening, moves, steps }
}

const fn handset(name: &'static str, opening: Opening, moves: &'static [Move], steps: &'static [(&str, u32)]) -> Flow {
    Flow { name, target: Role::Ue, opening, moves, steps }
}

const PLAIN_CALL: &[Move] = &[Ring, Answer, HangUp(Caller)];

#[rustfmt::skip]
pub static FLOWS: &[Flow] = &[
    core(VALID_CALL, Opening::Call, PLAIN_CALL, &[]),
    core("call", Opening::Call, &[Ring, Answer, Request(Caller, "UPDATE"), HangUp(Caller)], &[
        ("INVITE", 12), ("PSAP 100 to INVITE", 1), ("PSAP 180 to INVITE", 3), ("PSAP 200 to INVITE", 5), ("ACK", 2),
        ("UPDATE", 2), ("PSAP 200 to UPDATE", 1), ("BYE", 2), ("PSAP 200 to BYE", 1),
    ]),
    core("anonymous", Opening::Anonymous, PLAIN_CALL, &[("INVITE", 3)]),
    core("register", Opening::Register { emergency: true }, &[], &[("REGISTER", 3), ("authorized REGISTER", 5)]),
    core("normal-register", Opening::Register { emergency: false }, &[], &[("authorized REGISTER", 2)]),
    core("cancel", Opening::Call, &[Ring, Cancel], &[
        ("CANCEL", 2), ("PSAP 200 to CANCEL", 1), ("PSAP 487 to INVITE", 1), ("ACK", 1),
    ]),
    core("refused", Opening::Call, &[Refuse(486)], &[("PSAP 486 to INVITE", 3)]),
    core("number", Opening::Number, PLAIN_CALL, &[("INVITE", 3)]),
    core("preconditions", Opening::BeforeBearer, PLAIN_CALL, &[
        ("PSAP 183 to INVITE", 3), ("PRACK", 2), ("PSAP 200 to PRACK", 1), ("UPDATE", 1),
    ]),
    core("mid-call", Opening::Call, &[
        Ring, Answer, Request(Caller, "INVITE"), Request(Caller, "INFO"), Request(Callee, "INVITE"),
        Request(Callee, "UPDATE"), HangUp(Callee),
    ], &[
        ("re-INVITE", 2), ("PSAP 200 to re-INVITE", 1), ("INFO", 1), ("PSAP re-INVITE", 2), ("200 to re-INVITE", 1),
        ("PSAP ACK", 1), ("PSAP UPDATE", 1), ("PSAP BYE", 2), ("200 to BYE", 1),
    ]),
    core("ecall", Opening::Ecall, &[Ring, Answer, AskForMsd, HangUp(Caller)], &[
        ("INVITE", 3), ("PSAP 200 to INVITE", 1), ("PSAP INFO", 2), ("INFO", 2),
    ]),
    core("transfer", Opening::Transferable, &[Ring, Answer, Transfer, HangUp(Caller)], &[
        ("MSC INVITE", 4), ("PSAP 200 to re-INVITE", 1), ("MSC ACK", 1), ("MSC BYE", 1),
    ]),
    core("call-back", Opening::CallBack, PLAIN_CALL, &[("PSAP INVITE", 2), ("180 to INVITE", 1), ("200 to INVITE", 1)]),
    core("requests", Opening::Requests, &[], &[("MESSAGE", 1), ("OPTIONS", 1), ("SUBSCRIBE", 1)]),

    handset("handset-call", Opening::Dial, &[Ring, Answer], &[
        ("401 to REGISTER", 4), ("200 to REGISTER", 4), ("100 to INVITE", 1), ("183 to INVITE", 2), ("200 to PRACK", 1),
        ("180 to INVITE", 1), ("200 to INVITE", 3),
    ]),
    handset("handset-redirect", Opening::Redirect, &[Ring, Answer], &[("380 to INVITE", 5)]),
    handset("handset-mid-call", Opening::Dial, &[
        Ring, Answer, Request(Callee, "UPDATE"), Request(Callee, "INVITE"), Request(Callee, "INFO"),
        Request(Callee, "MESSAGE"), Request(Callee, "NOTIFY"), HangUp(Callee),
    ], &[("UPDATE", 1), ("re-INVITE", 2), ("ACK", 1), ("INFO", 1), ("MESSAGE", 1), ("NOTIFY", 1), ("BYE", 1)]),
    handset("handset-call-back", Opening::CallHandset, &[Cancel], &[("INVITE", 3), ("CANCEL", 1)]),
];

pub fn find(name: &str) -> Option<&'static Flow> {
    FLOWS.iter().find(|flow| flow.name == name)
}

/// The flows that are fuzzed at this kind of target.
pub fn names_for(target: Role) -> impl Iterator<Item = &'static str> {
    FLOWS.iter().filter(move |flow| flow.target == target && !flow.steps.is_empty()).map(|flow| flow.name)
}

impl Flow {
    /// Whether it is an emergency call or registration, which a core must serve.
    pub fn is_emergency_at_core(&self) -> bool {
        let others = [Opening::Register { emergency: false }, Opening::CallBack, Opening::Requests];
        self.target == Role::Core && !others.contains(&self.opening)
    }

    /// Whether it is an emergency call that the PSAP answers, so that it must get through.
    pub fn must_get_through(&self) -> bool {
        let is_answered = self.moves.iter().any(|own| matches!(own, Answer));
        self.target == Role::Core && is_answered && self.opening != Opening::CallBack
    }
}
