#![no_main]

use tagwire::fuzzing::PROFILES;

libfuzzer_sys::fuzz_target!(init: PROFILES.write_seeds(), |input: &[u8]| PROFILES.run(input));
