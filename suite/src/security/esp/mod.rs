//! IPsec in user space (RFC 4303, TS 33.203 clause 7). It has no socket.

mod associations;
mod ends;
mod inner_tcp;
mod packet;

pub use associations::Associations;
pub use ends::{Ends, Side};
pub use packet::Protection;
