//! Bytes to message and back (RFC 3261 clauses 7, 19, 20 and 25).
//!
//! Reading never fails: a [`Message`] holds whatever could be made out, and the values taken from it are slices that
//! `span_of` turns into byte positions. Strictness is a separate step, [`Message::syntax_errors`].

mod address;
mod body;
mod builder;
mod digest;
mod error;
mod fields;
mod frame;
pub mod grammar;
mod message;
mod redact;
mod retry;
pub mod scan;
pub mod sdp;
mod sound;
pub mod stream;
pub mod syntax;
mod unique;
mod uri;
mod uri_layout;
mod via;

pub use address::Address;
pub use body::{MediaType, NO_EMPTY_LINE, Part};
pub use builder::MessageBuilder;
pub use digest::Digest;
pub use error::{ParseError, SyntaxClass, SyntaxError};
pub use fields::{Header, long_name};
pub use frame::MAX_MESSAGE;
pub use message::Message;
pub use retry::MAX_POSTPONEMENTS;
pub use unique::unique;
pub use uri::{HostPort, Uri};
pub use via::Via;

/// A range of bytes in a message.
pub type Span = std::ops::Range<usize>;

/// The port of a SIP address that names none.
pub const DEFAULT_PORT: u16 = 5060;
