//! The subscriber that the UE plays, or that the handset holds.

use serde::Deserialize;

use super::signalling::{Algorithm, Amf, Key};
use super::values::{self, Secret, SipAddress, number};
use crate::ims::aka::Keys;
use crate::ims::ecall::Msd;
use crate::ims::msd::Trigger;
use crate::ims::{Imei, Imsi, Msisdn};

#[derive(Clone, Debug, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Subscriber {
    pub imsi: Imsi,
    pub msisdn: Msisdn,
    pub imei: Imei,
    pub password: Option<Secret>,
    #[serde(alias = "ki")]
    pub(super) k: Option<Key>,
    pub(super) op: Option<Key>,
    pub(super) opc: Option<Key>,
    #[serde(default)]
    pub(super) algorithm: Algorithm,
    #[serde(default)]
    pub amf: Amf,
    /// The highest that the USIM has accepted. Resynchronisation finds it out if it is wrong.
    #[serde(default, deserialize_with = "number")]
    #[schemars(with = "values::Scalar")]
    pub sqn: u64,
    /// What the UE sends in an eCall, in hex. The default is a valid MSD whose trigger fits the call.
    msd: Option<Msd>,
    pub(super) impi: Option<String>,
    pub(super) impu: Option<SipAddress>,
    #[serde(default = "two", deserialize_with = "number")]
    #[schemars(with = "values::Scalar")]
    pub(super) mnc_digits: usize,
    /// How many subscribers the core knows, counted upwards from this IMSI and MSISDN.
    #[serde(default = "one", deserialize_with = "number")]
    #[schemars(with = "values::Scalar")]
    pub count: u32,
}

impl Subscriber {
    /// The lab file's MSD as it is, or else our own with this trigger and message identifier.
    pub fn msd(&self, trigger: Trigger, message_id: u8) -> Msd {
        self.msd.clone().unwrap_or_else(|| Msd::sample(trigger, message_id))
    }

    /// `None` for a subscriber that has only a password.
    pub fn keys(&self) -> Option<Keys> {
        match (self.k?.0, self.algorithm, self.op, self.opc) {
            (k, Algorithm::Xor, None, None) => Some(Keys::xor(k)),
            (k, Algorithm::Milenage, Some(op), None) => Some(Keys::with_op(k, op.0)),
            (k, Algorithm::Milenage, None, Some(opc)) => Some(Keys::with_opc(k, opc.0)),
            _ => None,
        }
    }
}

fn two() -> usize {
    2
}

fn one() -> u32 {
    1
}
