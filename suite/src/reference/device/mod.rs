//! The reference handset. A lab controls it by hooks like any other, which reach it over a loopback TCP port.

mod call;
mod dial;
mod domain;
mod fault;
mod flow;
mod habit;
mod invite;
mod msd;
mod phone;
mod register;
mod server;
mod weakness;

pub use fault::Fault;
pub use habit::Habit;
pub use phone::Conduct;
pub use server::Device;
