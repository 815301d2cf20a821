//! What an IMS core must do, as far as it shows at the UE and at the PSAP.

mod boundary;
mod call;
mod cs_to_ps;
mod ecall;
mod identity;
mod location;
mod media;
mod offers;
mod redirect;
mod register;
mod route;
mod security;
mod srvcc;

pub use call::RINGING_TRIES;

use super::Rule;

pub const RULES: &[&[Rule]] = &[
    register::RULES,
    route::RULES,
    identity::RULES,
    location::RULES,
    redirect::RULES,
    call::RULES,
    boundary::RULES,
    offers::RULES,
    media::RULES,
    srvcc::RULES,
    cs_to_ps::RULES,
    ecall::RULES,
    security::RULES,
];
