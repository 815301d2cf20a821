//! The ASN.1 types of EN 15722 annex A, field for field. `non_exhaustive` is the extension marker.

use rasn::prelude::*;

/// The same in every version from 2 on, so that a receiver can always read the version.
#[derive(AsnType, Decode, Encode)]
#[rasn(automatic_tags)]
pub struct ECallMessage {
    pub msd_version: u8,
    /// Holds an encoded [`MsdMessage`].
    pub msd: OctetString,
}

#[derive(AsnType, Decode, Encode)]
#[rasn(automatic_tags)]
#[non_exhaustive]
pub struct MsdMessage<Structure> {
    pub msd_structure: Structure,
    pub optional_additional_data: Option<AdditionalData>,
}

#[derive(AsnType, Decode, Encode)]
#[rasn(automatic_tags)]
#[non_exhaustive]
pub struct StructureV2 {
    pub message_identifier: u8,
    pub control: ControlType<CategoryV2>,
    pub vehicle_identification_number: Vin,
    pub vehicle_propulsion_storage_type: Propulsion,
    pub timestamp: u32,
    pub vehicle_location: Location,
    pub vehicle_direction: u8,
    pub recent_vehicle_location_n1: Option<LocationDelta>,
    pub recent_vehicle_location_n2: Option<LocationDelta>,
    pub number_of_passengers: Option<u8>,
}

#[derive(AsnType, Decode, Encode)]
#[rasn(automatic_tags)]
#[non_exhaustive]
pub struct StructureV3 {
    pub message_identifier: u8,
    pub control: ControlType<CategoryV3>,
    pub vehicle_identification_number: Vin,
    pub vehicle_propulsion_storage_type: Propulsion,
    pub timestamp: u32,
    pub vehicle_location: Location,
    pub vehicle_direction: u8,
    pub recent_vehicle_location_n1: LocationDelta,
    pub recent_vehicle_location_n2: LocationDelta,
    pub number_of_occupants: Option<u8>,
}

#[derive(AsnType, Decode, Encode)]
#[rasn(automatic_tags)]
pub struct ControlType<Category> {
    pub automatic_activation: bool,
    pub test_call: bool,
    pub position_can_be_trusted: bool,
    pub vehicle_type: VehicleType<Category>,
}

/// An extensible ENUMERATED in the standard. rasn refuses a value that was added later, which a receiver must take.
/// This CHOICE has the same bits in UPER (X.691 14.3), and takes any.
#[derive(AsnType, Decode, Encode)]
#[rasn(choice, automatic_tags)]
pub enum VehicleType<Category> {
    Root(Category),
    Added(NormallySmall),
}

/// X.691 11.6.
#[derive(AsnType, Decode, Encode)]
#[rasn(choice, automatic_tags)]
pub enum NormallySmall {
    #[rasn(value("0..=63"))]
    Small(u8),
    Large(LargeNumber),
}

#[derive(AsnType, Decode, Encode)]
#[rasn(delegate, value("0.."))]
pub struct LargeNumber(pub Integer);

/// The place of a vehicle type among the 13 of version 2.
#[derive(AsnType, Decode, Encode)]
#[rasn(delegate, value("0..=12"))]
pub struct CategoryV2(pub u8);

/// The place of a vehicle type among the 23 of version 3.
#[derive(AsnType, Decode, Encode)]
#[rasn(delegate, value("0..=22"))]
pub struct CategoryV3(pub u8);

/// Four strings of 3, 6, 1 and 7 characters in the standard. Their sizes are fixed, so one string has the same bits.
#[derive(AsnType, Decode, Encode)]
#[rasn(delegate, size(17), from("0..=9", "A..=H", "J..=N", "P", "R..=Z"))]
pub struct Vin(pub PrintableString);

/// Each is `DEFAULT FALSE` in the standard, which has the bits of OPTIONAL. Senders may spell a FALSE out, as the
/// example of version 2 does, and an `Option` keeps that.
#[derive(AsnType, Decode, Encode, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[rasn(automatic_tags)]
#[non_exhaustive]
pub struct Propulsion {
    pub gasoline_tank_present: Option<bool>,
    pub diesel_tank_present: Option<bool>,
    pub compressed_natural_gas: Option<bool>,
    pub liquid_propane_gas: Option<bool>,
    pub electric_energy_storage: Option<bool>,
    pub hydrogen_storage: Option<bool>,
    pub other_storage: Option<bool>,
}

/// WGS 84, in milliarcseconds.
#[derive(AsnType, Decode, Encode, Clone, Copy, Debug, PartialEq, Eq)]
#[rasn(automatic_tags)]
pub struct Location {
    pub position_latitude: i32,
    pub position_longitude: i32,
}

/// In units of 100 milliarcseconds, to the north and to the east.
#[derive(AsnType, Decode, Encode, Clone, Copy, Debug, PartialEq, Eq)]
#[rasn(automatic_tags)]
pub struct LocationDelta {
    #[rasn(value("-512..=511"))]
    pub latitude_delta: i16,
    #[rasn(value("-512..=511"))]
    pub longitude_delta: i16,
}

#[derive(AsnType, Decode, Encode, Clone, Debug, PartialEq, Eq)]
#[rasn(automatic_tags)]
pub struct AdditionalData {
    /// A RELATIVE-OID, which rasn lacks. UPER writes it as a length and its octets (X.691 25).
    pub oid: OctetString,
    pub data: OctetString,
}
