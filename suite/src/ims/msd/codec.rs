//! From the bytes of an MSD to its values, and back.

use rasn::error::{DecodeError, DecodeErrorKind};
use rasn::types::PrintableString;
use rasn::uper;

use super::asn1::{
    self, CategoryV2, CategoryV3, ControlType, ECallMessage, LargeNumber, MsdMessage, NormallySmall, StructureV2,
    StructureV3, Vin,
};
use super::values::{MsdValues, Trigger, VehicleType};

/// Why an MSD was not read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MsdError {
    #[error("no bytes")]
    Empty,
    #[error("text, such as hex, base64 or XML, in place of binary UPER")]
    Text,
    #[error("version 0, which no edition of EN 15722 has")]
    NoVersion,
    #[error("version 1, which is withdrawn and which imsos does not read")]
    Withdrawn,
    #[error("version {0}, which is later than the versions 2 and 3 that imsos reads")]
    Later(u8),
    #[error("fewer bytes than the length after the version says")]
    CutShort,
    #[error("data that ends inside {0}")]
    EndsInside(String),
    #[error("a character in the VIN that is outside its alphabet")]
    VinCharacter,
    #[error("a value in {0} that its type does not have")]
    BadValue(String),
    #[error("data after the last field, within the length that the MSD states")]
    Surplus,
}

impl From<DecodeError> for MsdError {
    fn from(mut error: DecodeError) -> Self {
        let mut field = "msd_message";
        while let DecodeErrorKind::FieldError { name, nested } = *error.kind {
            // rasn names a field as `Type.field`, and the content of a newtype by a number.
            if let Some((_, name)) = name.split_once('.')
                && name.parse::<u8>().is_err()
            {
                field = name;
            }
            error = *nested;
        }
        match *error.kind {
            DecodeErrorKind::Incomplete { .. } => Self::EndsInside(camel_case(field)),
            DecodeErrorKind::PermittedAlphabetError { .. } => Self::VinCharacter,
            _ => Self::BadValue(camel_case(field)),
        }
    }
}

/// A field's name as the standard spells it.
fn camel_case(field: &str) -> String {
    let mut words = field.split('_');
    let mut name = words.next().unwrap_or_default().to_owned();
    for word in words {
        name.extend(word.chars().take(1).map(|first| first.to_ascii_uppercase()));
        name.extend(word.chars().skip(1));
    }
    name
}

impl MsdValues {
    /// Bytes after the stated length are padding, and are ignored. So are fields that a later edition has added.
    pub fn decode(bytes: &[u8]) -> Result<Self, MsdError> {
        match bytes {
            [] => return Err(MsdError::Empty),
            [0, ..] => return Err(MsdError::NoVersion),
            // Version 1 has no length after the version.
            [1, ..] => return Err(MsdError::Withdrawn),
            _ if bytes.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace()) => {
                return Err(MsdError::Text);
            }
            _ => {}
        }
        let (message, _padding) = uper::decode_with_remainder::<ECallMessage>(bytes).map_err(|_| MsdError::CutShort)?;
        match message.msd_version {
            2 => Self::of_version_2(contained(&message.msd)?),
            3 => Self::of_version_3(contained(&message.msd)?),
            later => Err(MsdError::Later(later)),
        }
    }

    fn of_version_2(message: MsdMessage<StructureV2>) -> Result<Self, MsdError> {
        let structure = message.msd_structure;
        Ok(Self {
            version: 2,
            message_id: structure.message_identifier,
            trigger: trigger(&structure.control),
            is_position_trusted: structure.control.position_can_be_trusted,
            vehicle_type: vehicle_type(structure.control.vehicle_type, |category| category.0)?,
            vin: String::from_utf8_lossy(structure.vehicle_identification_number.0.as_bytes()).into_owned(),
            propulsion: structure.vehicle_propulsion_storage_type,
            timestamp: structure.timestamp,
            location: structure.vehicle_location,
            direction: structure.vehicle_direction,
            recent_locations: [structure.recent_vehicle_location_n1, structure.recent_vehicle_location_n2],
            occupants: structure.number_of_passengers,
            additional: message.optional_additional_data,
        })
    }

    fn of_version_3(message: MsdMessage<StructureV3>) -> Result<Self, MsdError> {
        let structure = message.msd_structure;
        Ok(Self {
            version: 3,
            message_id: structure.message_identifier,
            trigger: trigger(&structure.control),
            is_position_trusted: structure.control.position_can_be_trusted,
            vehicle_type: vehicle_type(structure.control.vehicle_type, |category| category.0)?,
            vin: String::from_utf8_lossy(structure.vehicle_identification_number.0.as_bytes()).into_owned(),
            propulsion: structure.vehicle_propulsion_storage_type,
            timestamp: structure.timestamp,
            location: structure.vehicle_location,
            direction: structure.vehicle_direction,
            recent_locations: [structure.recent_vehicle_location_n1, structure.recent_vehicle_location_n2].map(Some),
            occupants: structure.number_of_occupants,
            additional: message.optional_additional_data,
        })
    }

    /// `None` if a value does not fit the version. What was decoded always does.
    pub fn encode(&self) -> Option<Vec<u8>> {
        let vin = Vin(PrintableString::try_from(self.vin.as_str()).ok()?);
        let [first, second] = self.recent_locations;
        match self.version {
            2 => self.encode_with(StructureV2 {
                message_identifier: self.message_id,
                control: self.control(CategoryV2),
                vehicle_identification_number: vin,
                vehicle_propulsion_storage_type: self.propulsion,
                timestamp: self.timestamp,
                vehicle_location: self.location,
                vehicle_direction: self.direction,
                recent_vehicle_location_n1: first,
                recent_vehicle_location_n2: second,
                number_of_passengers: self.occupants,
            }),
            3 => self.encode_with(StructureV3 {
                message_identifier: self.message_id,
                control: self.control(CategoryV3),
                vehicle_identification_number: vin,
                vehicle_propulsion_storage_type: self.propulsion,
                timestamp: self.timestamp,
                vehicle_location: self.location,
                vehicle_direction: self.direction,
                recent_vehicle_location_n1: first?,
                recent_vehicle_location_n2: second?,
                number_of_occupants: self.occupants,
            }),
            _ => None,
        }
    }

    fn encode_with(&self, msd_structure: impl rasn::Encode) -> Option<Vec<u8>> {
        let msd =
            uper::encode(&MsdMessage { msd_structure, optional_additional_data: self.additional.clone() }).ok()?;
        uper::encode(&ECallMessage { msd_version: self.version, msd: msd.into() }).ok()
    }

    fn control<Category>(&self, category: fn(u8) -> Category) -> ControlType<Category> {
        let vehicle_type = match self.vehicle_type {
            VehicleType::Category(index) => asn1::VehicleType::Root(category(index)),
            VehicleType::Added(index @ 0..64) => asn1::VehicleType::Added(NormallySmall::Small(index as u8)),
            VehicleType::Added(index) => asn1::VehicleType::Added(NormallySmall::Large(LargeNumber(index.into()))),
        };
        ControlType {
            automatic_activation: self.trigger.is_automatic,
            test_call: self.trigger.is_test,
            position_can_be_trusted: self.is_position_trusted,
            vehicle_type,
        }
    }
}

/// The message inside the octet string. Zeros after it are padding that the sender has counted into the length.
fn contained<Structure: rasn::Decode>(bytes: &[u8]) -> Result<MsdMessage<Structure>, MsdError> {
    let (message, rest) = uper::decode_with_remainder(bytes)?;
    if rest.iter().any(|byte| *byte != 0) {
        return Err(MsdError::Surplus);
    }
    Ok(message)
}

fn trigger<Category>(control: &ControlType<Category>) -> Trigger {
    Trigger { is_automatic: control.automatic_activation, is_test: control.test_call }
}

fn vehicle_type<Category>(
    sent: asn1::VehicleType<Category>,
    index: fn(Category) -> u8,
) -> Result<VehicleType, MsdError> {
    match sent {
        asn1::VehicleType::Root(category) => Ok(VehicleType::Category(index(category))),
        asn1::VehicleType::Added(NormallySmall::Small(index)) => Ok(VehicleType::Added(index.into())),
        asn1::VehicleType::Added(NormallySmall::Large(LargeNumber(index))) => {
            u32::try_from(index).map(VehicleType::Added).map_err(|_| MsdError::BadValue("vehicleType".to_owned()))
        }
    }
}
