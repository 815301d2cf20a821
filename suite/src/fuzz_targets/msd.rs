//! The MSD of an eCall.

use crate::ims::msd::MsdValues;

/// What decodes can be encoded in no more bytes, and then decodes to the same values, with padding too.
pub fn msd(bytes: &[u8]) {
    let Ok(values) = MsdValues::decode(bytes) else { return };
    let mut written = values.encode().expect("what was decoded fits its version");
    assert!(written.len() <= bytes.len());
    assert_eq!(MsdValues::decode(&written).as_ref(), Ok(&values));
    written.extend([0; 8]);
    assert_eq!(MsdValues::decode(&written).as_ref(), Ok(&values));

    // Reports rely on this.
    assert!(values.vin.len() == 17 && values.vin.bytes().all(|byte| byte.is_ascii_alphanumeric()));
    assert!(!values.vehicle_type.to_string().is_empty());
    if values.invalid_values().is_empty() {
        assert!(values.additional_oid().is_none_or(|oid| oid.split('.').all(|arc| arc.parse::<u128>().is_ok())));
    }
}
