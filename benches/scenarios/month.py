"""A long history query."""

import hashlib
import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

from benches.report import Row, under
from benches.rig import signals
from benches.rig.daemon import daemon, database, get, tcp_device
from benches.rig.farm import farm
from benches.rig.processes import ROOT, WORK, RigError

_WRITER = "store::tests::month::write_a_month_of_history"
_MONTH_MS = 30 * 86_400_000
_POINTS = 1000


def query(folder: Path, seconds: int) -> list[Row]:
    shutil.copy(_month_of_history(folder), database(folder))
    times = []
    with (
        farm(1, signals.analogue()) as [port],
        daemon(folder, "name,address,scale\npv,0,0.1\n", tcp_device("oven", port)) as tagwire,
        tagwire.connect() as connection,
    ):
        first = tagwire.select("SELECT first_time FROM eras ORDER BY first_tick LIMIT 1")
        path = f"/api/v1/history/oven/pv?from={first}&to={first + _MONTH_MS}&points={_POINTS}"
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            body, taken = get(connection, path)
            times.append(1000 * taken)
            full = sum(row["quality"] == "good" and row["min"] < row["value"] < row["max"] for row in json.loads(body))
            if full != _POINTS:
                raise RigError(f"{full} points of the answer have samples, not {_POINTS}")
    detail = f"first {times[0]:.1f}, slowest {max(times):.1f}"
    return [under("30 days as 1,000 points, median", statistics.median(times), 100, " ms", detail)]


def _month_of_history(folder: Path) -> Path:
    """A database that the store itself has written. It is kept until the store's source changes."""
    sources = sorted([*ROOT.glob("src/store/**/*.rs"), *ROOT.glob("migrations/*.sql")])
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    cached = WORK / f"month-{digest[:16]}.db"
    if not cached.exists():
        fresh = folder / "fresh.db"
        command = ["cargo", "test", "--locked", "--lib", "--", "--ignored", "--exact", _WRITER]
        environment = {**os.environ, "MONTH_DATABASE": str(fresh)}
        cargo = subprocess.run(command, cwd=ROOT, env=environment, stdout=sys.stderr, check=False)
        if cargo.returncode != 0 or not fresh.exists():
            raise RigError(f"{_WRITER} wrote no database")
        for stale in WORK.glob("month-*.db"):
            stale.unlink()
        fresh.rename(cached)
    return cached
