"""A Modbus device that has holding registers and nothing else."""

import struct

_READ = struct.Struct(">BHH")
_READ_HOLDING, _ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS = 3, 1, 2


class Device:
    def __init__(self, rows: list[bytes], first_row: int) -> None:
        self._rows = rows
        self._row = first_row

    def answer(self, request: bytes) -> bytes:
        """Returns the reply's protocol data unit for that of a request."""
        if request[0] != _READ_HOLDING or len(request) != _READ.size:
            return bytes([request[0] | 0x80, _ILLEGAL_FUNCTION])
        _, address, count = _READ.unpack(request)
        self._row = (self._row + 1) % len(self._rows)
        data = self._rows[self._row][2 * address : 2 * (address + count)]
        if not data or len(data) != 2 * count:
            return bytes([_READ_HOLDING | 0x80, _ILLEGAL_ADDRESS])
        return bytes([_READ_HOLDING, len(data)]) + data
