"""What the checks of all consumers share: the demo, programs in the background, installs and waiting."""

import contextlib
import os
import shutil
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import requests

T = TypeVar("T")

ROOT = Path(__file__).resolve().parents[2]
INSTALLS = ROOT / "target/consumers"
# Only a failing check waits this long.
WAIT_TIMEOUT = 120

http = requests.Session()
# Requests to loopback must not go through a proxy.
http.trust_env = False


def wait_for(what: str, probe: Callable[[], T | None]) -> T:
    """Waits until `probe` gives something true. A refused connection counts as not yet."""
    deadline = time.monotonic() + WAIT_TIMEOUT
    while time.monotonic() < deadline:
        with contextlib.suppress(ConnectionError, requests.ConnectionError):
            if found := probe():
                return found
        time.sleep(0.2)
    raise TimeoutError(f"gave up waiting for {what}")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def wait_for_port(port: int) -> None:
    wait_for(f"port {port}", lambda: socket.create_connection(("127.0.0.1", port))).close()


def run(*command: str | Path, **options: Any) -> str:
    """The output of a command that must succeed."""
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=False, **options)
    assert done.returncode == 0, f"{command[0]} ended with {done.returncode}:\n{done.stdout}"
    return str(done.stdout)


@contextlib.contextmanager
def background(*command: str | Path, **options: Any) -> Iterator[subprocess.Popen[Any]]:
    """A program that runs until the block ends. pytest shows its output if a check fails."""
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(WAIT_TIMEOUT)
            except subprocess.TimeoutExpired:
                process.kill()


def npm_install(name: str, *packages: str) -> Path:
    """Installs packages, given with their versions, into a folder of that name. Returns the folder."""
    folder = INSTALLS / name
    stamp = folder / "installed"
    if not stamp.exists() or stamp.read_text().split() != list(packages):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        run("npm", "install", "--no-audit", "--no-fund", "--prefix", folder, *packages)
        stamp.write_text(" ".join(packages))
    return folder


@dataclass
class Demo:
    """`tagwire demo`, which publishes to a Mosquitto of its own."""

    port: int
    broker_port: int

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def api(self, route: str) -> Any:
        reply = http.get(f"{self.url}/api/v1/{route}", timeout=WAIT_TIMEOUT)
        assert reply.ok, reply.text
        return reply.json()


@contextlib.contextmanager
def start_demo() -> Iterator[Demo]:
    """A fresh demo, once it has its broker and every primary tag has been read."""
    demo = Demo(free_port(), free_port())
    mosquitto = shutil.which("mosquitto") or "/usr/sbin/mosquitto"
    options = ["--listen", f"127.0.0.1:{demo.port}", "--mqtt", f"mqtt://127.0.0.1:{demo.broker_port}"]
    with background(mosquitto, "-p", str(demo.broker_port)):
        wait_for_port(demo.broker_port)
        with background(os.environ["TAGWIRE"], "demo", *options):
            wait_for("the demo to be ready", lambda: demo.api("gateway")["ready"])
            wait_for("the first reads", lambda: all(t["quality"] != "unread" for t in demo.api("tags?primary=true")))
            yield demo
