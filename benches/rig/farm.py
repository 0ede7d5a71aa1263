"""Modbus TCP devices, each on a port of its own, all served by one process."""

import selectors
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from benches.rig.modbus import Device
from benches.rig.processes import LOOPBACK, forked

# The transaction, the protocol, the length of what follows, and the unit.
_HEADER = 7


@contextmanager
def farm(devices: int, rows: list[bytes]) -> Iterator[list[int]]:
    """Yields the devices' ports."""
    listeners = [socket.create_server((LOOPBACK, 0)) for _ in range(devices)]
    ports = [listener.getsockname()[1] for listener in listeners]
    with forked("the device farm", partial(_serve, listeners, rows)):
        # Later forks must not inherit them: paho cannot use a descriptor beyond 1,023.
        for listener in listeners:
            listener.close()
        yield ports


def _serve(listeners: list[socket.socket], rows: list[bytes]) -> None:
    selector = selectors.DefaultSelector()

    def accept(listener: socket.socket, device: Device) -> None:
        connection, _ = listener.accept()
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        selector.register(connection, selectors.EVENT_READ, partial(receive, connection, device, bytearray()))

    def receive(connection: socket.socket, device: Device, pending: bytearray) -> None:
        try:
            if received := connection.recv(4096):
                pending += received
                _answer(connection, device, pending)
                return
        except ConnectionError:
            pass
        selector.unregister(connection)
        connection.close()

    for number, listener in enumerate(listeners):
        selector.register(listener, selectors.EVENT_READ, partial(accept, listener, Device(rows, number)))
    while True:
        for key, _ in selector.select():
            key.data()


def _answer(connection: socket.socket, device: Device, pending: bytearray) -> None:
    """Takes each whole request out of `pending`."""
    while len(pending) > _HEADER and len(pending) >= (end := 6 + int.from_bytes(pending[4:6], "big")):
        reply = device.answer(bytes(pending[_HEADER:end]))
        connection.sendall(pending[:4] + bytes([0, 1 + len(reply), pending[6]]) + reply)
        del pending[:end]
