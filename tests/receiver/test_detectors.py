"""The detectors for a given channel, against public implementations, dense formulas and each other."""

import math
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.receiver.unfolded.links import code_of, coded_frames, uplink_of
from tests.support import error_rate, frames, paths
from unfolded_jpnce.receiver.detectors.turbo import TurboDetector

KINDS = [uj.MessagePassingDetector, uj.MRCDetector, uj.OAMPDetector]
every_kind = pytest.mark.parametrize("kind", KINDS)


def four_paths(length=128, **fields):
    return uj.Link(uj.design_frame(length, 4, 1, **fields), uj.JakesChannel(4, 4, 1))


def detected(detector, sent, **options):
    return detector(sent.received, sent.channel, sent.noise_variance, **options)


def errors(bits, sent):
    return int((bits != sent).sum())


@cache
def public():
    """Our own frames, and the bits that two public programs decided on them."""
    with np.load(Path(__file__).with_name("public_detectors.npz")) as stored:
        return {name: torch.from_numpy(stored[name]) for name in stored}


def test_message_passing_decides_as_the_package_whatshow_phy_mod_otfs_does():
    stored, frame = public(), uj.Frame(64, None, None, [0], 1.0, prefix_length=3, waveform="otfs")
    channel = paths(stored["mp_gains"], range(4), range(4))
    found = uj.MessagePassingDetector(frame, 30)(stored["mp_received"], channel, 10**-0.8)
    ours, theirs = (errors(bits, stored["mp_sent"]) for bits in (found.bits, stored["mp_bits"]))
    print(f"Message passing: {ours} errors against {theirs}, in {found.bits.numel():,} bits")
    assert theirs > 80
    assert torch.equal(found.bits, stored["mp_bits"])


def test_mrc_is_no_worse_than_the_script_of_thaj_and_viterbo():
    stored, padding = public(), [m + 16 * k for k in range(8) for m in (13, 14, 15)]
    frame = uj.Frame(128, None, None, padding[:1], 1e-9, padding[1:], 4, 3, waveform="otfs", doppler_bins=8)
    channel = paths(stored["mrc_gains"], stored["mrc_delays"], stored["mrc_dopplers"], 128)
    found = uj.MRCDetector(frame)(stored["mrc_received"], channel, 10**-1.2)
    ours, theirs = (errors(bits, stored["mrc_sent"]) for bits in (found.bits, stored["mrc_bits"]))
    print(f"MRC: {ours} errors against {theirs}, in {found.bits.numel():,} bits")
    assert theirs / 2 < ours <= theirs


def between_the_bins(frame, sent):
    """The channel from the data to the received bins, and those bins without the pilots."""
    matrix, transform = sent.channel.matrix(), frame.transform
    columns = transform.demodulate(frame.carriers(frame.data_indices, matrix.dtype, None) @ matrix.mT)
    return columns.mT, transform.demodulate(sent.received - matrix @ frame.pilot_signal(matrix.dtype))


def test_the_weighted_sweeps_are_algorithm_1_of_bemani_et_al():
    link = four_paths(64)
    sent = frames(1, 10, link=link, data=True, dtype=torch.complex128)
    channel, left = (part[0] for part in between_the_bins(link.frame, sent))
    energies, estimate = channel.abs().square().sum(0), 0 * channel[0]
    for _ in range(3):
        for k, column in enumerate(channel.T):
            new = (column.conj() @ left + energies[k] * estimate[k]) / (energies[k] + 0.1)
            left = left - column * (new - estimate[k])
            estimate[k] = new
    found = detected(uj.MRCDetector(link.frame, 3, decision_iterations=0), sent)
    assert_close(found.equalized[0], estimate + channel.mH @ left / energies)


@given(
    st.sampled_from(["afdm", "otfs", "ofdm", "ocdm"]),
    st.sampled_from([36, 50, 64]),
    st.integers(1, 2),
    st.integers(0, 99),
)
def test_the_first_oamp_iteration_is_the_lmmse_estimate(waveform, length, antennas, seed):
    frame = uj.Frame(length, 0.031, None, (0, 7), 3.0, (1, 2), prefix_length=3, waveform=waveform)
    link = uj.Link(frame, uj.JakesChannel(3, 3, 1, "sinc", (-2, 5)), num_antennas=antennas)
    sent = frames(1, 10, seed=seed, link=link, data=True, dtype=torch.complex128)
    channel, bins = between_the_bins(frame, sent)
    channel, bins = channel.reshape(-1, length - 4), bins.flatten()
    exact = torch.linalg.solve(channel.mH @ channel + 0.1 * torch.eye(length - 4), channel.mH @ bins)
    found = detected(uj.OAMPDetector(frame, 0, antennas), sent).equalized[0]
    # Removing the bias scales each symbol.
    assert_close(found.sgn() * exact.abs(), exact, atol=0.02, rtol=0)


@pytest.mark.parametrize(
    ("fields", "snr_db"),
    [({}, 11), ({"waveform": "otfs"}, 11), ({"waveform": "ofdm"}, 14), ({"qam_order": 16}, 19)],
    ids=["afdm", "otfs", "ofdm", "16-QAM"],
)
def test_errors_on_four_paths(fields, snr_db):
    link = four_paths(**fields)
    sent = frames(64, snr_db, 0, 3, link, data=True)
    found = {kind: detected(kind(link.frame), sent) for kind in (uj.MMSEDetector, uj.EPDetector, *KINDS)}
    rates = {kind: error_rate(result, sent) for kind, result in found.items()}
    assert rates[uj.EPDetector] * sent.bits.numel() > 40
    assert rates[uj.MessagePassingDetector] < rates[uj.MMSEDetector]
    assert rates[uj.MRCDetector] < rates[uj.MMSEDetector]
    assert rates[uj.OAMPDetector] < 1.5 * rates[uj.EPDetector]
    for kind in KINDS:
        assert 0.5 < found[kind].expected_ber.mean() / rates[kind] < 2, kind


@pytest.mark.slow
@pytest.mark.parametrize("waveform", ["afdm", "otfs", "ofdm", "ocdm"])
def test_the_table_of_errors_on_four_paths(waveform):
    link = uj.Link(uj.design_frame(256, 8, 2, waveform=waveform), uj.JakesChannel(4, 8, 2))
    sent = frames(1000, 13, 0, 5, link, data=True)
    weighted = partial(uj.MRCDetector, decision_iterations=0)
    kinds = (
        uj.MMSEDetector,
        weighted,
        uj.MRCDetector,
        uj.MessagePassingDetector,
        uj.OAMPDetector,
        uj.EPDetector,
    )
    found = [detected(kind(link.frame), sent) for kind in kinds]
    mmse, weighted, mrc, passing, oamp, ep = rates = [error_rate(result, sent) for result in found]
    print(
        waveform,
        *(
            f"{rate:.2e} ({own.expected_ber.mean() / rate:.2f})"
            for rate, own in zip(rates, found, strict=True)
        ),
    )
    assert max(weighted, mrc, passing) < 1.2 * mmse
    assert oamp < 1.5 * ep


@every_kind
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("snr_db", [40, math.inf])
def test_clean_frames_have_no_errors_at_any_scale(kind, dtype, snr_db):
    link = four_paths()
    sent = frames(6, snr_db, link=link, data=True, dtype=dtype)
    channel = replace(sent.channel, gains=1e-12 * sent.channel.gains)
    found = kind(link.frame)(1e-12 * sent.received, channel, 1e-24 * sent.noise_variance)
    assert torch.equal(found.bits, sent.bits)
    assert (found.llr.dtype, found.equalized.dtype) == (dtype.to_real(), dtype)
    assert found.reliable.all()


@every_kind
def test_frames_stand_alone_and_bad_ones_say_so(kind):
    link = four_paths(64)
    detector, sent = kind(link.frame), frames(6, 9, link=link, data=True, dtype=torch.complex128)
    clean, received, gains = detected(detector, sent), sent.received.clone(), sent.channel.gains.clone()
    received[0, 3], received[1], gains[2] = math.nan, 0, math.inf
    found = detector(received, replace(sent.channel, gains=gains), sent.noise_variance)
    assert not found.llr[:3].any()
    assert not found.reliable[:3].any()
    assert_close(found.llr[3:], clean.llr[3:], atol=1e-4, rtol=1e-4)
    none = frames(0, link=link, data=True)
    assert detected(detector, none).bits.shape == none.bits.shape


@every_kind
def test_a_channel_that_is_wrong_is_never_reliable(kind):
    link = four_paths()
    sent, other = (frames(12, 25, seed=seed, link=link, data=True) for seed in (0, 1))
    found = detected(kind(link.frame), replace(sent, channel=other.channel))
    assert error_rate(found, sent) > 0.3
    assert not found.reliable.any()


@every_kind
def test_antennas_and_streams(kind):
    link = uplink_of(2, 3, 128, uj.JakesChannel(3, 3, 1))
    sent = frames(3, 18, link=link, data=True)
    found = detected(kind(link.frame, num_antennas=3), sent)
    assert found.has_streams
    assert torch.equal(found.bits, sent.bits)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_bpsk(kind):
    link = four_paths(qam_order=2)
    sent = frames(48, 5, link=link, data=True)
    rates = [error_rate(detected(own(link.frame), sent), sent) for own in (kind, uj.MMSEDetector)]
    assert 0 < rates[0] < 1.2 * rates[1]


@every_kind
def test_a_prior_on_some_bits_helps_the_others(kind):
    link = four_paths(qam_order=16)
    detector, sent = kind(link.frame), frames(24, 14, link=link, data=True)
    told = torch.arange(link.frame.num_bits) % 16 >= 4
    prior = 20 * (2.0 * sent.bits - 1) * told
    helped = detected(detector, sent, prior_llr=prior)
    assert torch.equal(helped.prior_llr, prior)
    assert torch.equal(helped.bits[:, told], sent.bits[:, told])
    others = detected(uj.EPDetector(link.frame), sent, prior_llr=prior), helped, detected(detector, sent)
    best, with_prior, without = (errors(own.bits[:, ~told], sent.bits[:, ~told]) for own in others)
    assert with_prior < min(1.2 * best, 0.8 * without)


def test_oamp_with_the_code_nears_the_exact_turbo_loop():
    link = four_paths(qam_order=16)
    code = code_of(link.frame, 0.5)
    sent, message = coded_frames(link, code, 48, 9)
    found = detected(uj.OAMPDetector(link.frame, code=code), sent)
    exact = detected(TurboDetector(link.frame, code), sent)
    lost = (found.message != message).any(-1)
    assert 3 < lost.sum() <= 1.2 * (exact.message != message).any(-1).sum() + 1
    assert not (found.reliable & lost).any()
    assert (found.reliable | lost).float().mean() > 0.9


def test_oamp_takes_frames_that_the_others_refuse():
    link = uj.Link(uj.design_frame(8192, 4, 1, guard="full"), uj.JakesChannel(4, 4, 1))
    sent, estimator = (
        frames(1, 25, 0, link=link, data=True),
        uj.ThresholdEstimator(**link.estimator_settings()),
    )
    receiver = uj.SequentialReceiver(link.frame, estimator, uj.OAMPDetector(link.frame))
    assert torch.equal(receiver(sent.received).bits, sent.bits)
    for kind in (uj.EPDetector, *KINDS[:2]):
        with pytest.raises(ValueError, match="over the limit.*OAMPDetector"):
            kind(link.frame)


@pytest.mark.parametrize("kind", [uj.MessagePassingDetector, uj.OAMPDetector])
def test_gradients_match_finite_differences(kind):
    link = four_paths(64)
    detector, sent = kind(link.frame, 2), frames(2, 8, link=link, data=True, dtype=torch.complex128)

    def loss(factor):
        llr = detected(
            detector, replace(sent, channel=replace(sent.channel, gains=factor * sent.channel.gains))
        ).llr
        return torch.nn.functional.binary_cross_entropy_with_logits(llr, sent.bits.double())

    factor = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    loss(factor).backward()
    assert factor.grad == pytest.approx(float(loss(0.8 + 1e-6) - loss(0.8 - 1e-6)) / 2e-6, rel=1e-3)


def test_mrc_says_that_it_has_no_gradients():
    sent = frames(1, data=True)
    with pytest.warns(UserWarning, match="no gradients"):
        detected(uj.MRCDetector(uj.Frame()), replace(sent, received=sent.received.requires_grad_()))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: uj.MessagePassingDetector(uj.Frame(), 0), "iterations must be at least 1"),
        (lambda: uj.MessagePassingDetector(uj.Frame(), damping=0), "damping must be above 0"),
        (lambda: uj.MessagePassingDetector(uj.Frame(), max_edges=0), "max_edges"),
        (lambda: uj.MRCDetector(uj.Frame(), 0), "iterations must be at least 1"),
        (lambda: uj.MRCDetector(uj.Frame(), decision_iterations=10**12), "decision_iterations"),
        (lambda: uj.OAMPDetector(uj.Frame(qam_order=2)), "EPDetector takes BPSK"),
        (lambda: uj.OAMPDetector(uj.Frame(), code=uj.LDPCCode(50, 100)), "no whole number of blocks"),
    ],
)
def test_wrong_settings_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
