//! What an IMS core must do, as far as it shows at the UE and at the PSAP.

mod access;
mod boundary;
mod call;
mod centre;
mod cs_to_ps;
mod ecall;
mod identity;
mod location;
mod media;
mod mid_call;
mod offers;
mod redirect;
mod register;
mod registration_life;
mod regulation;
mod roamer;
mod route;
mod security;
mod session_timer;
mod srvcc;
mod srvcc_limits;
mod streams;

pub use call::RINGING_TRIES;

use super::Rule;

pub const RULES: &[&[Rule]] = &[
    register::RULES,
    registration_life::RULES,
    roamer::RULES,
    route::RULES,
    centre::RULES,
    access::RULES,
    identity::RULES,
    regulation::RULES,
    location::RULES,
    redirect::RULES,
    call::RULES,
    mid_call::RULES,
    session_timer::RULES,
    boundary::RULES,
    offers::RULES,
    media::RULES,
    streams::RULES,
    srvcc::RULES,
    srvcc_limits::RULES,
    cs_to_ps::RULES,
    ecall::RULES,
    security::RULES,
];

/// Those of the rules that also judge a capture's normal registrations, and its hops inside the core.
pub const ON_ANY_HOP: &[Rule] = &[
    security::KEYS_REMOVED,
    boundary::NO_SEC_AGREE,
    registration_life::NO_PCSCF_SUBSCRIPTION,
    registration_life::NOT_IN_NOTIFY,
];
