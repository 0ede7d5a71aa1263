"""CPU, memory and HTTP latency while Modbus TCP devices are polled."""

import json
import random
import statistics
import time
from pathlib import Path

from benches.report import Row, at_least, at_most, under
from benches.rig.daemon import Daemon, get
from benches.rig.load import Cost, measure, on_baseline, on_tagwire
from benches.rig.processes import RigError, sleep_until
from benches.rig.signals import REGISTERS

_A_DEVICES = 100
_B_DEVICES = 5
_READS_PER_SECOND = 200
_MAX_READING_SECONDS = 20


def load_a(folder: Path, seconds: int) -> list[Row]:
    with on_tagwire(folder / "tagwire", _A_DEVICES) as (load, tagwire):
        with on_baseline(folder / "baseline", _A_DEVICES) as baseline:
            ours, script = measure(seconds, load, baseline)
        compacted = _compacted(tagwire, _A_DEVICES)
        reads = _read_tags(tagwire, min(seconds, _MAX_READING_SECONDS))
    slow = statistics.quantiles(reads, n=100)[98]
    return [
        _cpu("the script's", ours, script, 0.45),
        _delivered(ours, f"the script {script.delivered_percent:.1f}%"),
        compacted,
        _memory(ours, 27, f"; the script {script.median_mib:.1f}"),
        under("One tag over HTTP, 99th percentile", slow, 5, " ms", f"median {statistics.median(reads):.2f}"),
    ]


def load_b(folder: Path, seconds: int) -> list[Row]:
    with on_tagwire(folder / "tagwire", _B_DEVICES) as (load, _):
        [cost] = measure(seconds, load)
    return [_delivered(cost), _memory(cost, 14)]


def tenfold(folder: Path, seconds: int) -> list[Row]:
    with (
        on_tagwire(folder / "large", 10 * _A_DEVICES) as (large_load, tagwire),
        on_tagwire(folder / "small", _A_DEVICES) as (small_load, _),
    ):
        large, small = measure(seconds, large_load, small_load)
        compacted = _compacted(tagwire, 10 * _A_DEVICES)
    return [
        _cpu("load A's", large, small, 1.2),
        _delivered(large, f"load A {small.delivered_percent:.1f}%"),
        compacted,
        _memory(large, 150),
    ]


def _read_tags(tagwire: Daemon, seconds: int) -> list[float]:
    """The milliseconds that each read took."""
    chance = random.Random(1)
    times = []
    with tagwire.connect() as connection:
        due = time.monotonic()
        # How long the next read has been waiting for earlier answers. Without it a stall would count only once.
        queued = 0.0
        for _ in range(seconds * _READS_PER_SECOND):
            due += 1 / _READS_PER_SECOND
            sleep_until(due)
            path = f"/api/v1/tags/d{chance.randrange(_A_DEVICES)}/r{chance.randrange(REGISTERS)}"
            body, taken = get(connection, path)
            if json.loads(body)["quality"] != "good":
                raise RigError(f"GET {path}: {body.decode()}")
            times.append(1000 * (queued + taken))
            queued = max(queued + taken - 1 / _READS_PER_SECOND, 0)
    return times


def _cpu(whose: str, cost: Cost, other: Cost, limit: float) -> Row:
    detail = f"{cost.cpu_ms_per_1000:.3f} against {other.cpu_ms_per_1000:.3f} ms per 1,000"
    return at_most(f"CPU per value, against {whose}", cost.cpu_ms_per_1000 / other.cpu_ms_per_1000, limit, " ×", detail)


def _delivered(cost: Cost, detail: str = "") -> Row:
    return at_least("Values delivered", cost.delivered_percent, 99, "%", detail)


def _memory(cost: Cost, limit: float, detail: str = "") -> Row:
    return at_most("Resident memory", cost.median_mib, limit, " MiB", f"peak {cost.peak_mib:.1f}{detail}")


def _compacted(tagwire: Daemon, devices: int) -> Row:
    """A window that ends before compaction gives a CPU figure that is too low."""
    done = tagwire.compacted_devices()
    return Row("Devices compacted in the window", f"{done:,} of {devices:,}", "all", done == devices)
