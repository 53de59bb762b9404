"""A file from its packets, which may come in any order, twice, or not at all."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import IO

from unfolded_jpnce.packets.file_format import Checksum, FilePacket, recovered
from unfolded_jpnce.packets.store import PacketStore

_LISTED_GAPS = 4


@dataclass
class _File:
    """Its first ``blocks``, of ``length`` bytes, have passed their ``checksum``."""

    tag: int
    packets: int = 0
    blocks: int = 0
    length: int = 0
    checksum: Checksum = field(default_factory=Checksum)
    is_whole: bool = False
    failed_checksums: int = 0


@dataclass
class Shortfall:
    """What came of a file that is not whole.

    Attributes:
        kept: How many of its bytes.
        length: Its length; ``None`` if its last block was not heard of.
        gaps: The first few of the ``num_gaps`` stretches that are missing, each as its start and its end.
        lacking: The fewest further frames that the blocks which were heard of need.
        failed_checksums: How often a block came whole, but wrong.
    """

    kept: int = 0
    length: int | None = None
    gaps: list[tuple[int, int]] = field(default_factory=list)
    num_gaps: int = 0
    lacking: int = 0
    failed_checksums: int = 0

    def add_gap(self, start: int, stop: int) -> None:
        if start < stop:
            self.gaps, self.num_gaps = [*self.gaps, (start, stop)][:_LISTED_GAPS], self.num_gaps + 1


class FileAssembler:
    """It keeps the packets of different files apart, until one is whole.

    Attributes:
        streamed: How many bytes :meth:`stream` has given.
        is_spoilt: Some of those have failed their checksum since.
    """

    def __init__(self, store: PacketStore) -> None:
        self._store, self.streamed, self.is_spoilt = store, 0, False
        self._files: dict[int, _File] = {}
        self._chosen: _File | None = None

    @property
    def is_whole(self) -> bool:
        return self._chosen is not None and self._chosen.is_whole and not self.is_spoilt

    def add(self, packets: Iterable[bytes]) -> None:
        parsed = [packet for packet in map(FilePacket.parse, packets) if packet.data]
        tags = dict.fromkeys(packet.tag for packet in parsed)
        self._files.update({tag: _File(tag) for tag in tags if tag not in self._files})
        for packet in parsed:
            self._files[packet.tag].packets += 1
        self._store.add([packet for packet in parsed if packet.block >= self._files[packet.tag].blocks])
        for file in map(self._files.__getitem__, tags):
            self._verify(file)
            self._chosen = self._chosen or (file if file.is_whole else None)

    def _verify(self, file: _File) -> None:
        """Its next blocks, as far as they can be recovered."""
        descriptors = self._store.descriptors(file.tag, file.blocks)
        while not file.is_whole and (descriptor := descriptors.get(file.blocks)):
            key = file.tag, file.blocks
            if self._store.count(key) < descriptor.num_symbols:
                return
            if (
                data := recovered(descriptor, dict(self._store.symbols(key, descriptor.symbol_size)))
            ) is None:
                return
            checksum = file.checksum.after(data)
            if checksum.digest != descriptor.digest or descriptor.start(file.blocks) != file.length:
                # A loop can then bring it afresh.
                self._store.settle(key, None)
                file.failed_checksums += 1
                self.is_spoilt |= file is self._chosen and self.streamed > file.length
                return
            self._store.settle(key, data)
            file.blocks, file.length = file.blocks + 1, file.length + len(data)
            file.checksum, file.is_whole = checksum, descriptor.is_last

    def stream(self) -> Iterator[bytes]:
        """The bytes that go on from the last call's without a gap, ahead of their block's checksum.

        The first file that has any is then kept to.
        """
        for file in [self._chosen] if self._chosen else self._files.values():
            for start, data in self._contents(file, self.streamed):
                if start > self.streamed or self.is_spoilt:
                    break
                self._chosen, new = file, data[self.streamed - start :]
                self.streamed += len(new)
                yield new
            if self._chosen:
                return

    def shortfall(self) -> Shortfall | None:
        """Of the file of which most has come, which is then kept to; ``None`` if no block was heard of."""
        heard = [f for f in self._files.values() if f.failed_checksums or self._store.descriptors(f.tag)]
        self._chosen = file = self._chosen or max(heard, key=lambda file: file.packets, default=None)
        if file is None:
            return None
        shortfall, end, known_end = Shortfall(failed_checksums=file.failed_checksums), 0, 0
        for block, descriptor in self._store.descriptors(file.tag, file.blocks).items():
            symbols = dict(self._store.symbols((file.tag, block), descriptor.symbol_size))
            if (data := recovered(descriptor, symbols)) is not None:
                self._store.settle((file.tag, block), data)
            shortfall.lacking += (data is None) * max(1, descriptor.num_symbols - len(symbols))
            known_end = descriptor.start(block) + descriptor.length
            shortfall.length = known_end if descriptor.is_last else None
        for start, data in self._contents(file, 0):
            shortfall.add_gap(end, start)
            end, shortfall.kept = start + len(data), shortfall.kept + len(data)
        shortfall.add_gap(end, known_end)
        return shortfall

    def write_partial(self, output: IO[bytes]) -> None:
        """What :meth:`shortfall` has counted, with each byte in its place."""
        assert self._chosen is not None
        for start, data in self._contents(self._chosen, 0):
            output.seek(start)
            output.write(data)

    def _contents(self, file: _File, position: int) -> Iterator[tuple[int, bytes]]:
        """The stretches that have come and end after ``position``, in order, each with its start."""
        for block, descriptor in self._store.descriptors(file.tag).items():
            start, size, key = descriptor.start(block), descriptor.symbol_size, (file.tag, block)
            if start + descriptor.length <= position or file.is_whole and block >= file.blocks:
                continue
            if (data := self._store.data(key)) is not None:
                yield start, data
                continue
            for number, symbol in self._store.symbols(key, size, (position - start) // size):
                if number < descriptor.num_symbols:
                    yield start + number * size, symbol[: descriptor.length - number * size]
