"""tagwire, with every setting that a scenario does not name left at its default."""

import os
import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

from benches.rig.broker import PREFIX, Broker
from benches.rig.line import BAUD, Line
from benches.rig.processes import LOOPBACK, Program, RigError, free_port, program


def register_map(registers: int, scale: float = 1) -> str:
    return "name,address,scale\n" + "".join(f"r{address},{address},{scale}\n" for address in range(registers))


def tcp_device(name: str, port: int, keys: str = "") -> str:
    return f'[bus.{name}]\ntcp = "{LOOPBACK}:{port}"\n{_device(name, name, 1)}{keys}\n'


def tcp_devices(ports: Iterable[int], keys: str = "") -> str:
    return "".join(tcp_device(f"d{number}", port, keys) for number, port in enumerate(ports))


def serial_devices(line: Line) -> str:
    """Unit 1 is the device `d0`."""
    bus = f'[bus.line]\nserial = "{line.path}"\nbaud = {BAUD}\nformat = "8N1"\n'
    return bus + "".join(_device(f"d{unit - 1}", "line", unit) for unit in line.requests)


def mqtt(broker: Broker) -> str:
    return f'[mqtt]\nurl = "mqtt://{LOOPBACK}:{broker.port}"\nprefix = "{PREFIX}"\n'


def _device(name: str, bus: str, address: int) -> str:
    return f'[device.{name}]\nbus = "{bus}"\nprofile = "map.csv"\naddress = {address}\n'


def database(folder: Path) -> Path:
    return folder / "tagwire.db"


@dataclass(frozen=True)
class Daemon:
    program: Program
    folder: Path
    port: int

    @contextmanager
    def connect(self) -> Iterator[HTTPConnection]:
        self.program.wait_for_port(self.port)
        with closing(HTTPConnection(LOOPBACK, self.port, timeout=60)) as connection:
            connection.connect()
            yield connection

    def metric(self, name: str) -> float:
        with self.connect() as connection:
            page, _ = get(connection, "/metrics")
        for line in page.decode().splitlines():
            if line.startswith(name + "{"):
                return float(line.split()[-1])
        raise RigError(f"there is no metric {name}")

    def select(self, query: str) -> int:
        """One number from the database."""
        try:
            with closing(sqlite3.connect(f"{database(self.folder).as_uri()}?mode=ro", uri=True)) as connection:
                return int(connection.execute(query).fetchone()[0])
        except sqlite3.Error as error:
            raise RigError(f"{query}: {error}") from error

    def compacted_devices(self) -> int:
        return self.select("SELECT count(*) FROM devices WHERE compacted > 0")


def get(connection: HTTPConnection, path: str) -> tuple[bytes, float]:
    """The body, and the seconds from sending the request to its last byte."""
    began = time.monotonic()
    connection.request("GET", path)
    response = connection.getresponse()
    body = response.read()
    seconds = time.monotonic() - began
    if response.status != 200:
        raise RigError(f"GET {path}: {response.status} {body.decode(errors='replace')}")
    return body, seconds


@contextmanager
def daemon(folder: Path, tags: str, tables: str) -> Iterator[Daemon]:
    """`tags` is the register map of every device, and `tables` the configuration's buses, devices and so on."""
    port = free_port()
    (folder / "map.csv").write_text(tags)
    configuration = folder / "tagwire.toml"
    configuration.write_text(f'[gateway]\ndata_dir = "."\n[http]\nlisten = "{LOOPBACK}:{port}"\n{tables}')
    with program("tagwire", folder, os.environ["TAGWIRE"], "run", "--config", configuration) as running:
        yield Daemon(running, folder, port)
