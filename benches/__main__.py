"""Runs the chosen scenarios one after another, printing each one's rows as it ends."""

import resource
import signal
import sys
from http.client import HTTPException
from pathlib import Path
from tempfile import TemporaryDirectory

from benches import arguments
from benches.report import HEADER, Row
from benches.rig.processes import WORK, RigError
from benches.scenarios import SCENARIOS


def measure(name: str, seconds: int) -> list[Row]:
    """A scenario that crashes counts as a missed target, and the others still run."""
    with TemporaryDirectory(prefix=f"{name}-", dir=WORK) as folder:
        try:
            return SCENARIOS[name].run(Path(folder), seconds)
        except (RigError, OSError, HTTPException) as error:
            print(f"{name}: {error}", file=sys.stderr)
            for log in sorted(Path(folder).rglob("*.log")):
                for line in log.read_text(errors="replace").splitlines()[-5:]:
                    print(f"  {log.relative_to(folder)}: {line}", file=sys.stderr)
            return [Row("The scenario", "broke down", "runs to its end", met=False)]


def main() -> int:
    chosen = arguments.parse()
    for ending in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, lambda number, _: sys.exit(128 + number))
    # A thousand devices take two thousand sockets.
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    WORK.mkdir(parents=True, exist_ok=True)

    print(HEADER, flush=True)
    missed = False
    for name, seconds in chosen:
        for row in measure(name, seconds):
            print(row.markdown(name), flush=True)
            missed |= not row.met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
