//! The values of an MSD, whatever its version, and what they mean.

use std::fmt;
use std::time::{Duration, SystemTime};

use super::asn1::{AdditionalData, Location, LocationDelta, Propulsion};
use crate::ims::ServiceUrn;
use crate::ims::location::Position;

pub(super) const MILLIARCSECONDS_A_DEGREE: i32 = 3_600_000;
const UNKNOWN_COORDINATE: i32 = i32::MAX;
const UNKNOWN_TIME: u32 = 0;
const UNKNOWN_DIRECTION: u8 = 255;
const UNKNOWN_OCCUPANTS: u8 = 255;
/// A direction counts steps of two degrees.
const MAX_DIRECTION: u8 = 179;

/// The UNECE categories, in the order of `VehicleType`. Version 2 has the first 13.
const CATEGORIES: [&str; 23] = [
    "M1", "M2", "M3", "N1", "N2", "N3", "L1e", "L2e", "L3e", "L4e", "L5e", "L6e", "L7e", "O", "R", "S", "T", "G", "SA",
    "SB", "SC", "SD", "other",
];

/// What has started an eCall.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trigger {
    pub is_automatic: bool,
    pub is_test: bool,
}

impl Trigger {
    /// The trigger that fits a call to this Request-URI. It is manual unless the URI says otherwise.
    pub fn for_uri(uri: &str) -> Self {
        let service = ServiceUrn::parse(uri).and_then(Result::ok);
        let labels = service.as_ref().map_or("", ServiceUrn::labels);
        Self { is_automatic: labels == "sos.ecall.automatic", is_test: labels.starts_with("test.") }
    }

    pub fn activation(self) -> &'static str {
        if self.is_automatic { "automatic" } else { "manual" }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VehicleType {
    /// Its place in [`CATEGORIES`].
    Category(u8),
    /// Its place among the types that a later edition has added behind the extension marker.
    Added(u32),
}

impl fmt::Display for VehicleType {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Category(index) => f.write_str(CATEGORIES[usize::from(*index)]),
            Self::Added(index) => write!(f, "extension {index}"),
        }
    }
}

/// The fields are as they were sent. The methods know the units, and the values that stand for "unknown".
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MsdValues {
    pub version: u8,
    /// 1 in the first MSD of a call, and one more in each update.
    pub message_id: u8,
    pub trigger: Trigger,
    pub is_position_trusted: bool,
    pub vehicle_type: VehicleType,
    pub vin: String,
    pub(super) propulsion: Propulsion,
    pub(super) timestamp: u32,
    pub(super) location: Location,
    pub(super) direction: u8,
    /// Two earlier locations, each counted from the one after it. Only version 2 may leave them out.
    pub(super) recent_locations: [Option<LocationDelta>; 2],
    pub(super) occupants: Option<u8>,
    pub(super) additional: Option<AdditionalData>,
}

/// A value that the encoding has room for, but that EN 15722 rules out.
#[derive(Debug, PartialEq, Eq)]
pub struct InvalidValue {
    pub expected: String,
    pub actual: String,
}

impl MsdValues {
    /// The kinds of energy storage on board. It is empty if they are unknown.
    pub fn propulsion(&self) -> Vec<&'static str> {
        let storages = [
            ("gasoline", self.propulsion.gasoline_tank_present),
            ("diesel", self.propulsion.diesel_tank_present),
            ("CNG", self.propulsion.compressed_natural_gas),
            ("LPG", self.propulsion.liquid_propane_gas),
            ("electric", self.propulsion.electric_energy_storage),
            ("hydrogen", self.propulsion.hydrogen_storage),
            ("other", self.propulsion.other_storage),
        ];
        storages.into_iter().filter(|(_, is_present)| *is_present == Some(true)).map(|(name, _)| name).collect()
    }

    /// When the incident happened.
    pub fn time(&self) -> Option<SystemTime> {
        (self.timestamp != UNKNOWN_TIME).then(|| SystemTime::UNIX_EPOCH + Duration::from_secs(self.timestamp.into()))
    }

    /// `None` if a coordinate is unknown or not on earth.
    pub fn position(&self) -> Option<Position> {
        let degrees = |coordinate| f64::from(coordinate) / f64::from(MILLIARCSECONDS_A_DEGREE);
        let Location { position_latitude, position_longitude } = self.location;
        let position = Position { latitude: degrees(position_latitude), longitude: degrees(position_longitude) };
        position.is_on_earth().then_some(position)
    }

    /// The two earlier locations, as milliarcseconds to the north and to the east of the location after each.
    pub fn recent_offsets(&self) -> [Option<[i32; 2]>; 2] {
        let offset = |delta: LocationDelta| [delta.latitude_delta, delta.longitude_delta].map(|n| i32::from(n) * 100);
        self.recent_locations.map(|delta| delta.map(offset))
    }

    /// The direction of travel, in degrees clockwise from north.
    pub fn direction(&self) -> Option<u16> {
        (self.direction <= MAX_DIRECTION).then_some(2 * u16::from(self.direction))
    }

    pub fn occupants(&self) -> Option<u8> {
        self.occupants.filter(|count| *count != UNKNOWN_OCCUPANTS)
    }

    pub fn additional_data(&self) -> Option<&[u8]> {
        Some(&self.additional.as_ref()?.data)
    }

    /// The relative OID that names the format of the additional data, with dots. `None` also if it is malformed, or has
    /// an arc of over 128 bits.
    pub fn additional_oid(&self) -> Option<String> {
        let oid = &self.additional.as_ref()?.oid;
        if !is_whole_oid(oid) {
            return None;
        }
        let mut arcs = Vec::new();
        for octets in oid.split_inclusive(|octet| octet & 0x80 == 0) {
            let mut arc = 0u128;
            for octet in octets {
                arc = arc.checked_mul(128)? + u128::from(octet & 0x7f);
            }
            arcs.push(arc.to_string());
        }
        Some(arcs.join("."))
    }

    pub fn invalid_values(&self) -> Vec<InvalidValue> {
        let mut invalid = Vec::new();
        let Location { position_latitude, position_longitude } = self.location;
        for (name, value, degrees) in [("latitude", position_latitude, 90), ("longitude", position_longitude, 180)] {
            let limit = degrees * MILLIARCSECONDS_A_DEGREE;
            if value != UNKNOWN_COORDINATE && !(-limit..=limit).contains(&value) {
                invalid.push(InvalidValue {
                    expected: format!("a {name} of -{limit} to {limit}, or {UNKNOWN_COORDINATE} for unknown"),
                    actual: format!("{name} {value}"),
                });
            }
        }
        if self.direction > MAX_DIRECTION && self.direction != UNKNOWN_DIRECTION {
            invalid.push(InvalidValue {
                expected: format!("a direction of 0 to {MAX_DIRECTION}, or {UNKNOWN_DIRECTION} for unknown"),
                actual: format!("direction {}", self.direction),
            });
        }
        if let Some(additional) = &self.additional
            && !is_whole_oid(&additional.oid)
        {
            invalid.push(InvalidValue {
                expected: "a relative OID that names the format of the additional data".to_owned(),
                actual: "an OID that is empty, or ends inside an arc".to_owned(),
            });
        }
        invalid
    }
}

/// The top bit of an octet says that its arc goes on (X.690 8.20).
fn is_whole_oid(octets: &[u8]) -> bool {
    octets.last().is_some_and(|last| last & 0x80 == 0)
}
