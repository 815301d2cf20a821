//! The stack on a virtual clock.

mod calls;
mod pair;
mod strict_peer;
mod transports;
