"""A pymodbus server for unit 7: `modbus_server.py tcp|pty TABLES`.

TABLES is JSON with a list of values, from address 0, for each of coil, discrete, holding and input.
It prints `serving WHERE`, and then `write FUNCTION ADDRESS VALUES` for each write.
"""

import asyncio
import json
import os
import sys
import tty

from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice


async def report_write(function, _start, address, _count, _registers, values):
    if values is not None:
        print("write", function, address, [int(value) for value in values], flush=True)


def null_modem():
    """The paths of two ptys, each of which receives what the other sends."""
    (near, near_port), (far, far_port) = os.openpty(), os.openpty()
    for source, sink, port in ((near, far, near_port), (far, near, far_port)):
        tty.setraw(port)
        asyncio.get_running_loop().add_reader(source, lambda a=source, b=sink: os.write(b, os.read(a, 4096)))
    return os.ttyname(near_port), os.ttyname(far_port)


async def serve(line, tables):
    kinds = {
        "coil": DataType.BITS,
        "discrete": DataType.BITS,
        "holding": DataType.REGISTERS,
        "input": DataType.REGISTERS,
    }
    blocks = tuple([SimData(0, values=tables[name], datatype=kind)] for name, kind in kinds.items())
    device = SimDevice(7, blocks, action=report_write)
    if line == "tcp":
        server = ModbusTcpServer(device, address=("127.0.0.1", 0))
        await server.serve_forever(background=True)
        where = f"127.0.0.1:{server.transport.sockets[0].getsockname()[1]}"
    else:
        port, where = null_modem()
        server = ModbusSerialServer(device, port=port, baudrate=115200)
        await server.serve_forever(background=True)
    print("serving", where, flush=True)
    await server.serving


asyncio.run(serve(sys.argv[1], json.loads(sys.argv[2])))
