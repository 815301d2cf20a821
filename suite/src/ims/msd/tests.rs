use rstest::rstest;

use super::asn1::{AdditionalData, Location, LocationDelta, Propulsion};
use super::sample::AWKWARD_BYTES;
use super::values::VehicleType;
use super::{MsdError, MsdValues, Trigger};
use crate::ims::ecall::{MAX_MSD, Msd};

/// The examples in annex A of EN 15722:2015 and of EN 15722:2020.
const EXAMPLE_2: &str = "02251C0680E30A51439E2955D43800800437F80A3105669023F8A71166932185B004150043C040";
const EXAMPLE_3: &str = "0324101A01C614A2873C52ABA870010010089AF166285C59A4C86408FE29C16C01054010F010";

fn bytes(digits: &str) -> Vec<u8> {
    hex::decode(digits).unwrap()
}

fn example_3() -> MsdValues {
    MsdValues {
        version: 3,
        message_id: 1,
        trigger: Trigger { is_automatic: true, is_test: false },
        is_position_trusted: true,
        vehicle_type: VehicleType::Category(0),
        vin: "ECALLEXAMPLE02020".to_owned(),
        propulsion: Propulsion {
            gasoline_tank_present: Some(true),
            electric_energy_storage: Some(true),
            ..Propulsion::default()
        },
        timestamp: 1_579_992_331,
        location: Location { position_latitude: 187_996_428, position_longitude: 18_859_320 },
        direction: 45,
        recent_locations: [10, 30].map(|longitude_delta| Some(LocationDelta { latitude_delta: 0, longitude_delta })),
        occupants: Some(2),
        additional: None,
    }
}

fn example_2() -> MsdValues {
    MsdValues {
        version: 2,
        vin: "ECALLEXAMPLE02013".to_owned(),
        propulsion: Propulsion {
            gasoline_tank_present: Some(true),
            diesel_tank_present: Some(false),
            compressed_natural_gas: Some(false),
            liquid_propane_gas: Some(false),
            electric_energy_storage: Some(false),
            hydrogen_storage: Some(false),
            other_storage: Some(false),
        },
        timestamp: 1_367_878_452,
        location: Location { position_latitude: 18_859_320, position_longitude: 187_996_428 },
        ..example_3()
    }
}

fn sent_and_read(values: &MsdValues) -> MsdValues {
    MsdValues::decode(&values.encode().unwrap()).unwrap()
}

#[rstest]
#[case(EXAMPLE_2, example_2())]
#[case(EXAMPLE_3, example_3())]
fn a_published_example_is_read_and_written_again(#[case] digits: &str, #[case] values: MsdValues) {
    assert_eq!(MsdValues::decode(&bytes(digits)), Ok(values.clone()));
    assert_eq!(values.encode(), Some(bytes(digits)));
    assert_eq!(values.invalid_values(), []);
}

#[rstest]
fn padding_is_ignored(#[values(EXAMPLE_2, EXAMPLE_3)] digits: &str) {
    let plain = MsdValues::decode(&bytes(digits)).unwrap();
    let mut padded = bytes(digits);
    padded.resize(MAX_MSD, 0);
    assert_eq!(MsdValues::decode(&padded).as_ref(), Ok(&plain));
    // The length counts some of it.
    padded[1] += 3;
    assert_eq!(MsdValues::decode(&padded).as_ref(), Ok(&plain));
    padded[MAX_MSD - 1] = 0xff;
    assert_eq!(MsdValues::decode(&padded), Ok(plain));
}

#[test]
fn the_values_for_unknown_are_valid_and_say_nothing() {
    let values = sent_and_read(&MsdValues {
        timestamp: 0,
        location: Location { position_latitude: i32::MAX, position_longitude: i32::MAX },
        direction: 255,
        occupants: Some(255),
        ..example_3()
    });
    assert!(values.position().is_none());
    assert_eq!((values.time(), values.direction(), values.occupants()), (None, None, None));
    assert_eq!(values.invalid_values(), []);
}

#[test]
fn values_that_the_standard_rules_out_are_read_and_named() {
    let values = sent_and_read(&MsdValues {
        location: Location { position_latitude: 324_000_001, position_longitude: i32::MIN },
        direction: 180,
        additional: Some(AdditionalData { oid: vec![0x81].into(), data: vec![].into() }),
        ..example_3()
    });
    assert_eq!(
        Vec::from_iter(values.invalid_values().into_iter().map(|invalid| invalid.actual)),
        ["latitude 324000001", "longitude -2147483648", "direction 180", "an OID that is empty, or ends inside an arc"]
    );
    assert!(values.position().is_none() && values.direction().is_none() && values.additional_oid().is_none());
}

#[rstest]
fn a_vehicle_type_of_a_later_edition_is_read(#[values(0, 63, 64, u32::MAX)] index: u32) {
    let values = MsdValues { vehicle_type: VehicleType::Added(index), ..example_3() };
    assert_eq!(sent_and_read(&values), values);
}

/// The example of version 3, with some bytes replaced.
fn changed(at: usize, new: &[u8]) -> Vec<u8> {
    let mut changed = bytes(EXAMPLE_3);
    changed.splice(at..(at + new.len()).min(changed.len()), new.iter().copied());
    changed
}

#[rstest]
#[case::empty(vec![], MsdError::Empty)]
#[case::hex(EXAMPLE_3.into(), MsdError::Text)]
#[case::zeros(vec![0; MAX_MSD], MsdError::NoVersion)]
#[case::version_1(changed(0, &[1]), MsdError::Withdrawn)]
#[case::version_4(changed(0, &[4]), MsdError::Later(4))]
#[case::version_4_with_a_wrong_length(changed(0, &[4, 0x7f]), MsdError::CutShort)]
#[case::length_of_64k(changed(1, &[0xc4]), MsdError::CutShort)]
#[case::length_too_small(changed(1, &[20]), MsdError::EndsInside("timestamp".to_owned()))]
#[case::vehicle_type_24(changed(3, &[0x1a, 0xb9]), MsdError::BadValue("vehicleType".to_owned()))]
#[case::vin(changed(6, &[0xff, 0xff]), MsdError::VinCharacter)]
#[case::surplus([changed(1, &[0x25]), vec![1]].concat(), MsdError::Surplus)]
fn an_error_names_its_cause(#[case] bytes: Vec<u8>, #[case] error: MsdError) {
    assert_eq!(MsdValues::decode(&bytes), Err(error));
}

#[rstest]
fn no_beginning_of_an_msd_passes_for_a_whole_one(#[values(EXAMPLE_2, EXAMPLE_3)] digits: &str) {
    let whole = bytes(digits);
    for length in 1..whole.len() {
        assert_eq!(MsdValues::decode(&whole[..length]), Err(MsdError::CutShort));
    }
}

#[rstest]
#[case("urn:service:sos.ecall.manual", false, false)]
#[case("URN:service:sos.eCall.Automatic", true, false)]
#[case("urn:service:test.sos.ecall", false, true)]
fn our_own_msd_is_valid_fits_its_urn_and_has_the_awkward_bytes(
    #[case] uri: &str,
    #[case] is_automatic: bool,
    #[case] is_test: bool,
) {
    let Msd(sent) = Msd::sample(Trigger::for_uri(uri), Msd::FIRST);
    let values = MsdValues::decode(&sent).unwrap();
    assert_eq!((values.trigger, values.invalid_values()), (Trigger { is_automatic, is_test }, vec![]));
    assert!(sent.len() <= MAX_MSD && sent.ends_with(AWKWARD_BYTES));
}
