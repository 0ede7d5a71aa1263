"""Modbus RTU units on a pty that takes as long as a wire at 9600 baud, 8N1."""

import os
import select
import time
import tty
from collections.abc import Iterable

from benches.rig import signals
from benches.rig.modbus import Device
from benches.rig.processes import RigError, sleep_until

BAUD = 9600
_CHARACTER = 10 / BAUD
_SILENCE = 3.5 * _CHARACTER
_REQUEST_BYTES = 8
# The unit, the function, the byte count and the checksum.
_REPLY_OVERHEAD = 5


def _with_crc(body: bytes) -> bytes:
    remainder = int.from_bytes(body, "little") ^ 0xFFFF
    for _ in range(8 * len(body)):
        remainder = remainder >> 1 ^ (remainder & 1) * 0xA001
    return body + remainder.to_bytes(2, "little")


class Line:
    """The units are numbered from 1, and answer only during `serve`."""

    def __init__(self, units: int, turnaround: float, dead: Iterable[int] = ()) -> None:
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        self.path = os.ttyname(self._far)
        rows = signals.restless()
        self._devices = {unit: Device(rows, unit) for unit in range(1, units + 1)}
        self._turnaround = turnaround
        self._pending = b""
        self._quiet_from = 0.0
        self.dead = set(dead)
        # When each request to each unit began, answered or not.
        self.requests: dict[int, list[float]] = {unit: [] for unit in self._devices}
        self.registers_served = 0
        # Requests that began before the last reply and its silence were over.
        self.collisions = 0

    def close(self) -> None:
        os.close(self._near)
        os.close(self._far)

    def shortest_exchange(self, registers: int) -> float:
        """A request and its reply, the silence after each, and the unit's turn-around."""
        return (_REQUEST_BYTES + _REPLY_OVERHEAD + 2 * registers) * _CHARACTER + 2 * _SILENCE + self._turnaround

    def serve(self, seconds: float) -> None:
        """Answers for the given time, and finishes the exchange that is then under way."""
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            if select.select([self._near], [], [], left)[0]:
                self._pending += os.read(self._near, _REQUEST_BYTES - len(self._pending))
                if len(self._pending) == _REQUEST_BYTES:
                    request, self._pending = self._pending, b""
                    self._exchange(request, time.monotonic())

    def _exchange(self, request: bytes, began: float) -> None:
        unit = request[0]
        if request != _with_crc(request[:-2]) or unit not in self._devices:
            raise RigError(f"{request.hex(' ')} is not a request to a unit on the line")
        self.requests[unit].append(began)
        self.collisions += began < self._quiet_from
        if unit in self.dead:
            return
        reply = _with_crc(bytes([unit]) + self._devices[unit].answer(request[1:-2]))
        self.registers_served += (len(reply) - _REPLY_OVERHEAD) // 2
        # A pty has no speed, so the whole reply is handed over when its last byte would arrive.
        sleep_until(began + (len(request) + len(reply)) * _CHARACTER + _SILENCE + self._turnaround)
        self._quiet_from = time.monotonic() + _SILENCE
        os.write(self._near, reply)
