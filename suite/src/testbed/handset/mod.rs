//! The network around a handset, and the steps that involve both.

mod bench;
mod calls;
mod conditions;
mod media;
mod trouble;

pub use bench::HandsetTestbed;
