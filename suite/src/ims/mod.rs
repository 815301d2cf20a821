//! The 3GPP and emergency values that SIP carries.

pub mod access;
pub mod aka;
pub mod alternative_service;
pub mod conditions;
pub mod contact;
pub mod domain;
pub mod ecall;
mod facts;
pub mod feature_caps;
mod identity;
pub mod imei;
pub mod location;
pub mod location_discovery;
pub mod msd;
mod needs;
pub mod places;
pub mod plain_pidf;
pub mod privacy;
mod public_identity;
pub mod release_cause;
pub mod sec_agree;
mod service_urn;
pub mod shapes;
pub mod srvcc;
mod urn_selection;
pub(crate) mod xml;

pub use facts::Facts;
pub use identity::{Digits, Imsi, Msisdn, Plmn, TEST_NUMBER_DIGITS, is_test_number};
pub use imei::Imei;
pub use public_identity::{has_same_number, same_identity, telephone};
pub use service_urn::ServiceUrn;
pub use urn_selection::{Category, allowed_urns};
