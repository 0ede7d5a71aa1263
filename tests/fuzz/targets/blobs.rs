#![no_main]

use tagwire::fuzzing::BLOBS;

libfuzzer_sys::fuzz_target!(init: BLOBS.write_seeds(), |input: &[u8]| BLOBS.run(input));
