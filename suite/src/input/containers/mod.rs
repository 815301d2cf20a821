//! Finds the captures and logs in folders, archives and packed files. Nothing is unpacked to disk.

mod budget;
mod container;
mod folder;
mod gzip;
mod tar;
mod walk;
mod xz;
mod zip;
mod zstd;

pub use walk::{Found, Walk};
