//! The EATF and ATCF: a B2BUA that anchors emergency calls, and moves them between accesses (TS 23.237 6c).

mod anchor;
mod machine;

pub use machine::Eatf;
