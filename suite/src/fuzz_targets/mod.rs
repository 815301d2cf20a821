//! The bodies of the cargo-fuzz targets. Each takes any bytes, and panics if its oracle does not hold.

mod case_file;
mod files;
mod grammar;
mod machines;
mod messages;
mod msd;
mod routing_table;
mod second_opinion;
mod secured;
#[cfg(test)]
mod tests;
mod traces;
mod values;

pub use case_file::case_file;
pub use files::{capture, container, log, text, tunnel};
pub use grammar::grammar;
pub use machines::stack;
pub use messages::{bodies, message, parse, structured};
pub use msd::msd;
pub use routing_table::routing_table;
pub use secured::{esp, security, stream};
pub use traces::{reports, rules};
pub use values::{finding_file, ims_values, lab_file, uri, xml};

/// Whether `inner` is a slice of `outer`. An empty one may be a constant.
fn lies_in(outer: &[u8], inner: &[u8]) -> bool {
    let (outer, range) = (outer.as_ptr_range(), inner.as_ptr_range());
    inner.is_empty() || (outer.start <= range.start && range.end <= outer.end)
}
