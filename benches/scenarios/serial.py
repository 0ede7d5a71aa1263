"""How well a 9600-baud line is used."""

import math
import statistics
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import pairwise
from pathlib import Path

from benches.report import Row, at_least, at_most
from benches.rig.broker import Broker, broker
from benches.rig.daemon import daemon, mqtt, register_map, serial_devices
from benches.rig.line import Line
from benches.rig.load import warm_up_seconds
from benches.rig.processes import RigError

_REGISTERS = 20
_REVIVAL_TIMEOUT = 90


def dead_units(folder: Path, seconds: int) -> list[Row]:
    with closing(Line(units=8, turnaround=0, dead=(3, 6))) as line, _polled(folder, line, seconds) as mosquitto:
        began = time.monotonic()
        line.serve(seconds)
        ended = time.monotonic()
        healthy = [times for unit, times in line.requests.items() if unit not in line.dead]
        intervals = [later - earlier for times in healthy for earlier, later in pairwise(times) if later > began]
        unfinished = [ended - max(times, default=began) for times in healthy]
        revival = _revive(line, mosquitto)
    return [
        at_most("Healthy units' poll interval, mean", statistics.fmean(intervals or [math.inf]), 1.02, " s"),
        at_most("Healthy units' poll interval, worst", max(intervals + unfinished), 1.25, " s"),
        at_most("A revived unit is back after", revival, 12, " s"),
    ]


def saturated(folder: Path, seconds: int) -> list[Row]:
    with closing(Line(units=30, turnaround=0.005)) as line, _polled(folder, line, seconds):
        began, served = time.monotonic(), line.registers_served
        line.serve(seconds)
        rate = (line.registers_served - served) / _REGISTERS / (time.monotonic() - began)
    possible = 1 / line.shortest_exchange(_REGISTERS)
    detail = f"{rate:.2f} of {possible:.2f} a second"
    return [
        at_least("Exchanges, of those possible", 100 * rate / possible, 95, "%", detail),
        at_most("Requests that cut a silence short", line.collisions, 0, ""),
    ]


@contextmanager
def _polled(folder: Path, line: Line, window: int) -> Iterator[Broker]:
    """Starts tagwire on the line, and warms it up."""
    with (
        broker(folder, len(line.requests)) as mosquitto,
        daemon(folder, register_map(_REGISTERS), mqtt(mosquitto) + serial_devices(line)) as tagwire,
    ):

        def has_polled() -> bool:
            line.serve(1)
            return mosquitto.total() > 0

        tagwire.program.wait_for(has_polled, "deliver a value")
        line.serve(warm_up_seconds(window))
        yield mosquitto
        tagwire.program.check()


def _revive(line: Line, mosquitto: Broker) -> float:
    """Revives each dead unit at the worst time, just after it has missed a request.

    Returns the longest wait from there until its values reached the subscriber.
    """
    if any(mosquitto.delivered[unit - 1] for unit in line.dead):
        raise RigError("values were published for a unit that never answered")
    missed = {unit: len(line.requests[unit]) for unit in line.dead}
    longest = 0.0
    deadline = time.monotonic() + _REVIVAL_TIMEOUT
    while missed and time.monotonic() < deadline:
        line.serve(0.01)
        for unit, count in list(missed.items()):
            if len(line.requests[unit]) > count:
                line.dead.discard(unit)
            if mosquitto.delivered[unit - 1]:
                longest = max(longest, time.monotonic() - line.requests[unit][count])
                del missed[unit]
    return math.inf if missed else longest
