"""A file as packets: blocks under RaptorQ (RFC 6330). ``docs/reference/formats.md`` has the format."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

from unfolded_jpnce._core.checks import check_number

# A longer block would bridge a longer fade, but its coding would hold up a live stream.
BLOCK_SYMBOLS, MOST_BLOCKS = 2**14, 2**12
MOST_REPAIR = 2
DESCRIPTOR = 0xFFFF
_HEADER_BYTES, _DIGEST_BYTES = 5, 16
# A share is too little for a short block, of which chance takes a larger one.
_SPARE_SYMBOLS = 8
# A block's descriptor comes before every so many of its symbols, and this often at each end.
_DESCRIPTOR_INTERVAL, _END_COPIES = 64, 4
# RaptorQ's library rounds a symbol of at least the first down to a multiple of the second [bytes].
_ALIGNED_SYMBOL, _ALIGNMENT = 64, 8
# RaptorQ's own header: a byte for the block, and three for the symbol.
_PAYLOAD_ID_BYTES = 4


@dataclass(frozen=True)
class FilePacket:
    """``tag`` tells files apart, and ``number`` is that of a symbol of the ``block``, or ``DESCRIPTOR``."""

    tag: int
    block: int
    number: int
    data: bytes

    @classmethod
    def parse(cls, packet: bytes) -> "FilePacket":
        tag, block = divmod(int.from_bytes(packet[:3]), MOST_BLOCKS)
        return cls(tag, block, int.from_bytes(packet[3:_HEADER_BYTES]), packet[_HEADER_BYTES:])

    def __bytes__(self) -> bytes:
        return (self.tag * MOST_BLOCKS + self.block).to_bytes(3) + self.number.to_bytes(2) + self.data


@dataclass(frozen=True)
class Descriptor:
    """Of a block. ``digest`` is the checksum of the file up to the block's end."""

    length: int
    symbol_size: int
    is_last: bool
    digest: bytes

    @classmethod
    def parse(cls, data: bytes) -> "Descriptor | None":
        """``None`` for one that no sender writes, so that no length from the air claims memory."""
        if len(data) != 4 + _DIGEST_BYTES:
            return None
        (is_last, length), size = divmod(int.from_bytes(data[:3]), 2**23), data[3]
        full = BLOCK_SYMBOLS * size
        is_sound = 0 < size == _aligned(size) and (length <= full if is_last else length == full)
        return cls(length, size, bool(is_last), data[4:]) if is_sound else None

    def __bytes__(self) -> bytes:
        return (self.is_last * 2**23 + self.length).to_bytes(3) + bytes([self.symbol_size]) + self.digest

    def start(self, block: int) -> int:
        """Of this block in the file, given its number."""
        return block * BLOCK_SYMBOLS * self.symbol_size

    @property
    def num_symbols(self) -> int:
        """The first this many are the block's own bytes."""
        return math.ceil(self.length / self.symbol_size)


class Checksum:
    """Of a file so far."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()

    def after(self, data: bytes) -> "Checksum":
        longer = Checksum()
        longer._hash = self._hash.copy()
        longer._hash.update(data)
        return longer

    @property
    def digest(self) -> bytes:
        return self._hash.digest()[:_DIGEST_BYTES]


class FileSender:
    """Makes packets of at most ``capacity`` bytes, and adds a share of ``repair`` symbols.

    Attributes:
        length: The bytes that have been read.
    """

    def __init__(self, capacity: int, repair: float) -> None:
        self.symbol_size, self.length = _aligned(capacity - _HEADER_BYTES), 0
        self.repair = check_number("repair", repair, 0, MOST_REPAIR)

    def check_length(self, length: int) -> None:
        if length > (most := MOST_BLOCKS * BLOCK_SYMBOLS * self.symbol_size):
            raise ValueError(f"a file may have {most:,} bytes in this mode; split it, or raise --qam-order")

    def packets(self, file: IO[bytes]) -> Iterator[bytes]:
        size, checksum, tag = BLOCK_SYMBOLS * self.symbol_size, Checksum(), 0
        following = file.read(size)
        for block in range(MOST_BLOCKS):
            data, following = following, file.read(size) if len(following) == size else b""
            self.length += len(data)
            self.check_length(self.length + len(following))
            checksum = checksum.after(data)
            descriptor = Descriptor(len(data), self.symbol_size, not following, checksum.digest)
            tag = tag if block else int.from_bytes(hashlib.sha256(bytes(descriptor)).digest()) % 2**12
            described = bytes(FilePacket(tag, block, DESCRIPTOR, bytes(descriptor)))
            yield from [described] * _END_COPIES
            for number, symbol in enumerate(self._symbols(data, descriptor)):
                if number % _DESCRIPTOR_INTERVAL == 0:
                    yield described
                yield bytes(FilePacket(tag, block, number, symbol))
            yield from [described] * _END_COPIES
            if descriptor.is_last:
                return

    def _symbols(self, data: bytes, descriptor: Descriptor) -> list[bytes]:
        import raptorq

        if not data:
            return []
        count = math.ceil(self.repair * descriptor.num_symbols) + _SPARE_SYMBOLS * (self.repair > 0)
        packets = raptorq.Encoder.with_defaults(data, self.symbol_size).get_encoded_packets(count)
        return [packet[_PAYLOAD_ID_BYTES:] for packet in packets]


def recovered(descriptor: Descriptor, symbols: dict[int, bytes]) -> bytes | None:
    """The block's bytes, if these numbered symbols suffice. Nearly always any ``num_symbols`` do."""
    import raptorq

    own = range(descriptor.num_symbols)
    if all(number in symbols for number in own):
        return b"".join(symbols[number] for number in own)[: descriptor.length]
    if len(symbols) < len(own):
        return None
    decoder = raptorq.Decoder.with_defaults(descriptor.length, descriptor.symbol_size)
    tries = (decoder.decode(number.to_bytes(_PAYLOAD_ID_BYTES) + data) for number, data in symbols.items())
    return next(filter(None, tries), None)


def _aligned(size: int) -> int:
    return size if size < _ALIGNED_SYMBOL else size - size % _ALIGNMENT
