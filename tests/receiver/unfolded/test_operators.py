"""The FFT operators, the tiles and the demapper, against dense formulas."""

import itertools
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.receiver.unfolded.links import DIFFUSE, link_of, model_of, unfolded_for
from tests.support import frames, noise, seeded
from unfolded_jpnce._core.numerics import power
from unfolded_jpnce.receiver.unfolded.demapper import Demapper
from unfolded_jpnce.receiver.unfolded.layer import Layer, with_residual
from unfolded_jpnce.receiver.unfolded.state import ChannelBelief

FRAMES = {
    "cyclic": uj.Frame(),
    "any chirp": uj.Frame(45, 0.0813, pilot_indices=(0, 7, 18), guard_indices=(1, 44), prefix_length=5),
    "ofdm": uj.Frame(waveform="ofdm"),
    "otfs": uj.Frame(60, waveform="otfs"),
    "ocdm": uj.Frame(51, waveform="ocdm"),
}


def as_channel(model, coefficients, frame):
    taps = model.delays.modes.T.to(coefficients) @ coefficients.mT @ model.over_time[:, : model.length]
    return uj.TapChannel(values=taps, first_lag=-6, phase=0 * taps.real[..., 0, :], c1=frame.chirp_rates[0])


def coefficients_of(model, channel):
    return model.over_time[:, : model.length] @ channel.taps().mT @ (model.delays.modes.T + 0j) / model.length


@pytest.mark.parametrize("name", FRAMES)
def test_the_operators_are_the_channels_matrix_and_its_adjoint(name):
    frame, model = FRAMES[name], model_of(FRAMES[name])
    coefficients, samples = noise(3, 2, *model.prior.shape), noise(3, 2, model.length, seed=1)
    matrix, responses = as_channel(model, coefficients, frame).matrix(), coefficients @ model.over_frequency
    carriers, symbols = (
        frame.carriers(frame.data_indices, samples.dtype, None),
        noise(3, 1, len(frame.data_indices)),
    )
    sent = symbols @ carriers + frame.pilot_signal(samples.dtype)
    found = model.through(responses.unsqueeze(2), model.spectrum(symbols))
    assert_close(found, (matrix @ sent.unsqueeze(-1))[..., 0])
    matched = (carriers.conj() @ matrix.mH @ samples.unsqueeze(-1))[..., 0].sum(1, keepdim=True)
    assert_close(model.matched(responses.unsqueeze(2), model.by_mode(samples)), matched)


@pytest.mark.parametrize("order", [4, 256])
@pytest.mark.parametrize(
    "channel", [DIFFUSE, uj.JakesChannel(1, 9, 2.5), uj.JakesChannel(1, 5, 0, "raised_cosine")], ids=repr
)
def test_the_modes_hold_any_channel_in_the_ranges_to_well_below_the_noise(channel, order):
    frame = uj.Frame(128, qam_order=order)
    model, truth = model_of(frame, channel), channel.sample(50, 128, seeded(0))
    missed = 1 - model.length * power(coefficients_of(model, truth)).sum() / truth.energy().sum()
    assert missed < 0.02 / order


@given(st.integers(50, 700), st.floats(0, 3))
def test_tiles_add_up_to_the_samples_at_any_length(length, doppler):
    tiles = model_of(uj.Frame(length), replace(DIFFUSE, max_doppler=doppler)).tiles
    samples = noise(2, length)
    assert_close(tiles.synthesised(tiles.analysed(samples)), samples)
    assert float(tiles.shares.sum()) == pytest.approx(1)


def test_only_guards_and_subcarrier_pilots_make_bins_quiet():
    guarded, ofdm = (model_of(link_of(**fields).frame) for fields in ({"guard": 30}, {"waveform": "ofdm"}))
    plain = model_of(link_of(guard=0).frame)
    assert plain.quiet is plain.subcarriers is guarded.subcarriers is None
    assert 50 <= len(guarded.quiet.bins) <= 70
    assert torch.equal(ofdm.subcarriers.bins, ofdm.data_bins)
    assert model_of(uj.Frame().as_ofdm()).subcarriers is not None


@pytest.mark.parametrize("antennas", [1, 3])
@torch.no_grad()
def test_on_a_known_channel_the_untrained_symbol_step_is_near_the_exact_lmmse_filter(antennas):
    link, variance, level = link_of(guard=0, num_antennas=antennas), 0.3, 0.1
    sent = frames(8, 10, 0, link=link, data=True, dtype=torch.complex128)
    receiver, model = unfolded_for(link, weights=Layer(0)), model_of(link.frame)
    received, symbols = (
        sent.received.view(8, antennas, 256),
        uj.map_bits(sent.bits, 4, torch.complex128)[:, None],
    )
    state = receiver.first_state(received)
    mean, exact = (
        coefficients_of(model, sent.channel).view_as(state.channel.mean),
        1e-12 + 0 * state.channel.variance,
    )
    site = symbols + variance**0.5 * noise(*symbols.shape)
    state = replace(
        state,
        channel=ChannelBelief.of(model, mean, exact, exact, mean),
        phase=replace(state.phase, derotated=received),
        symbols=replace(state.symbols, site=site, site_variance=variance * state.symbols.site_variance),
        noise_variance=level + 0 * state.noise_variance,
    )
    controls = receiver.layer.control.named(receiver.layer.control(model, state)[0])
    first = model.matched_samples(state.channel.responses, with_residual(model, state, controls)[1].modes)
    found = receiver.layer.symbols(model, state, controls, first).symbols
    matrix = sent.channel.matrix().view(8, -1, 256)
    gains = torch.linalg.eigvalsh(matrix.mH @ matrix)
    least = (1 / (gains / (variance * gains + level)).mean(-1) - variance).mean()
    assert 0.9 * least < power(found.cavity - symbols).mean() < 1.41 * least
    assert 0.8 * least < found.cavity_variance.mean() < 2.2 * least


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize("order", [4, 16, 64, 256])
def test_the_demapper_is_a_sum_over_the_constellation(order):
    width = order.bit_length() - 1
    labels = torch.tensor(list(itertools.product((0.0, 1.0), repeat=width)), dtype=torch.float64)
    points = uj.map_bits(labels, order, torch.complex128)[:, 0]
    observed, variance = noise(2, 1, 11), 0.3 + noise(2, 1, 11, seed=1).real.square()
    prior = 3 * noise(2, 1, 11, width, seed=2).real
    weights = (prior @ labels.T - power(observed.unsqueeze(-1) - points) / variance.unsqueeze(-1)).softmax(-1)
    mean, given = (weights + 0j) @ points, (observed, variance, prior.flatten(2))
    llr = (weights @ labels / (weights @ (1 - labels))).log() - prior
    assert_close(Demapper.of(order).extrinsic(*given), llr.flatten(2))
    assert_close(Demapper.of(order).moments(*given), (mean, weights @ power(points) - power(mean)))
