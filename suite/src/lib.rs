//! imsos: a conformance suite for IMS emergency calling. Its interface is the command line.

// Each module uses only those before it.
#[rustfmt::skip]
mod sip;
mod ims;
mod lab;
mod stack;
mod trace;
