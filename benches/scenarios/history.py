"""How much disk space and disk writing history needs."""

import time
from pathlib import Path

from benches.report import Row, at_most
from benches.rig import signals, usage
from benches.rig.daemon import daemon, database, register_map, tcp_devices
from benches.rig.farm import farm
from benches.rig.processes import RigError

_DEVICES = 10
# Ten times the default speed, with the same number of polls for each flush.
_INTERVAL = 'interval = "100ms"'
_HISTORY = '[history]\nflush = "500ms"\n'


def analogue(folder: Path, seconds: int) -> list[Row]:
    tags = register_map(signals.REGISTERS, scale=0.1)
    with (
        farm(_DEVICES, signals.analogue()) as ports,
        daemon(folder, tags, _HISTORY + tcp_devices(ports, _INTERVAL)) as tagwire,
    ):
        time.sleep(seconds)
        # Read before the bytes, and so before the last flush: any error makes both figures too high, not too low.
        samples = tagwire.metric("tagwire_history_samples_total")
        if samples == 0 or tagwire.metric("tagwire_history_dropped_samples_total") > 0:
            raise RigError("samples were not stored")
        compacted = tagwire.compacted_devices()
        written = usage.written_bytes(tagwire.program.process.pid)
        if written == 0:
            raise RigError(f"the kernel counts no writes to {folder}; it must be on a disk")
        tagwire.program.stop()
    kept = sum(file.stat().st_size for file in folder.glob(f"{database(folder).name}*"))
    return [
        at_most("Kept per sample", kept / samples, 2.5, " bytes", f"{samples:,.0f} samples, at ten times the pace"),
        at_most("Written per sample", written / samples, 50, " bytes"),
        Row("Devices compacted in the window", f"{compacted} of {_DEVICES}", "all", compacted == _DEVICES),
    ]
