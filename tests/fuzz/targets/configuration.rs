#![no_main]

use tagwire::fuzzing::CONFIGURATION;

libfuzzer_sys::fuzz_target!(init: CONFIGURATION.write_seeds(), |input: &[u8]| CONFIGURATION.run(input));
