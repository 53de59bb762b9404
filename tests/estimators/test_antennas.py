"""Antennas on one oscillator: the link, the bound and the estimators."""

import math
from dataclasses import replace
from functools import partial

import pytest
import torch
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.support import decibels, frames, noise, seeded, wiener_covariance, with_and_without


def antennas(count, **fields):
    return uj.Link(num_antennas=count, **fields)


def bound(sent, variance=1e-3):
    count = sent.received.shape[1]
    return uj.cramer_rao_bound(
        sent.channel, sent.reference, sent.noise_variance, variance, num_antennas=count
    )


def test_the_link_shares_all_but_the_gains_and_the_noise():
    sent = frames(400, 10, link=antennas(3), data=True)
    channel = sent.channel
    assert (sent.received.shape, sent.bits.shape) == ((400, 3, 64), (400, 118))
    for shared in (channel.phase, channel.delays, channel.dopplers):
        assert torch.equal(shared, shared[:, :1].expand_as(shared))
    for own, variance in ((channel.gains, 1 / 3), (sent.received - channel.apply(sent.reference), 0.1)):
        rows = own.transpose(0, 1).flatten(1)
        assert_close(rows @ rows.mH / rows.shape[1] / variance, torch.eye(3).cfloat(), atol=0.1, rtol=0)


def test_the_bound_is_that_of_the_dense_fisher_information():
    frame, variance, noises = (
        uj.Frame(16, pilot_indices=(0, 5), prefix_length=2),
        1e-3,
        torch.tensor([1, 0.1]),
    )
    link = antennas(2, frame=frame, channel=uj.JakesChannel(2, 2, 1))
    sent = frames(1, link=link, seed=3, dtype=torch.complex128)
    truth = sent.channel

    def channel(values):
        gains, dopplers, phase = values.split((8, 2, 16))
        gains = torch.view_as_complex(gains.view(1, 2, 2, 2))
        return replace(truth, gains=gains, dopplers=dopplers.expand(1, 2, 2), phase=phase.expand(1, 2, 16))

    def slopes(function):
        values = torch.cat(
            (torch.view_as_real(truth.gains).flatten(), truth.dopplers[0, 0], truth.phase[0, 0])
        )
        found = torch.autograd.functional.jacobian(lambda x: torch.view_as_real(function(channel(x))), values)
        return found.reshape(2, -1, 26)

    heard, taps = slopes(lambda c: c.apply(sent.reference)), slopes(lambda c: c.taps())
    prior = torch.block_diag(4 * torch.eye(8), 2 * torch.eye(2), (variance * wiener_covariance(16)).inverse())
    covariance = (prior + (heard.mT @ heard * 2 / noises.view(2, 1, 1)).sum(0)).inverse()
    found = uj.cramer_rao_bound(truth, sent.reference, noises, variance, max_doppler=1, num_antennas=2)
    assert_close(found[0], (taps @ covariance * taps).sum((1, 2)), rtol=1e-3, atol=0)


@pytest.mark.parametrize("snr_db", [0, 10, 20, 30])
def test_four_antennas_reach_their_bound_and_beat_each_alone(snr_db):
    sent = frames(60, snr_db, link=antennas(4), seed=snr_db)
    estimate = uj.FastJPNCE(num_antennas=4)(sent.received, sent.reference)
    error = uj.squared_error(estimate, sent.channel).sum()
    assert abs(decibels(error / bound(sent).sum())) < 1
    assert abs(decibels(error / estimate.expected_error.sum())) < 1
    assert (
        decibels(uj.squared_error(uj.FastJPNCE()(sent.received, sent.reference), sent.channel).sum() / error)
        > 2
    )
    assert torch.equal(estimate.dopplers, estimate.dopplers[:, :1].expand(-1, 4, -1))


def test_antennas_on_other_oscillators_are_flagged():
    sent, estimator = frames(20, link=antennas(2)), uj.FastJPNCE(num_antennas=2)
    apart = sent.received * torch.exp(1j * uj.wiener_phase(40, 64, 1e-3, seeded(1))).view(20, 2, 64).cfloat()
    flagged = (estimator(x, sent.reference).structured_residual.any(1).sum() for x in (sent.received, apart))
    assert next(flagged) <= 1 < 12 <= next(flagged)


def test_noise_on_eight_antennas_shows_no_path():
    estimate = uj.FastJPNCE(num_antennas=8)(
        noise(150, 8, 64, dtype=torch.complex64), uj.Frame().pilot_signal()
    )
    assert (estimate.num_paths[:, 0] > 0).sum() <= 3


def test_a_diffuse_prior_is_shared_too():
    link = antennas(4, channel=uj.SionnaChannel(speed=300))
    sent = frames(6, link=link)
    together, alone = (
        uj.FastJPNCE(**{**link.estimator_settings(), "num_antennas": count})(sent.received, sent.reference)
        for count in (4, 1)
    )
    error = uj.squared_error(together, sent.channel).sum()
    assert uj.nmse_db(together, sent.channel) < uj.nmse_db(alone, sent.channel) - 1
    assert abs(decibels(error / together.expected_error.sum())) < 2


def test_antennas_with_other_gains_and_noise_are_levelled(monkeypatch):
    sent, gains = frames(24, 30, link=antennas(3)), torch.tensor([1e-3, 1, 30]).view(3, 1)
    extra = torch.tensor([0, 0, 0.1]).view(3, 1)
    received = gains * (sent.received + extra.sqrt() * noise(24, 3, 64, dtype=torch.complex64))
    sent = replace(sent, noise_variance=sent.noise_variance + extra.T)

    def measure():
        estimate = uj.FastJPNCE(num_antennas=3)(received, sent.reference)
        errors = uj.squared_error(replace(estimate, gains=estimate.gains / gains), sent.channel)
        levels = (estimate.noise_variance / gains.T**2 / sent.noise_variance).mean(0)
        return float((errors.sum(0) / bound(sent).sum(0)).max()), levels

    (loss, levels), (without, _) = with_and_without(
        monkeypatch, {"estimators.noise_normalisation._MOST_REFITS": 0}, measure
    )
    assert decibels(loss) < 1.5 < decibels(without) - 5
    assert_close(levels, torch.ones(3), atol=0.3, rtol=0)


@pytest.mark.parametrize(("value", "status"), [(0, uj.Status.NO_SIGNAL), (math.nan, uj.Status.INVALID_INPUT)])
def test_a_dead_antenna_is_named_and_spares_the_others(value, status):
    sent = frames(20, link=antennas(3))
    received = sent.received.clone()
    received[:, 1], received[0] = value, value
    estimate = uj.FastJPNCE(num_antennas=3)(received, sent.reference)
    assert (estimate.status[0] == status).all()
    assert (estimate.status[1:] == torch.tensor([0, status, 0])).all()
    assert not estimate.gains[:, 1].any()
    pair = uj.FastJPNCE(num_antennas=2)(sent.received[:, ::2], sent.reference)
    truth = sent.channel.taps()[1:, ::2]
    errors = [(taps - truth).abs().square().sum() for taps in (estimate.taps()[1:, ::2], pair.taps()[1:])]
    assert decibels(errors[0] / errors[1]) < 0.5


@pytest.mark.parametrize("batch", [(), (0,), (2,), (1, 3)])
@pytest.mark.parametrize("kind", [uj.FastJPNCE, uj.NewtonOMP])
def test_shapes_and_references(kind, batch):
    sent = frames(math.prod(batch), 30, link=antennas(2), data=True)
    received, reference = sent.received.view(*batch, 2, 64), sent.reference.view(*batch, 1, 64)
    estimator = kind(64, 12, 3, 1e-3, num_antennas=2)
    estimate = estimator(received, reference)
    assert estimate.matrix().shape == (*batch, 2, 64, 64)
    assert (estimate.apply(reference) - received).abs().square().sum() <= 0.01 * received.abs().square().sum()
    for other in (reference.squeeze(-2), reference.expand_as(received)):
        assert_close(estimator(received, other).gains, estimate.gains)


@pytest.mark.parametrize(
    "build",
    [
        uj.UnfoldedJPNCE.pretrained,
        *(partial(kind, max_iterations=2) for kind in (uj.JPNCESBL, uj.OffGridSBL)),
    ],
)
def test_the_other_estimators_take_each_antenna_alone(build):
    sent = frames(2, link=antennas(2), data=True)
    found = build(phase_noise_variance=1e-3, num_antennas=2)(sent.received, sent.reference[:, 0])
    assert_close(found.gains, build(phase_noise_variance=1e-3)(sent.received, sent.reference).gains)


def test_nothing_is_read_back_or_left_on_the_cpu():
    received = torch.zeros(2, 3, 64, dtype=torch.complex64, device="meta")
    estimator = uj.FastJPNCE(num_antennas=3, tolerance=0, max_iterations=1, check_reference=False)
    assert estimator(received, received[0, 0]).gains.is_meta


def test_wrong_antennas_are_named():
    sent = frames(3, link=antennas(2))
    for call, message in (
        (lambda: uj.FastJPNCE(num_antennas=9), "num_antennas must be at most 8"),
        (lambda: antennas(0), "num_antennas must be at least 1"),
        (lambda: uj.FastJPNCE(num_antennas=4)(sent.received, sent.reference), r"shape \(\.\.\., 4, 64\)"),
        (lambda: uj.FastJPNCE(num_antennas=2)(sent.received, sent.received), "hear one signal"),
        (
            lambda: bound(replace(sent, channel=uj.JakesChannel().sample_antennas(3, 4, 64, seeded(0)))),
            "batch shape",
        ),
        (
            lambda: bound(replace(sent, channel=replace(sent.channel, dopplers=noise(3, 2, 3).real))),
            "same delays",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            call()
