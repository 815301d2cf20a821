//! What a handset must do (TS 24.229 5.1.6, TS 23.167 6.1), as far as it shows at the P-CSCF.

mod access;
mod discovery;
mod domain;
mod ecall;
mod independence;
mod invite;
mod location;
mod media;
pub(super) mod msd;
mod procedure;
mod redirect;
mod refresh;
mod register;
mod security;
mod session;
mod timers;
mod unregistered;

use super::Rule;

pub const RULES: &[&[Rule]] = &[
    procedure::RULES,
    register::RULES,
    refresh::RULES,
    independence::RULES,
    invite::RULES,
    unregistered::RULES,
    session::RULES,
    access::RULES,
    location::RULES,
    discovery::RULES,
    media::RULES,
    timers::RULES,
    redirect::RULES,
    domain::RULES,
    ecall::RULES,
    msd::RULES,
    security::RULES,
];
