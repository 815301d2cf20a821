//! What the lab file's value types look like in its JSON Schema.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};

use super::declared_values::{AccessPattern, NumberPattern, PsapAddress};
use super::signalling::{Algorithm, Amf, Key};
use super::values::{Scalar, SipAddress};
use super::{
    Centres, Domain, HeaderLines, Hook, HostAddress, Hosts, Identifier, MediaPath, NextHop, OneOrMore, Preference,
    Secret,
};
use crate::ims::access::Rat;
use crate::ims::domain::Version;
use crate::ims::ecall::Msd;
use crate::ims::location::Position;
use crate::ims::sec_agree::{Cipher, Integrity};
use crate::ims::{Digits, Imei, Imsi, Msisdn, Plmn, ServiceUrn};

macro_rules! schema_for {
    ($($name:ty),* => $schema:tt) => {$(
        impl JsonSchema for $name {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    )*};
}

schema_for!(Scalar, Imsi, Msisdn, Imei, Digits, Plmn, Identifier, Amf, NumberPattern, Msd => {
    "type": ["string", "integer"]
});
schema_for!(Domain, HostAddress, SipAddress, ServiceUrn, AccessPattern, PsapAddress => { "type": "string" });
schema_for!(MediaPath, NextHop, Preference, Version, Algorithm, Integrity, Cipher => { "type": "string" });
schema_for!(Rat, Position => { "type": "string" });
schema_for!(HeaderLines, Centres => { "type": "object", "additionalProperties": { "type": "string" } });
schema_for!(Hosts => { "type": "object", "additionalProperties": { "type": ["string", "object"] } });
schema_for!(Hook => { "type": "array", "items": { "type": ["string", "integer"] }, "minItems": 1 });
schema_for!(Secret, Key => {
    "type": ["string", "object"],
    "properties": { "env": { "type": "string", "description": "The environment variable that holds it." } },
    "required": ["env"],
    "additionalProperties": false
});
schema_for!(OneOrMore<String>, OneOrMore<std::path::PathBuf> => {
    "type": ["string", "integer", "array"],
    "items": { "type": ["string", "integer"] }
});
