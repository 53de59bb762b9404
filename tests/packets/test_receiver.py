"""Packets through simulated radios."""

import multiprocessing
import os
import random
import signal
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import torch

import unfolded_jpnce as uj
from tests.radio.radios import SILENCE, Radios
from tests.support import noise
from unfolded_jpnce.packets import processes
from unfolded_jpnce.packets.framing import Framer
from unfolded_jpnce.packets.modes import MODES, Mode

PERIOD = 2 * 272
EVERYTHING = Radios(
    snr_db=20, doppler=0.5, clock_ppm=-20, offset=-2.7, phase_variance=1e-4, dc=0.1, saturation=2.5
)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def recorded(radios, count, mode=MODES[2], seed=0):
    """The samples, and packets of a frame each."""
    rng = random.Random(seed)
    packets = [rng.randbytes(mode.frame_bytes - 4) for _ in range(count)]
    frames = np.frombuffer(b"".join(Framer(mode.frame_bytes).burst(packets)), np.uint8)
    bits = mode.code.encode(torch.from_numpy(np.unpackbits(frames)).view(-1, mode.code.k))
    return radios.record(mode.frame, len(bits), seed, bits)[0], packets


def received(samples, oversampling=2, **options):
    receiver = uj.PacketReceiver(oversampling, **options)
    return list(receiver.receive(samples)), receiver


@pytest.mark.parametrize(
    ("radios", "mode"),
    [
        (EVERYTHING, MODES[2]),
        (Radios(snr_db=8, offset=8.5), MODES[2]),
        slow(Radios(1, snr_db=15, clock_ppm=30), MODES[2]),
        slow(Radios(2.5, snr_db=15, clock_ppm=140), MODES[2]),
        slow(Radios(snr_db=20, tones=((37.3, 0.18),), image=0.05), Mode.of(16, 3 / 4)),
        slow(Radios(snr_db=30, dc=0.3), Mode.of(64, 2 / 3)),
    ],
)
def test_packets_come_through(radios, mode):
    samples, packets = recorded(radios, 120, mode)
    found, receiver = received(samples, radios.oversampling)
    assert (found, receiver.mode, receiver.summary.found) == (packets, mode, 122)
    assert receiver.summary.frequency_offset == pytest.approx(radios.offset, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_fading_at_15_db_loses_less_than_the_default_repair_makes_up(seed):
    samples, packets = recorded(replace(EVERYTHING, snr_db=15), 120, seed=seed)
    found = received(samples)[0]
    assert found == [packet for packet in packets if packet in found]
    assert len(found) > len(packets) / 1.1


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES, ids=str)
def test_every_mode_needs_only_the_oversampling(mode):
    samples = uj.PacketTransmitter(3, mode.qam_order, float(mode.code_rate)).send([b"", bytes(500)])
    assert received(samples, 3)[0] == [b"", bytes(500)]


def test_256_qam_converges_under_pilots_that_have_no_guard():
    rng = random.Random(0)
    packets = [rng.randbytes(100) for _ in range(150)]
    assert received(uj.PacketTransmitter(2, 256, 5 / 6).send(packets))[0] == packets


@pytest.mark.parametrize("snr_db", [10, slow(25)])
def test_the_snr_is_the_true_one_however_soon_a_frame_decodes(snr_db):
    samples, mode = recorded(Radios(snr_db=snr_db, paths=((0.3, 1),)), 12)[0], MODES[2]
    plain = uj.RadioReceiver(mode.frame, oversampling=2, receiver="unfolded", code=mode.code)
    (burst,) = plain.decode(samples)
    power_over_noise = burst.received.abs().square().mean() / burst.result.channel.noise_variance.mean()
    assert 10 * np.log10(float(power_over_noise) - 1) == pytest.approx(snr_db, abs=0.5)
    for receiver in (received(samples)[1], plain):
        assert receiver.summary.snr_db == pytest.approx(snr_db, abs=0.5)


def test_a_packet_comes_within_twelve_frames_of_its_end():
    samples, packets = recorded(Radios(snr_db=15), 24)
    blocks, lateness = iter(enumerate(np.array_split(samples, range(100, len(samples), 100)), 1)), []
    taken = [0]

    def arriving():
        for taken[0], block in blocks:
            yield block

    for packet in uj.PacketReceiver(2).receive(arriving()):
        lateness.append((100 * taken[0] - 2 * SILENCE) / PERIOD - packets.index(packet) - 2)
    assert len(lateness) == 24
    assert 0 < max(lateness) <= 12


@pytest.mark.slow
def test_a_burst_in_another_mode_may_keep_the_timing():
    first, second = (
        np.concatenate(list(uj.PacketTransmitter(1, order).send([bytes([order])] * order)))
        for order in (4, 16)
    )
    assert received(np.concatenate([first, second]), 1)[0] == [b"\4"] * 4 + [b"\x10"] * 16


def test_bursts_of_other_modes_are_found_after_a_long_silence():
    bursts = [np.concatenate(list(uj.PacketTransmitter(2, order).send(bytes([order])))) for order in (4, 16)]
    samples = np.concatenate([np.pad(burst, (150 * PERIOD + 77, 0)) for burst in bursts])
    found, receiver = received(samples + 0.05 * noise(len(samples)).numpy())
    assert (found, receiver.summary.bursts) == ([b"\4", b"\x10"], 2)


@pytest.mark.parametrize(
    "fault",
    [
        {"drops": ((150.5, 1363),)},
        *map(slow, [{"drops": ((150.5, n),)} for n in (5, 21, 530)]),
        slow({"steps": ((150.5, 3),)}),
    ],
)
def test_a_break_in_a_run_that_is_followed_costs_only_its_own_frames(fault):
    samples, packets = recorded(Radios(snr_db=15, paths=((0.3, 1),), clock_ppm=30, **fault), 220)
    found = received(samples)[0]
    assert found == [packet for packet in packets if packet in found]
    assert set(packets) - set(found) <= set(packets[149:153])


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [-5, 0, 2, 3])
def test_no_snr_gives_a_wrong_packet(snr_db):
    samples, packets = recorded(Radios(snr_db=snr_db), 300)
    found, receiver = received(samples)
    assert set(found) < set(packets)
    assert len(found) <= receiver.summary.found - receiver.summary.unreliable


@pytest.mark.slow
def test_the_pilots_own_lines_are_not_notched_out():
    mode = Mode.of(256, 2 / 3)
    for seed in range(12):
        samples, packets = recorded(replace(Radios(), snr_db=32), 100, mode, seed)
        assert len(received(samples)[0]) > 80


def test_two_antennas_an_offset_centre_and_samples_that_are_not_finite():
    samples, packets = recorded(Radios(snr_db=15, offset=60), 20)
    both = np.stack([samples, 1j * samples])
    both[0, 5000] = both[:, 2 * SILENCE + 10 * PERIOD + 200] = np.nan
    assert received(both, num_antennas=2, frequency_offset=60)[0] == packets[:9] + packets[10:]


@pytest.mark.parametrize("samples", [[], np.zeros(0, complex), np.zeros(9000, complex), noise(9000)])
def test_nothing_comes_of_nothing(samples):
    assert received(samples)[0] == []
    assert list(uj.PacketTransmitter().send([])) == []


def test_the_waveform_fits_a_radios_range_whatever_the_bytes():
    samples = np.concatenate(list(uj.PacketTransmitter(2).send([bytes(9000)])))
    assert np.std(samples) == pytest.approx(0.25, rel=0.02)
    assert np.mean(np.abs(samples.view(np.float32)) >= 0.9) < 1e-5


@pytest.mark.slow
def test_other_processes_share_the_frames_and_may_die(monkeypatch):
    samples, packets = recorded(Radios(snr_db=15), 900)
    shared, take, is_ready = [], processes._Worker.take, processes._Worker.is_ready
    monkeypatch.setattr(processes._Worker, "take", lambda worker: shared.append(take(worker)) or shared[-1])
    monkeypatch.setattr(
        processes._Worker, "is_ready", lambda w: (not w._is_busy or w._connection.poll(120)) and is_ready(w)
    )

    def blocks():
        for number, block in enumerate(np.array_split(samples, 3)):
            yield block
            for child in multiprocessing.active_children() * (number == 1):
                child.kill()

    with pytest.warns(UserWarning, match="process has ended"):
        assert received(blocks(), processes=2)[0] == packets
    assert sum(len(part.contents) for part in shared if part) > 200
    assert multiprocessing.active_children() == []


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_ctrl_c_spares_a_process_that_is_starting():
    samples, handler = recorded(Radios(snr_db=15), 300)[0], signal.getsignal(signal.SIGINT)
    with closing(uj.PacketReceiver(2, processes=2).batches(samples)) as batches:
        next(batches)
        (child,) = multiprocessing.active_children()
        os.kill(child.pid, signal.SIGINT)
        child.join(5)
        assert child.is_alive()
    assert signal.getsignal(signal.SIGINT) is handler
