//! What an eCall's minimum set of data says: EN 15722:2015 (version 2) and EN 15722:2020 (version 3), in UPER.

mod asn1;
mod codec;
mod sample;
#[cfg(test)]
mod tests;
mod values;

pub use codec::MsdError;
pub use values::{MsdValues, Trigger};
