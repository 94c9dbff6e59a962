#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| feedmesh::fuzz::paths(input));
