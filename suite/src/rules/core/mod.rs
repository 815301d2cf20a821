//! What an IMS core must do, as far as it shows at the UE and at the PSAP.

mod attempt;
mod call;
mod identity;
mod location;
mod redirect;
mod register;
mod route;

use super::Rule;

pub const RULES: &[&[Rule]] =
    &[register::RULES, route::RULES, identity::RULES, location::RULES, redirect::RULES, call::RULES];
