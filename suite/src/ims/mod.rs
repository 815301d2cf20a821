//! The 3GPP and emergency values that SIP carries.

pub mod access;
pub mod aka;
pub mod alternative_service;
pub mod conditions;
pub mod domain;
pub mod ecall;
pub mod feature_caps;
mod identity;
pub mod imei;
pub mod location;
pub mod sec_agree;
mod service_urn;
pub mod srvcc;
mod urn_selection;
mod xml;

pub use identity::{Digits, Imsi, Msisdn, Plmn};
pub use imei::Imei;
pub use service_urn::ServiceUrn;
pub use urn_selection::{Category, allowed_urns};
