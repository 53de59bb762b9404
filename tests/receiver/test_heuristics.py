"""Each heuristic of the receivers, on a case that gets worse without it."""

import pytest
import torch

import unfolded_jpnce as uj
from tests.support import error_rate, frames, subset, with_and_without

FRAME = uj.Frame()
# Frames, SNR, σ² and QAM order.
CLEAN, NOISY_PHASE, DENSE = (3000, 22, 1e-3, 4), (800, 20, 1e-2, 4), (200, 30, 1e-3, 16)


@pytest.mark.parametrize(
    ("constant", "off", "case", "rows"),
    [
        ("joint._THRESHOLD_RELIEF", 0, CLEAN, [1477, 2775]),
        ("joint._SEARCH_ROUNDS", (), CLEAN, [167, 590, 1008, 2293, 2575]),
        ("joint._RETRY_NOISE", 0, CLEAN, [1863]),
        ("joint._SIDE_PATH_OFFSETS", (), CLEAN, [896, 1863]),
        ("joint._FIRST_NOISE_SHARE", 1, NOISY_PHASE, [102, 144, 218, 472]),
        ("joint._VARIANCE_COST", 0, NOISY_PHASE, [104, 532]),
        ("joint_step._NOISE_MEMORY", 1e-3, DENSE, [13, 138, 186, 190]),
    ],
)
def test_frames_that_would_lock_onto_wrong_symbols(monkeypatch, constant, off, case, rows):
    count, snr_db, variance, order = case
    link = uj.Link(uj.Frame(qam_order=order))
    sent = subset(frames(count, snr_db, variance, link=link, data=True, dtype=torch.complex128), rows)
    receiver = uj.JointReceiver(link.frame, 12, 3, variance)
    usual, without = with_and_without(
        monkeypatch, {f"receiver.{constant}": off}, lambda: error_rate(receiver(sent.received), sent)
    )
    assert usual < without / 2


@pytest.mark.parametrize(
    ("constant", "off", "snr_db", "receiver"),
    [
        ("joint._LEAST_PHASE_NOISE", 0, 15, uj.JointReceiver(FRAME)),
        ("chain._NOISE_SHARE", 1, 25, uj.SequentialReceiver(FRAME, uj.FastJPNCE(64, 12, 3, 1e-3))),
        ("chain._LEAST_PATH_SNR", 0, 25, uj.SequentialReceiver(FRAME, uj.UnfoldedJPNCE.pretrained())),
    ],
    ids=["least phase noise", "noise share", "clear paths"],
)
def test_error_rates_that_would_grow(monkeypatch, constant, off, snr_db, receiver):
    sent = frames(100, snr_db, data=True)
    usual, without = with_and_without(
        monkeypatch, {f"receiver.{constant}": off}, lambda: error_rate(receiver(sent.received), sent)
    )
    assert without > 1.15 * usual


def test_llrs_that_would_be_too_sure(monkeypatch):
    sent = frames(100, 12, data=True)

    def errors_over_predicted():
        result = uj.JointReceiver(FRAME, 12, 3, 1e-3)(sent.received)
        return error_rate(result, sent) / float((-result.llr.abs()).sigmoid().mean())

    changes = {"receiver.joint_step._NOISE_INFLATION": 1}
    usual, without = with_and_without(monkeypatch, changes, errors_over_predicted)
    assert 0.7 < usual < 1.3 < without


def test_equalised_symbols_that_would_scatter(monkeypatch):
    sent = frames(40, 30, data=True)

    def error_power():
        found = uj.JointReceiver(FRAME, 12, 3, 1e-3)(sent.received).equalized
        return (found - uj.map_bits(sent.bits, 4)).abs().square().median()

    usual, without = with_and_without(monkeypatch, {"receiver.joint._FEWEST_ROUNDS": 1}, error_power)
    assert without > 1.1 * usual


def test_dense_constellations_need_damping(monkeypatch):
    link = uj.Link(uj.Frame(qam_order=16))
    sent, receiver = frames(100, 25, link=link, data=True), uj.JointReceiver(link.frame, 12, 3, 1e-3)
    usual, without = with_and_without(
        monkeypatch, {"receiver.beliefs._DAMPING": 1}, lambda: error_rate(receiver(sent.received), sent)
    )
    assert without > 1.05 * usual
