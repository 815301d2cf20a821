//! What a handset must do (TS 24.229 5.1.6, TS 23.167 6.1), as far as it shows at the P-CSCF.

mod domain;
mod ecall;
mod invite;
mod location;
pub(super) mod msd;
mod procedure;
mod redirect;
mod register;
mod security;

use super::Rule;

pub const RULES: &[&[Rule]] = &[
    procedure::RULES,
    register::RULES,
    invite::RULES,
    location::RULES,
    redirect::RULES,
    domain::RULES,
    ecall::RULES,
    msd::RULES,
    security::RULES,
];
