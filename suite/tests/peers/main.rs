//! imsos against software that we did not write. These tests need root, and run with `--ignored`.
#![cfg(target_os = "linux")]

mod browser;
mod captures;
#[path = "../common/mod.rs"]
#[expect(dead_code, reason = "the tests of the command line use the rest")]
mod common;
mod handsets;
mod kamailio;
mod namespace;
