"""Frames of Arbin's Console TCP/IP Interface (CTI): little-endian, packed, channels counted from 0."""

import re
import struct
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

MAGIC = b"\xdd" * 7 + b"\x11"
HEADER = struct.Struct("<8sIII")
CHECKSUM_BYTES = 2
LARGEST_REPLY = 16 << 20
"""A login reply may carry a picture."""
LOGIN_FIELD_BYTES = 32
ALL_CHANNELS = -1
UNKNOWN_COMMAND = 0xBB111111

_WITH_AUXILIARIES = 0x400
_META_CODES = (*range(52, 56), *range(105, 117))
_LOGIN = struct.Struct("<20xI4x16s256s8356xIII8x")
_RECORD = struct.Struct("<IhB400s144s100s64s946xddff4xff28x")
_COUNTS = struct.Struct("<14H")
_STEP_TEXT = re.compile(rb"\s*\[\d+\]\s*(\d+):\s*([^,\0]*)")


class FrameError(ValueError):
    """The bytes are not a whole, sound reply."""


class OutOfStepError(FrameError):
    """The bytes answer another request, or more than one."""


class Command(IntEnum):
    LOGIN = 0xEEAB0001
    CHANNEL_INFO = 0xEEAB0003
    ASSIGN = 0xBB210001
    START = 0xBB320004
    STOP = 0xBB310001
    JUMP = 0xBB320005
    SET_VARIABLE = 0xBB150001

    @property
    def reply_code(self) -> int:
        """The request's code with its third and fourth hex digits swapped."""
        return self & 0xFF00FFFF | (self & 0x00F00000) >> 4 | (self & 0x000F0000) << 4


class Status(IntEnum):
    """Those of a channel's 32 states that the driver tells apart."""

    IDLE = 0
    REST = 4
    UNSAFE = 8
    ERROR = 14
    FINISHED = 15
    WAITING_FOR_ANALYSER = 17
    PAUSE = 18
    EMPTY = 19
    IDLE_FROM_MCU = 20
    MEMORY_UNSAFE = 29
    SUSPENDED = 31


ALARMS = frozenset({Status.UNSAFE, Status.ERROR, Status.MEMORY_UNSAFE})
HELD = frozenset({Status.PAUSE, Status.SUSPENDED})
STOPPED = ALARMS | {Status.IDLE, Status.FINISHED, Status.EMPTY, Status.IDLE_FROM_MCU}


class Request(NamedTuple):
    command: Command
    frame: bytes


class Login(NamedTuple):
    accepted: bool
    serial: str
    note: str
    version: int
    may_control: bool
    n_channels: int

    @property
    def can_jump(self) -> bool:
        """MITS Pro 7, which is version 0, has no jump."""
        return self.version != 0


class Record(NamedTuple):
    """One channel's state."""

    channel: int
    status: int
    link_failed: bool
    schedule: str
    test: str
    exit_condition: str
    step: int
    """Counted from 1; 0 when MITS shows none."""
    step_label: str
    test_time_s: float
    step_time_s: float
    voltage_v: float
    current_a: float
    charged_ah: float
    discharged_ah: float
    aux_voltages_v: Sequence[float]
    aux_temperatures_c: Sequence[float]

    @property
    def running(self) -> bool:
        return self.status not in STOPPED

    @property
    def net_ah(self) -> float:
        return self.charged_ah - self.discharged_ah


def login(username: bytes, password: bytes) -> Request:
    return _request(Command.LOGIN, "32s32s", username, password)


def channel_info(channel: int = ALL_CHANNELS, auxiliaries: bool = True) -> Request:
    return _request(Command.CHANNEL_INFO, "hhI32x", channel, 1, _WITH_AUXILIARIES if auxiliaries else 0)


def assign(channel: int, schedule: str, capacity_ah: float = 0, variables: float = 0) -> Request:
    name = schedule.encode("utf-16-le")
    return _request(Command.ASSIGN, "ix400sf144x16f32x", channel, name, capacity_ah, *[variables] * 16)


def start(channel: int, test: str) -> Request:
    return _request(Command.START, "144sIH", test.encode("utf-16-le"), 1, channel)


def stop(channel: int) -> Request:
    return _request(Command.STOP, "I102x", channel)


def jump(channel: int, step: int, first: int = 0) -> Request:
    """`step` counts from 1, as MITS shows it. `first` is the number that this MITS takes for step 1."""
    return _request(Command.JUMP, "ii101x", step - 1 + first, channel)


def set_variable(channel: int, number: int, value: float) -> Request:
    """Sets MV_UD`number`."""
    return _request(Command.SET_VARIABLE, "Iii16xif16x", channel, 1, _META_CODES[number - 1], 1, value)


def _reply_length(header: bytes) -> int:
    """The size of the whole reply that starts with these `HEADER.size` bytes or more."""
    magic, length, _, _ = HEADER.unpack_from(header)
    if magic != MAGIC:
        raise FrameError("it does not start like a CTI frame")
    if not HEADER.size + CHECKSUM_BYTES <= length <= LARGEST_REPLY:
        raise FrameError(f"it claims to be {length} bytes long")
    return int(length)


def is_whole(received: bytes) -> bool:
    return len(received) >= HEADER.size and len(received) >= _reply_length(received)


def verify(frame: bytes, command: Command) -> None:
    if not is_whole(frame):
        raise FrameError("it is not as long as it claims")
    if len(frame) > _reply_length(frame):
        raise OutOfStepError("more than one reply came")
    if _checksum(frame, len(frame) - CHECKSUM_BYTES) != frame[-CHECKSUM_BYTES:]:
        raise FrameError("its checksum is wrong")
    code = HEADER.unpack_from(frame)[2]
    if code == UNKNOWN_COMMAND:
        raise FrameError("this version of MITS does not know the command")
    if code != command.reply_code:
        raise OutOfStepError(f"it answers another command ({code:#010x})")


def read_login(frame: bytes) -> Login:
    if len(frame) < _LOGIN.size:
        raise FrameError("it is too short for a login reply")
    result, serial, note, version, may_control, n_channels = _LOGIN.unpack_from(frame)
    already_in = result == 3
    return Login(
        result == 1 or already_in, _text(serial), _text(note), version, bool(may_control), n_channels
    )


def read_result(frame: bytes, channel: int) -> int:
    """The result code of a control command; 0 is success."""
    if len(frame) != 128:
        raise FrameError("it has the wrong size for a control reply")
    echoed, result = struct.unpack_from("<iB", frame, HEADER.size)
    if echoed not in (channel, ALL_CHANNELS):
        raise OutOfStepError(f"it is about channel {echoed + 1}")
    return int(result)


def require_one_record(frame: bytes) -> None:
    """Check that a channel-info reply is about one channel, not all."""
    if int.from_bytes(frame[HEADER.size : HEADER.size + 4], "little") != 1:
        raise OutOfStepError("an earlier reply came twice")


def find_record(frame: bytes, channel: int) -> Record:
    """Decode one channel of a channel-info reply, stepping over the others."""
    offset, end = HEADER.size + 4, len(frame) - CHECKSUM_BYTES
    fixed_size, wanted = _RECORD.size + _COUNTS.size, channel.to_bytes(4, "little")
    for _ in range(int.from_bytes(frame[HEADER.size : offset], "little")):
        auxiliaries = offset + fixed_size
        if auxiliaries > end:
            raise FrameError("a channel's record is cut short")
        counts = _COUNTS.unpack_from(frame, offset + _RECORD.size)
        following = auxiliaries + 8 * sum(counts)
        if following > end or counts[12] or counts[13]:
            raise FrameError("a channel's auxiliary readings do not fit what was asked for")
        if frame.startswith(wanted, offset):
            # Each reading is followed by its rate of change.
            values = struct.unpack_from(f"<{2 * (counts[0] + counts[1])}f", frame, auxiliaries)[::2]
            return _record(frame, offset, values[: counts[0]], values[counts[0] :])
        offset = following
    raise FrameError(f"it has no record of channel {channel + 1}")


def _record(frame: bytes, offset: int, voltages: Sequence[float], temperatures: Sequence[float]) -> Record:
    fields = _RECORD.unpack_from(frame, offset)
    return Record._make((*_description(*fields[:7]), *fields[7:], voltages, temperatures))


@lru_cache(maxsize=512)
def _description(
    channel: int, status: int, failed: int, schedule: bytes, test: bytes, condition: bytes, step_text: bytes
) -> tuple[object, ...]:
    """The fields of a `Record` up to its times. They seldom change from one reading to the next."""
    step = _STEP_TEXT.match(step_text)
    position = (int(step[1]), _text(step[2])) if step else (0, "")
    return channel, status, bool(failed), _wide_text(schedule), _wide_text(test), _text(condition), *position


def _request(command: Command, layout: str, *values: object) -> Request:
    body = struct.pack("<" + layout, *values)
    # Unlike a reply's, a request's length leaves out the magic and the length field itself.
    frame = HEADER.pack(MAGIC, HEADER.size + len(body) + CHECKSUM_BYTES - 12, command, 0) + body
    return Request(command, frame + _checksum(frame, len(frame)))


def _checksum(frame: bytes, count: int) -> bytes:
    return int(np.add.reduce(np.frombuffer(frame, np.uint8, count), dtype=np.uint16)).to_bytes(2, "little")


def _text(field: bytes) -> str:
    return field.partition(b"\0")[0].decode("latin-1").strip()


def _wide_text(field: bytes) -> str:
    return field.decode("utf-16-le", "replace").partition("\0")[0]
