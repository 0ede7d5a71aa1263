//! The ranges and factory defaults of the MPS3000's settings, by parameter number.

/// How many numbers there are, with the unused 0.
pub const COUNT: usize = 239;

const STARTING_METHOD: usize = 14;
const TWO_SPEED: u16 = 3;

/// Number, lowest, highest, default.
#[rustfmt::skip]
const SINGLE: &[(usize, u16, u16, u16)] = &[
    // System
    (1, 100, 22000, 480), (2, 50, 60, 60), (3, 100, 22000, 90), (4, 100, 660, 90), (5, 1, 2000, 100),
    (6, 1, 2000, 100), (7, 1, 2000, 100), (8, 1, 100, 5), (9, 1, 60, 10), (10, 1, 100, 10), (11, 0, 20, 5),
    (12, 1, 100, 100), (13, 40, 101, 101), (14, 0, 4, 0), (15, 1, 60, 10), (16, 5, 200, 20), (17, 70, 200, 150),
    (18, 0, 6, 3), (19, 0, 250, 0), (20, 0, 6, 3), (21, 0, 250, 0), (22, 0, 4, 0), (23, 0, 250, 0), (24, 0, 1, 0),
    (25, 0, 250, 0), (26, 0, 8, 1), (27, 0, 8, 4), (28, 0, 8, 5), (29, 0, 8, 7), (30, 0, 1, 1),
    // Voltage
    (39, 50, 95, 80), (40, 2, 100, 50), (41, 50, 95, 50), (42, 100, 120, 115), (43, 100, 120, 120), (44, 1, 100, 1),
    // Current
    (49, 1, 250, 10), (50, 1, 10, 10), (51, 1, 30, 30), (52, 1, 60, 15), (53, 10, 90, 50), (54, 1, 60, 2),
    (55, 10, 90, 40), (56, 1, 60, 5), (57, 60, 150, 120), (58, 10, 50, 40), (59, 5, 100, 20), (60, 40, 120, 80),
    (61, 0, 40, 5), (62, 10, 40, 15), (63, 1, 30, 5), (64, 20, 120, 30),
    // Overload
    (69, 1, 15, 6), (70, 60, 130, 105), (71, 20, 100, 50), (72, 1, 240, 10), (73, 1, 240, 30), (74, 0, 15, 5),
    (75, 0, 2, 0), (76, 10, 250, 40), (77, 10, 250, 130), (78, 10, 250, 150), (79, 50, 99, 80), (80, 20, 100, 50),
    // Power
    (89, 50, 99, 88), (90, 5, 99, 45), (91, 1, 120, 30), (92, 5, 99, 25), (93, 1, 120, 30), (94, 20, 98, 80),
    (95, 1, 120, 30), (96, 0, 100, 0),
    // Sensor types, and the type of the analogue outputs
    (103, 0, 2, 1), (104, 0, 2, 0), (129, 0, 1, 1),
];

/// What faults 1 to 20 do. The others default to 0x18.
const FAULT_SETUPS: [u16; 20] = [
    0x58, 0x18, 0x58, 0x18, 0x58, 0xD8, 0xD8, 0x58, 0xD8, 0x58, 0xD8, 0x58, 0x58, 0xD8, 0xD8, 0xF8, 0x58, 0xC0, 0x38,
    0x40,
];

/// The actual parameters that the group at 237..256 shows.
const GROUP: [u16; 20] = [
    1, 2, 3, 8, 9, 10, 22, 23, 24, 25, 26, 27, 33, 44, 121, 122, 123, 124, 145, 146,
];

/// The lowest, highest and default value of a setting that the serial link may change.
fn row(number: usize) -> Option<(u16, u16, u16)> {
    Some(match number {
        105..=116 => (0, 250, [140, 120][number % 2]),
        117..=124 => (0, 250, [100, 80][number % 2]),
        130..=141 => [(0, 20, 3), (0, 200, 0), (0, 250, 200)][(number - 130) % 3],
        142..=153 => [(0, 1, 1), (0, 200, 150), (0, 250, 10)][(number - 142) % 3],
        161..=212 => (0, 0xFF, FAULT_SETUPS.get(number - 161).copied().unwrap_or(0x18)),
        219..=238 => (1, 221, GROUP[number - 219]),
        _ => {
            return SINGLE
                .iter()
                .find(|row| row.0 == number)
                .map(|&(_, low, high, default)| (low, high, default));
        }
    })
}

pub fn defaults() -> [u16; COUNT] {
    std::array::from_fn(|number| row(number).map_or(0, |(_, _, default)| default))
}

pub fn is_writable(number: usize) -> bool {
    row(number).is_some()
}

/// Whether a setting's value is within its range, which may depend on the others.
pub fn is_allowed(settings: &[u16; COUNT], number: usize) -> bool {
    let value = settings[number];
    let two_speed = settings[STARTING_METHOD] == TWO_SPEED;
    let (low, high) = match number {
        2 => return value == 50 || value == 60,
        3 if value == 90 => return true,
        4 if value == 95 => return true,
        15 if two_speed => (1, 2000),
        16 if two_speed => (1, 240),
        76 => (10, settings[77]),
        77 => (settings[76], settings[78]),
        78 => (settings[77], 250),
        _ => row(number).map_or((1, 0), |(low, high, _)| (low, high)),
    };
    (low..=high).contains(&value)
}
