#![no_main]

use tagwire::fuzzing::WRITES;

libfuzzer_sys::fuzz_target!(init: WRITES.write_seeds(), |input: &[u8]| WRITES.run(input));
