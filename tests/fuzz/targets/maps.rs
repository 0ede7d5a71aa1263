#![no_main]

use tagwire::fuzzing::MAPS;

libfuzzer_sys::fuzz_target!(init: MAPS.write_seeds(), |input: &[u8]| MAPS.run(input));
