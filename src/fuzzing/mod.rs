//! The entry points of `tests/fuzz`. Each takes any bytes, and panics if a parser breaks one of its rules.

#![allow(clippy::unwrap_used, reason = "a panic is how a target reports a finding")]

mod blobs;
mod files;
mod frames;
mod writes;

use std::path::Path;

pub struct Target {
    check: fn(&[u8]),
    seeds: fn() -> Vec<Vec<u8>>,
}

pub const FRAMES: Target = Target {
    check: frames::check,
    seeds: frames::seeds,
};
pub const CONFIGURATION: Target = Target {
    check: files::check_configuration,
    seeds: files::configuration_seeds,
};
pub const PROFILES: Target = Target {
    check: files::check_profile,
    seeds: files::profile_seeds,
};
pub const MAPS: Target = Target {
    check: files::check_map,
    seeds: files::map_seeds,
};
pub const WRITES: Target = Target {
    check: writes::check,
    seeds: writes::seeds,
};
pub const BLOBS: Target = Target {
    check: blobs::check,
    seeds: blobs::seeds,
};

impl Target {
    pub fn run(&self, input: &[u8]) {
        (self.check)(input);
    }

    /// Writes the seeds into the folder that `TAGWIRE_FUZZ_CORPUS` names, if it is set.
    pub fn write_seeds(&self) {
        let Some(corpus) = std::env::var_os("TAGWIRE_FUZZ_CORPUS") else {
            return;
        };
        for (number, seed) in (self.seeds)().iter().enumerate() {
            std::fs::write(Path::new(&corpus).join(format!("seed-{number}")), seed).unwrap();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_target_holds_for_its_seeds_whole_and_damaged() {
        let mut random = fastrand::Rng::with_seed(1);
        for target in [FRAMES, CONFIGURATION, PROFILES, MAPS, WRITES, BLOBS] {
            let seeds = (target.seeds)();
            assert!(!seeds.is_empty());
            for mut seed in seeds {
                target.run(&seed);
                let position = random.usize(..seed.len());
                seed[position] ^= 1 << random.u8(..8);
                target.run(&seed);
                target.run(&seed[..position]);
            }
        }
    }
}
