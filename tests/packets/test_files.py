"""Files as packets, with no radio between."""

import hashlib
import io
import random
from contextlib import closing, contextmanager
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from unfolded_jpnce.packets import file_format
from unfolded_jpnce.packets.file_assembly import FileAssembler
from unfolded_jpnce.packets.file_format import DESCRIPTOR, Descriptor, FilePacket, FileSender
from unfolded_jpnce.packets.store import PacketStore


def packets_of(data, repair=0.25, capacity=26):
    return list(FileSender(capacity, repair).packets(io.BytesIO(data)))


@contextmanager
def assembling():
    """With blocks of 100 symbols."""
    with mock.patch.object(file_format, "BLOCK_SYMBOLS", 100), closing(PacketStore()) as store:
        yield FileAssembler(store)


@pytest.fixture
def assembler():
    with assembling() as found:
        yield found


def without(packets, block, numbers):
    parsed = map(FilePacket.parse, packets)
    return [bytes(packet) for packet in parsed if packet.block != block or packet.number not in numbers]


def test_packets_are_as_the_manual_writes_them():
    descriptor = b"\x80\0\3\x15" + hashlib.sha256(b"abc").digest()[:16]
    tag = (int.from_bytes(hashlib.sha256(descriptor).digest()[-2:]) % 4096 << 12).to_bytes(3)
    described = tag + b"\xff\xff" + descriptor
    assert packets_of(b"abc", 0) == [*[described] * 5, tag + b"\0\0abc" + bytes(18), *[described] * 4]


@given(
    length=st.sampled_from([0, 1, 21, 2099, 2100, 2101, 4200, 9000]),
    capacity=st.sampled_from([11, 26, 76, 212]),
    seed=st.integers(0, 999),
)
def test_a_loop_can_be_joined_anywhere_and_lose_some(length, capacity, seed):
    rng = random.Random(seed)
    with assembling() as assembler:
        packets, streamed = packets_of(data := rng.randbytes(length), capacity=capacity), b""
        start = rng.randrange(len(packets))
        heard = [packet for packet in packets[start:] + packets[:start] if rng.random() > 0.08]
        for first in range(0, len(heard), 37):
            assembler.add(heard[first : first + 37])
            streamed += b"".join(assembler.stream())
        assert (assembler.is_whole, streamed) == (True, data)


@given(st.integers(0, 999), st.sampled_from([0, 0.002, 0.05]))
def test_no_damage_makes_a_whole_file_of_other_bytes(seed, rate):
    rng = random.Random(seed)
    with assembling() as assembler:
        packets, streamed = packets_of(data := rng.randbytes(3000)), b""
        for packet in packets * 2:
            assembler.add([bytes(rng.randrange(256) if rng.random() < rate else byte for byte in packet)])
            streamed += b"".join(assembler.stream()) if seed % 2 else b""
        streamed += b"".join(assembler.stream())
        assert streamed == data if assembler.is_whole else rate > 0


def test_bytes_stream_ahead_of_their_block_and_a_wrong_one_spoils_it(assembler):
    packets = packets_of(bytes(1000))
    packets[6] = packets[6][:-1] + b"!"
    assembler.add(packets[:8])
    assert len(b"".join(assembler.stream())) == 63
    assembler.add(packets[8:])
    assembler.add(packets_of(bytes(1000)))
    assert (assembler.is_spoilt, assembler.is_whole, list(assembler.stream())) == (True, False, [])


def test_a_loop_replaces_a_block_that_fails_its_checksum(assembler):
    packets = packets_of(bytes(1000))
    assembler.add([*packets[:6], packets[6][:-1] + b"!", *packets[7:]])
    assert (assembler.is_whole, assembler.shortfall().failed_checksums) == (False, 1)
    assembler.add(packets)
    assert (assembler.is_whole, b"".join(assembler.stream())) == (True, bytes(1000))


def test_two_files_are_kept_apart(assembler):
    assembler.add(packets_of(b"a" * 3000)[:50] + packets_of(b"b" * 3000))
    assert b"".join(assembler.stream()) == b"b" * 3000


def test_what_is_missing_is_named_and_the_rest_kept(assembler):
    data, kept = random.Random(0).randbytes(7000), io.BytesIO()
    packets = without(without(packets_of(data), 0, range(10, 50)), 1, range(20))
    assembler.add(without(packets, 2, range(2**16)))
    shortfall = assembler.shortfall()
    assembler.write_partial(kept)
    assert (shortfall.gaps, shortfall.length, shortfall.lacking) == ([(210, 1050), (4200, 6300)], 7000, 7)
    assert shortfall.kept == 7000 - 840 - 2100
    assert kept.getvalue() == data[:210] + bytes(840) + data[1050:4200] + bytes(2100) + data[6300:]


@pytest.mark.parametrize(
    "descriptor",
    [Descriptor(2**23 - 1, 21, True, bytes(16)), *(Descriptor(9, s, True, bytes(16)) for s in (0, 71))],
)
def test_a_descriptor_that_no_sender_writes_is_ignored(assembler, descriptor):
    assembler.add([bytes(FilePacket(1, 0, DESCRIPTOR, bytes(descriptor))), b"", b"short", bytes(26)])
    assert assembler.shortfall() is None


def test_a_file_past_the_limit_is_refused(monkeypatch, assembler):
    monkeypatch.setattr(file_format, "MOST_BLOCKS", 2)
    assert packets_of(bytes(4200))
    with pytest.raises(ValueError, match="4,200 bytes"):
        packets_of(bytes(4201))
