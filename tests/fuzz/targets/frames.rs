#![no_main]

use tagwire::fuzzing::FRAMES;

libfuzzer_sys::fuzz_target!(init: FRAMES.write_seeds(), |input: &[u8]| FRAMES.run(input));
