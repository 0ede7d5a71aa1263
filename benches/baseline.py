"""A simple gateway to compare tagwire with, with pymodbus and paho at their defaults. It keeps no history.

Usage: baseline.py BROKER_PORT REGISTERS DEVICE_PORT...
"""

import json
import sys
import time

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException


def main(broker_port: int, registers: int, *device_ports: int) -> None:
    broker = Client(CallbackAPIVersion.VERSION2)
    broker.connect("127.0.0.1", broker_port)
    broker.loop_start()
    tags = [f"r{address}" for address in range(registers)]
    devices = {f"plant/d{n}/state": ModbusTcpClient("127.0.0.1", port=port) for n, port in enumerate(device_ports)}

    next_round = time.monotonic()
    while True:
        for topic, device in devices.items():
            try:
                response = device.read_holding_registers(0, count=registers)
            except ModbusException as error:
                print(topic, error, file=sys.stderr)
                continue
            state = {"time": time.time_ns() // 1_000_000, "values": dict(zip(tags, response.registers))}
            broker.publish(topic, json.dumps(state, separators=(",", ":")))
        next_round += 1
        time.sleep(max(next_round - time.monotonic(), 0))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
