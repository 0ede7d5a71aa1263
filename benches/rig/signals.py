"""What the devices' registers hold: a repeating list of rows, where each read gets the next row."""

import math
import random
import struct

REGISTERS = 100
# More than a chunk of history holds, so the store never sees the list repeat.
_ROWS = 3600
_ROW = struct.Struct(f">{REGISTERS}H")


def restless() -> list[bytes]:
    """Random numbers of five digits. Odd and even rows alternate, so every register changes with every read."""
    chance = random.Random(1)
    choices = [range(10_000, 60_000, 2), range(10_001, 60_000, 2)]
    return [_ROW.pack(*chance.choices(choices[row % 2], k=REGISTERS)) for row in range(_ROWS)]


def analogue() -> list[bytes]:
    """Sines of 200 counts' amplitude and 600 to 3,600 reads' period, with Gaussian noise of σ = 3 counts."""
    chance = random.Random(1)
    waves = [(chance.uniform(500, 5000), chance.randint(1, 6), chance.random()) for _ in range(REGISTERS)]

    def counts(row: int, level: float, cycles: int, phase: float) -> int:
        return round(chance.gauss(level + 200 * math.sin(math.tau * (phase + cycles * row / _ROWS)), 3))

    return [_ROW.pack(*(counts(row, *wave) for wave in waves)) for row in range(_ROWS)]
