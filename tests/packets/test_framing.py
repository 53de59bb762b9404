"""The bytes of frames, and the modes that they announce."""

import hashlib
import zlib

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import unfolded_jpnce as uj
from tests.support import noise, seeded
from unfolded_jpnce.packets.framing import Deframer, Framer, checked_content
from unfolded_jpnce.packets.modes import MODES, Mode, announced_mode


def deframed(frames):
    contents = filter(None, map(checked_content, frames))
    return [packet for packet in map(Deframer().packet, contents) if packet is not None]


def by_the_manual(header, part):
    content, register = header.to_bytes(2) + part, 0xFFFF
    for bit in np.unpackbits(np.frombuffer(content, np.uint8)).tolist():
        register = (register << 1 & 0xFFFF) ^ 0x1021 * (register >> 15 ^ bit)
    sequence = hashlib.shake_128(register.to_bytes(2)).digest(len(content))
    return register.to_bytes(2) + bytes(a ^ b for a, b in zip(content, sequence, strict=True))


def test_frames_are_as_the_manual_writes_them():
    long = b"0123456789" + zlib.crc32(b"0123456789").to_bytes(4)
    parts = [(0x4800, b"\6" * 6), (0x7801, b"ab\4\4\4\4"), (0x6002, long[:6]), (0x4003, long[6:12])]
    parts += [(0x5804, long[12:] + b"\4" * 4), *((0x4800 + number, b"\6" * 6) for number in (5, 6, 7))]
    assert list(Framer(10).burst([b"ab", b"0123456789"])) == [by_the_manual(*part) for part in parts]


@given(
    st.lists(st.binary(max_size=90), max_size=5), st.sampled_from([15, 30, 216]), st.sets(st.integers(0, 30))
)
def test_packets_come_back_whole_or_not_at_all(packets, size, lost):
    frames = list(Framer(size).burst(packets))
    assert {len(frame) for frame in frames} <= {size}
    assert deframed(frames) == packets
    left = iter(packets)
    assert all(packet in left for packet in deframed(f for n, f in enumerate(frames) if n not in lost))


def test_halves_of_two_packets_make_none():
    first, second = (list(Framer(30).burst([bytes([value]) * 40])) for value in (1, 2))
    assert deframed(first[:2] + second[2:]) == []


def test_any_wrong_bit_fails_the_crc_and_so_does_the_zero_codeword():
    frame = int.from_bytes(next(Framer(30).burst([b""])))
    assert not any(checked_content((frame ^ 1 << bit).to_bytes(30)) for bit in range(240))
    assert not any(checked_content(bytes(mode.frame_bytes)) for mode in MODES)


def test_frames_of_the_same_zeros_are_unlike_each_other():
    frames = b"".join(Framer(30).burst([bytes(26)] * 200))
    signs = 1 - 2.0 * np.unpackbits(np.frombuffer(frames, np.uint8)).reshape(-1, 240)
    assert np.abs(np.triu(signs @ signs.T, 1)).max() < 5 * 240**0.5
    assert np.abs(signs.sum(1)).max() < 5 * 240**0.5


def test_a_later_version_is_named():
    with pytest.warns(UserWarning, match="version 2.*upgrade"):
        assert deframed([by_the_manual(0xB000, b"new")]) == []


def test_a_packet_that_never_ends_takes_no_more_memory_than_the_longest():
    deframer = Deframer()
    for number in range(400):
        deframer.packet((0x4000 | 0x2000 * (number == 0) | number).to_bytes(2) + bytes(212))
    assert deframer._started is None
    assert deframed(Framer(216).burst([bytes(65535)])) == [bytes(65535)]


def test_the_modes_never_change():
    # A recording made today must decode with every later release.
    frame = Mode.of(16, 0.67).frame
    assert frame.pilot_indices == (*uj.radio_frame().pilot_indices, 73, 81, 114, 117, 156, 181, 184, 216)
    assert np.allclose(frame.pilot_values[:8], uj.radio_frame().pilot_values)
    assert np.allclose(frame.pilot_values[8:], 0.5**0.5 * 1j * np.array([1, -1, -1, 1, 1, 1, 1, -1]))
    assert (frame.pilot_share, frame.num_bits) == (pytest.approx(0.3), 960)
    assert [mode.frame_bytes for mode in MODES[:8]] == [15, 20, 30, 40, 45, 48, 50, 54]


def test_one_frame_announces_any_mode_through_paths_and_noise():
    ramp = torch.arange(256) / 256
    for seed, mode in enumerate(MODES):
        sent = mode.frame.modulate(torch.randint(2, (mode.frame.num_bits,), generator=seeded(seed)))
        paths = zip(noise(3, seed=seed), (5, 6, 9), (0.8, -0.3, 0.1), strict=True)
        heard = sum(
            gain * sent.roll(lag) * (2j * torch.pi * shift * ramp).exp() for gain, lag, shift in paths
        )
        heard = heard + 0.5 * heard.std() * noise(256, seed=99 + seed)
        assert announced_mode(heard.numpy()[None, None]) == mode


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: uj.PacketTransmitter(qam_order=2), "qam_order"),
        (lambda: uj.PacketTransmitter(code_rate=0.6), "1/2, 2/3"),
        (lambda: uj.PacketTransmitter(code_rate=float("nan")), "code_rate"),
        (lambda: list(uj.PacketTransmitter().send(bytes(65536))), "65,535"),
        (lambda: list(uj.PacketTransmitter().send("text")), "must be bytes, got str"),
        (lambda: uj.PacketReceiver(processes=0), "processes"),
        (lambda: uj.PacketReceiver(1.1), "oversampling"),
        (lambda: list(uj.PacketReceiver().receive(np.zeros(9))), "complex"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
