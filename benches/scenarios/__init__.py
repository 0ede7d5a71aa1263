"""Each scenario takes an empty folder and a window in seconds, and returns rows of the table."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from benches.report import Row
from benches.scenarios import history, month, serial, tcp


@dataclass(frozen=True)
class Scenario:
    run: Callable[[Path, int], list[Row]]
    seconds: int
    summary: str


# The store compacts after 900 samples of each tag, and the longest windows must include that.
SCENARIOS = {
    "a": Scenario(tcp.load_a, 930, "100 devices × 100 values a second, beside a pymodbus script; then HTTP reads"),
    "b": Scenario(tcp.load_b, 30, "5 devices × 100 values a second"),
    "c": Scenario(serial.dead_units, 120, "2 of 8 units dead at 9600 baud, and then revived"),
    "saturated": Scenario(serial.saturated, 20, "more polls than a 9600-baud line can carry"),
    "tenfold": Scenario(tcp.tenfold, 950, "ten times load A, beside load A"),
    "history": Scenario(history.analogue, 120, "bytes kept and written for noisy analogue values"),
    "month": Scenario(month.query, 5, "one tag's 30 days as 1,000 points"),
}
