"""A gateway between a device farm and a broker of its own, and the CPU and memory that it uses."""

import statistics
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from benches.rig import signals, usage
from benches.rig.broker import Broker, broker
from benches.rig.daemon import Daemon, daemon, mqtt, register_map, tcp_devices
from benches.rig.farm import farm
from benches.rig.processes import ROOT, Program, RigError, program, sleep_until
from benches.rig.signals import REGISTERS


@dataclass(frozen=True)
class Load:
    gateway: Program
    broker: Broker

    def wait_for_values(self) -> None:
        self.gateway.wait_for(lambda: all(self.broker.delivered), "deliver values from every device")

    def counters(self) -> tuple[float, int]:
        self.gateway.check()
        return usage.cpu_seconds(self.gateway.process.pid), self.broker.total()


@dataclass(frozen=True)
class Cost:
    cpu_ms_per_1000: float
    delivered_percent: float
    median_mib: float
    peak_mib: float


def warm_up_seconds(window: int) -> int:
    return min(10, window // 3)


@contextmanager
def _plant(folder: Path, devices: int) -> Iterator[tuple[list[int], Broker]]:
    folder.mkdir()
    with farm(devices, signals.restless()) as ports, broker(folder, devices) as mosquitto:
        yield ports, mosquitto


@contextmanager
def on_tagwire(folder: Path, devices: int) -> Iterator[tuple[Load, Daemon]]:
    with (
        _plant(folder, devices) as (ports, mosquitto),
        daemon(folder, register_map(REGISTERS), mqtt(mosquitto) + tcp_devices(ports)) as tagwire,
    ):
        load = Load(tagwire.program, mosquitto)
        load.wait_for_values()
        yield load, tagwire


@contextmanager
def on_baseline(folder: Path, devices: int) -> Iterator[Load]:
    with _plant(folder, devices) as (ports, mosquitto):
        numbers = map(str, [mosquitto.port, REGISTERS, *ports])
        with program("baseline", folder, sys.executable, ROOT / "benches" / "baseline.py", *numbers) as script:
            load = Load(script, mosquitto)
            load.wait_for_values()
            yield load


def measure(seconds: int, *loads: Load) -> list[Cost]:
    """Watches all the loads through one window."""
    # The half second keeps the window's start and end away from the polls of the gateway that started last.
    time.sleep(warm_up_seconds(seconds) + 0.5)
    began = time.monotonic()
    before = [load.counters() for load in loads]
    memory: list[list[float]] = [[] for _ in loads]
    for second in range(1, seconds + 1):
        sleep_until(began + second)
        for load, samples in zip(loads, memory):
            load.gateway.check()
            samples.append(usage.resident_mib(load.gateway.process.pid))
    after = [load.counters() for load in loads]

    costs = []
    for load, (cpu_before, values_before), (cpu_after, values_after), samples in zip(loads, before, after, memory):
        values = values_after - values_before
        if values == 0:
            raise RigError(f"{load.gateway.name} delivered nothing")
        costs.append(
            Cost(
                cpu_ms_per_1000=1e6 * (cpu_after - cpu_before) / values,
                delivered_percent=100 * values / (len(load.broker.delivered) * REGISTERS * seconds),
                median_mib=statistics.median(samples),
                peak_mib=usage.peak_resident_mib(load.gateway.process.pid),
            )
        )
    return costs
