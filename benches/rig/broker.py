"""A private Mosquitto, and a subscriber that counts the values which reach it."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.sharedctypes import RawArray
from pathlib import Path

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from benches.rig.processes import LOOPBACK, RigError, forked, free_port, program

PREFIX = "plant"


class Broker:
    def __init__(self, devices: int) -> None:
        self.port = free_port()
        # For each device, the values that were not null and differed from their tag's last one.
        self.delivered = RawArray("q", devices)

    def total(self) -> int:
        return sum(self.delivered[:])

    def subscribe(self) -> None:
        numbers = {f"{PREFIX}/d{number}/state": number for number in range(len(self.delivered))}
        last: list[dict[str, float | None]] = [{} for _ in numbers]

        def connected(client: Client, *_: object) -> None:
            client.subscribe(f"{PREFIX}/+/state")

        def count(_client: Client, _data: object, message: MQTTMessage) -> None:
            number = numbers[message.topic]
            values, known = json.loads(message.payload)["values"], last[number]
            self.delivered[number] += sum(new is not None and new != known.get(tag) for tag, new in values.items())
            last[number] = values

        client = Client(CallbackAPIVersion.VERSION2)
        client.on_message = count
        client.on_connect = connected
        client.connect(LOOPBACK, self.port)
        client.loop_forever()


@contextmanager
def broker(folder: Path, devices: int) -> Iterator[Broker]:
    mosquitto = shutil.which("mosquitto", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"]))
    if mosquitto is None:
        raise RigError("mosquitto is not installed")
    it = Broker(devices)
    settings = folder / "mosquitto.conf"
    # If root starts it, Mosquitto changes its user, and would then no longer exit with its parent.
    settings.write_text(
        f"listener {it.port} {LOOPBACK}\nuser root\nallow_anonymous true\nset_tcp_nodelay true\nmax_queued_messages 0\n"
    )
    with program("mosquitto", folder, mosquitto, "-c", settings) as server:
        server.wait_for_port(it.port)
        with forked("the subscriber", it.subscribe):
            yield it
        server.check()
