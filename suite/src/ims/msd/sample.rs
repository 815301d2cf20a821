//! The MSD that imsos sends where the lab file gives none.

use super::asn1::{AdditionalData, Location, LocationDelta, Propulsion};
use super::values::{MILLIARCSECONDS_A_DEGREE, MsdValues, Trigger, VehicleType};
use crate::ims::location::TEST_POSITION;

/// The bytes at which stacks cut or change a body: NUL, line ends, a delimiter, and what is not UTF-8.
pub(super) const AWKWARD_BYTES: &[u8] =
    b"\x00\x00imsos\r\n--\r\n\r\n\xff\xfe\x80\xc3\x28\x00test data\n\r \x1a\x00\x00";
/// 127.1, of our own choosing.
const OID: &[u8] = &[127, 1];
/// 2020-01-01T00:00:00Z. It is fixed, so that a fuzzer's finding is replayed with the same bytes.
const TIMESTAMP: u32 = 1_577_836_800;

impl MsdValues {
    /// A car at the test position.
    pub fn sample(trigger: Trigger, message_id: u8) -> Self {
        let coordinate = |degrees: f64| (degrees * f64::from(MILLIARCSECONDS_A_DEGREE)) as i32;
        Self {
            version: 3,
            message_id,
            trigger,
            is_position_trusted: true,
            vehicle_type: VehicleType::Category(0),
            vin: "TESTCAR0000000001".to_owned(),
            // Each storage takes one more bit. With five, the additional data starts on a byte, and is sent as it is.
            propulsion: Propulsion {
                gasoline_tank_present: Some(true),
                diesel_tank_present: Some(true),
                compressed_natural_gas: Some(true),
                liquid_propane_gas: Some(true),
                electric_energy_storage: Some(true),
                ..Propulsion::default()
            },
            timestamp: TIMESTAMP,
            location: Location {
                position_latitude: coordinate(TEST_POSITION.latitude),
                position_longitude: coordinate(TEST_POSITION.longitude),
            },
            // It drives east, so it was further west before.
            direction: 45,
            recent_locations: [Some(LocationDelta { latitude_delta: 0, longitude_delta: -10 }); 2],
            occupants: Some(1),
            additional: Some(AdditionalData { oid: OID.into(), data: AWKWARD_BYTES.into() }),
        }
    }
}
