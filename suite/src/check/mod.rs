//! `imsos check`: gives the registrations and calls in a file their verdicts.

mod file;
mod outcomes;
mod read_ahead;
mod workers;

pub use file::Check;
pub use workers::default_workers;
