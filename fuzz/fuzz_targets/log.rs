#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| imsos::fuzzing::log(bytes));
