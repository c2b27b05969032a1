"""The server's side of CTI framing. Offsets count from the start of a frame."""

import struct

import numpy as np

from ..wire import HangUpError

START = bytes.fromhex("dddddddddddddd11")
LONGEST_REQUEST = 1 << 20


def request_length(received: bytearray) -> int:
    """A request states its length less the first 12 bytes."""
    if not START.startswith(received[:8]):
        raise HangUpError
    if len(received) < 12:
        return 0
    length = 12 + int.from_bytes(received[8:12], "little")
    if not 22 <= length <= LONGEST_REQUEST:
        raise HangUpError
    return length if len(received) >= length else 0


def is_intact(request: bytes) -> bool:
    return sum(request[:-2]) & 0xFFFF == int.from_bytes(request[-2:], "little")


def reply(code: int, *parts: bytes) -> bytes:
    length = 22 + sum(map(len, parts))
    frame = b"".join((START, struct.pack("<III", length, code, 0), *parts))
    return frame + struct.pack("<H", np.add.reduce(np.frombuffer(frame, np.uint8), dtype=np.uint16))


def feedback(code: int, channel: int, result: int) -> bytes:
    return reply(code, struct.pack("<iB101x", channel, result))


def login_reply(result: int, n_channels: int, may_control: bool, pro_7: bool) -> bytes:
    frame = bytearray(8676)
    struct.pack_into("<I4B16s256s", frame, 20, result, 127, 0, 0, 1, b"SIMULATED", b"LBT21084 (simulated)")
    struct.pack_into("<III", frame, 8656, 0 if pro_7 else 1, may_control, n_channels)
    return reply(0xEEBA0001, bytes(frame[20:]))


def integer(request: bytes, offset: int, size: int = 4) -> int:
    return int.from_bytes(request[offset : offset + size], "little", signed=True)


def wide_text(request: bytes, offset: int, length: int) -> str:
    return request[offset : offset + 2 * length].decode("utf-16-le", "replace").split("\0")[0]
