//! imsos against software that we did not write. These tests need root, and run with `--ignored`.
#![cfg(target_os = "linux")]

mod browser;
mod captures;
#[path = "../common/mod.rs"]
mod common;
mod forms;
mod fuzz;
mod handsets;
mod kamailio;
mod msd;
mod namespace;
mod operators;
mod policies;
mod routes;
mod security;
