"""What the kernel has counted for a process, all its threads included."""

import ctypes
import time
from pathlib import Path

from benches.rig.processes import RigError


def cpu_seconds(pid: int) -> float:
    """User and system time, to the nanosecond."""
    clock = ctypes.c_int()
    if ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise RigError(f"process {pid} has no CPU clock")
    return time.clock_gettime(clock.value)


def resident_mib(pid: int) -> float:
    return _field(pid, "status", "VmRSS") / 1024


def peak_resident_mib(pid: int) -> float:
    return _field(pid, "status", "VmHWM") / 1024


def written_bytes(pid: int) -> int:
    """What it has caused to be sent to a disk, in whole pages."""
    return _field(pid, "io", "write_bytes")


def _field(pid: int, file: str, name: str) -> int:
    for line in Path(f"/proc/{pid}/{file}").read_text().splitlines():
        if line.startswith(f"{name}:"):
            return int(line.split()[1])
    raise RigError(f"/proc/{pid}/{file} has no {name}")
