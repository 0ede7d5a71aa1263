"""Child processes that never outlive the benchmark."""

import ctypes
import multiprocessing
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
WORK = ROOT / "target" / "bench"
LOOPBACK = "127.0.0.1"

_PR_SET_PDEATHSIG = 1
_LIBC = ctypes.CDLL(None)


class RigError(Exception):
    """The scenario could not be measured."""


def _die_with_parent() -> None:
    _LIBC.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


class Program:
    def __init__(self, name: str, process: subprocess.Popen[bytes]) -> None:
        self.name = name
        self.process = process

    def check(self) -> None:
        if self.process.poll() is not None:
            raise RigError(f"{self.name} ended with status {self.process.returncode}")

    def wait_for(self, condition: Callable[[], bool], what: str) -> None:
        deadline = time.monotonic() + 60
        while not condition():
            self.check()
            if time.monotonic() > deadline:
                raise RigError(f"{self.name} did not {what} within a minute")
            time.sleep(0.02)

    def wait_for_port(self, port: int) -> None:
        def listens() -> bool:
            with socket.socket() as probe:
                return probe.connect_ex((LOOPBACK, port)) == 0

        self.wait_for(listens, f"listen on port {port}")

    def stop(self) -> None:
        """Stops it as a service manager would."""
        self.process.terminate()
        self.wait_for(lambda: self.process.poll() == 0, "stop")


@contextmanager
def program(name: str, folder: Path, *command: str | Path) -> Iterator[Program]:
    """Runs a command, with its output in `folder`."""
    with (folder / f"{name}.log").open("wb") as log:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            preexec_fn=_die_with_parent,  # noqa: PLW1509 (the benchmark has no threads)
        )
    try:
        yield Program(name, process)
    finally:
        process.kill()
        process.wait()


@contextmanager
def forked(name: str, work: Callable[[], object]) -> Iterator[None]:
    """Runs endless work in a process of its own, where it cannot delay the process that measures time."""

    def child() -> None:
        _die_with_parent()
        work()

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    try:
        yield
        if not process.is_alive():
            raise RigError(f"{name} ended with status {process.exitcode}")
    finally:
        process.kill()
        process.join()


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as server:
        return int(server.getsockname()[1])


def sleep_until(moment: float) -> None:
    time.sleep(max(moment - time.monotonic(), 0))
