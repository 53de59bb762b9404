"""Packets as the bytes of frames, and back. ``docs/reference/formats.md`` has the format."""

import binascii
import hashlib
import warnings
import zlib
from collections.abc import Iterable, Iterator

FORMAT_VERSION = 1
MOST_PACKET_BYTES = 2**16 - 1
# A frame's CRC and its header.
FRAME_OVERHEAD = 4
_VERSION_SHIFT, _FIRST, _LAST, _PADDED, _NUMBERS = 14, 1 << 13, 1 << 12, 1 << 11, 1 << 11
_CHECKSUM_BYTES = 4
# In a channel of many paths, the pilots of fewer frames often go unnoticed.
SHORTEST_BURST = 8


class Framer:
    """Cuts packets into frames of ``size`` bytes, which it numbers."""

    def __init__(self, size: int) -> None:
        self._room, self._number = size - FRAME_OVERHEAD, 0

    def burst(self, packets: Iterable[bytes]) -> Iterator[bytes]:
        """Between idle frames, which are parts of no packet."""
        count = 0
        for packet in packets:
            for flags, part in [(0, b"")] * (count == 0) + self._parts(packet):
                count += 1
                yield self._frame(flags, part)
        for _ in range(max(1, SHORTEST_BURST - count) if count else 0):
            yield self._frame(0, b"")

    def _parts(self, packet: bytes) -> list[tuple[int, bytes]]:
        if len(packet) > MOST_PACKET_BYTES:
            raise ValueError(f"a packet holds at most {MOST_PACKET_BYTES:,} bytes; got {len(packet):,}")
        if len(packet) > self._room:
            packet += _checksum(packet)
        starts = range(0, len(packet) or 1, self._room)
        return [
            (_FIRST * (start == 0) | _LAST * (start == starts[-1]), packet[start : start + self._room])
            for start in starts
        ]

    def _frame(self, flags: int, part: bytes) -> bytes:
        padding = self._room - len(part)
        header = FORMAT_VERSION << _VERSION_SHIFT | flags | _PADDED * (padding > 0) | self._number
        self._number = (self._number + 1) % _NUMBERS
        content = header.to_bytes(2) + part + bytes([padding]) * padding
        crc = _crc(content)
        return crc + _scrambled(content, crc)


def checked_content(frame: bytes) -> bytes | None:
    """Its header and its part of a packet, or ``None`` if the CRC fails."""
    content = _scrambled(frame[2:], frame[:2])
    return content if _crc(content) == frame[:2] else None


class Deframer:
    """Joins frames into packets. One that lacks a frame is left out."""

    def __init__(self) -> None:
        self._started: bytearray | None = None
        self._next_number = 0

    def packet(self, content: bytes) -> bytes | None:
        """The one that this :func:`checked_content` ends, if any."""
        header, part = int.from_bytes(content[:2]), content[2:]
        if (version := header >> _VERSION_SHIFT) != FORMAT_VERSION:
            warnings.warn(
                f"frames of format version {version} are left out; upgrade unfolded-jpnce", stacklevel=1
            )
            return None
        started = bytearray() if header & _FIRST else self._started
        if started is None or not header & _FIRST and header % _NUMBERS != self._next_number:
            self._started = None
            return None
        started += part[: -part[-1]] if header & _PADDED else part
        fits = len(started) <= MOST_PACKET_BYTES + _CHECKSUM_BYTES
        self._started = started if fits and not header & _LAST else None
        self._next_number = (header + 1) % _NUMBERS
        if not (fits and header & _LAST):
            return None
        if header & _FIRST:
            return bytes(started)
        packet = bytes(started[:-_CHECKSUM_BYTES])
        return packet if started[-_CHECKSUM_BYTES:] == _checksum(packet) else None


def _crc(content: bytes) -> bytes:
    return binascii.crc_hqx(content, 0xFFFF).to_bytes(2)


def _checksum(packet: bytes) -> bytes:
    return zlib.crc32(packet).to_bytes(_CHECKSUM_BYTES)


def _scrambled(content: bytes, crc: bytes) -> bytes:
    """The CRC covers the frame's number, so it seeds another sequence for each frame at no cost in bits."""
    sequence = hashlib.shake_128(crc).digest(len(content))
    return (int.from_bytes(content) ^ int.from_bytes(sequence)).to_bytes(len(content))
