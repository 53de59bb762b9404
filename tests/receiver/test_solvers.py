"""Both solvers against the textbook posterior of the same Gaussian model, written out in full."""

import itertools
import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.support import noise, seeded, wiener_covariance
from unfolded_jpnce.inference.linearisation import Derivatives
from unfolded_jpnce.inference.unknowns import stacked_rows
from unfolded_jpnce.receiver.beliefs import Gaussian
from unfolded_jpnce.receiver.joint.patches import is_patchy
from unfolded_jpnce.receiver.layout import Layout
from unfolded_jpnce.receiver.propagation.banded_solver import BandedSolver
from unfolded_jpnce.receiver.propagation.dense_solver import (
    DenseSolver,
    negative_log_evidence,
    with_known_symbols,
)
from unfolded_jpnce.receiver.propagation.gaussian_model import GaussianModel, LinearChannel
from unfolded_jpnce.receiver.propagation.tree_search import likeliest_symbols

CASES = {
    "guards": (uj.Frame(96, 5 / 192, None, (0, 40), 3.0, (1, 2, 95)), (-3, 5)),
    "odd length and chirp": (uj.Frame(101, 0.031, None, (7,), 5.0), (0, 4)),
    "wide band": (uj.Frame(90, 3 / 180, None, (0,), 4.0), (-6, 15)),
    "flat": (uj.Frame(70, 3 / 140, None, (0,), 4.0), (0, 0)),
    "otfs": (uj.Frame(96, pilot_indices=(0,), pilot_amplitude=4.0, waveform="otfs", doppler_bins=6), (-2, 4)),
}
OWN, SHARED = 4, 2
pytestmark = pytest.mark.usefixtures("either_route")


def real_noise(*shape, seed):
    return noise(*shape, seed=seed, dtype=torch.float64)


def stacked(values):
    return torch.cat((values.real, values.imag))


def responses(frame, lags, taps):
    """Of the real and the imaginary part of each symbol, as columns; antenna after antenna."""
    size = frame.num_subcarriers
    matrix = uj.TapChannel(
        values=taps, first_lag=lags[0], phase=torch.zeros(size).double(), c1=frame.c1 or 0
    ).matrix()
    seen = matrix.flatten(0, 1) @ frame.transform.modulate(torch.eye(size).cdouble()).T[:, frame.data_indices]
    return torch.cat((seen, 1j * seen), 1) / math.sqrt(frame.mean_energy)


def random_model(frame, lags, phase_noise, antennas):
    size, unknowns = frame.num_subcarriers, 2 * len(frame.data_indices)
    small = [0.1 * noise(1, antennas, size, seed=seed) for seed in (1, 2, 3)]
    channel = LinearChannel(
        taps=0.4 * noise(1, antennas, lags[1] - lags[0] + 1, size, seed=4),
        signal=small[0],
        derivatives=Derivatives(
            0.03 * noise(1, OWN // 2, size, seed=5), 0.03 * noise(1, antennas, SHARED, size, seed=11)
        ),
        offset=real_noise(1, antennas * OWN + SHARED, seed=6),
        prediction=small[1],
    )
    one = torch.ones(1, 1).double()
    sites = Gaussian(real_noise(1, unknowns, seed=7), (0.2 * one).expand(1, unknowns))
    phase = 0.03 * real_noise(1, size, seed=8).cumsum(1) * phase_noise
    variance = 1e-3 * one if phase_noise else None
    return GaussianModel(
        small[2], channel, real_noise(1, unknowns, seed=9), sites, phase, 1e-3 * one, variance
    )


def textbook(frame, lags, model):
    channel, size = model.channel, frame.num_subcarriers
    own, shared = stacked_rows(channel.derivatives.blocks(), channel.taps.shape[1])[0].mT.split(
        (OWN, SHARED), -1
    )
    jacobian = stacked(torch.cat((torch.block_diag(*own), shared.flatten(0, 1)), 1))
    seen = stacked(responses(frame, lags, channel.taps[0]))
    turn = stacked(torch.diag_embed(1j * channel.signal[0]).flatten(0, 1))
    mean, variance = model.sites.mean[0], model.sites.variance[0]
    wiener = wiener_covariance(size) * (
        0 if model.phase_noise_variance is None else model.phase_noise_variance
    )
    target = stacked((model.derotated - channel.prediction).flatten()) + jacobian @ channel.offset[0]
    target = target + turn @ model.phase[0] - seen @ (mean - model.symbols[0])
    half = model.noise_variance[0, 0] / 2
    covariance = (
        jacobian @ jacobian.T
        + seen * variance @ seen.T
        + turn @ wiener @ turn.T
        + half * torch.eye(len(seen)).double()
    )
    inverse = covariance.inverse()
    weights, sharpness = inverse @ target, (seen * (inverse @ seen)).sum(0)
    return {
        "step": jacobian.T @ weights - channel.offset[0],
        "covariance": torch.eye(jacobian.shape[1]) - jacobian.T @ inverse @ jacobian,
        "phase": wiener @ turn.T @ weights,
        "residual": half * weights,
        "cost": (target @ weights + covariance.logdet()) / 2,
        "noise_freedom": half * inverse.trace(),
        "match": seen.T @ weights,
        "sharpness": sharpness,
    }


@pytest.mark.parametrize(("phase_noise", "antennas"), [(True, 1), (False, 1), (True, 3)])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("solver", [DenseSolver, BandedSolver])
def test_solvers_give_the_textbook_posterior(solver, case, phase_noise, antennas):
    frame, lags = CASES[case]
    model = random_model(frame, lags, phase_noise, antennas)
    if solver is DenseSolver:
        variances = model.sites.variance * real_noise(*model.symbols.shape, seed=10).exp()
        model = replace(model, sites=Gaussian(model.sites.mean, variances))
    found, expected = solver(Layout(frame, lags, model.derotated))(model), textbook(frame, lags, model)
    sharpness = 1 / (found.cavity.variance + model.sites.variance)[0]
    exact = {
        "step": found.step[0],
        "covariance": found.root[0] @ found.root[0].T,
        "phase": found.phase[0],
        "residual": stacked(found.residual.flatten()),
        "match": (found.cavity.mean - model.sites.mean)[0] * sharpness,
    }
    assert_close(exact, {name: expected[name] for name in exact}, rtol=1e-6, atol=1e-8)
    assert not found.failed
    if solver is DenseSolver:
        assert_close(sharpness, expected["sharpness"])
    # The banded solver takes its traces from a few random probes.
    tolerance = 1e-6 if solver is DenseSolver else 0.05
    assert float(sharpness.mean()) == pytest.approx(float(expected["sharpness"].mean()), rel=tolerance)
    assert float(found.noise_freedom) == pytest.approx(float(expected["noise_freedom"]), rel=tolerance)


@pytest.mark.parametrize(("phase_noise", "antennas"), [(True, 1), (False, 1), (True, 3)])
def test_the_evidence_of_known_symbols_is_the_textbooks(phase_noise, antennas):
    frame, lags = CASES["guards"]
    model = random_model(frame, lags, phase_noise, antennas)
    known = replace(model, sites=Gaussian(model.symbols, 0 * model.symbols))
    found = negative_log_evidence(model, with_known_symbols(model)[1])
    assert_close(found[0], textbook(frame, lags, known)["cost"])


@pytest.mark.parametrize("case", CASES)
def test_responses_and_matches_follow_the_channel_matrix(case):
    frame, lags = CASES[case]
    model, chosen = random_model(frame, lags, False, 2), torch.tensor([[3, 0, 60]])
    layout, seen = Layout(frame, lags, model.derotated), responses(frame, lags, model.channel.taps[0])
    assert_close(
        layout.responses(model.channel.taps, chosen)[0].transpose(0, 1).flatten(1), seen[:, chosen[0]].T
    )
    assert_close(
        layout.matched(model.channel.taps, model.derotated)[0], (seen.mH @ model.derotated.flatten()).real
    )


def test_a_full_tree_search_finds_the_nearest_lattice_point():
    count, size, levels = 30, 4, torch.tensor([-3.0, -1, 1, 3]).double()
    matrix, samples = real_noise(count, size, size, seed=0), 3 * real_noise(count, size, 1, seed=1)
    sites = Gaussian(
        real_noise(count, size, seed=2), 1 + torch.rand(count, size, generator=seeded(3)).double()
    )
    covariance = (matrix.mT @ matrix + torch.diag_embed(1 / sites.variance)).inverse()
    mean = covariance @ (matrix.mT @ samples + (sites.mean / sites.variance).unsqueeze(-1))
    every = torch.tensor(list(itertools.product(levels.tolist(), repeat=size))).double()
    nearest = every[(samples - matrix @ every.T).square().sum(1).argmin(-1)]
    assert_close(likeliest_symbols(mean[..., 0], covariance, sites, levels, len(every)), nearest)


@pytest.mark.parametrize("antennas", [1, 3])
def test_patches_are_told_from_white_noise(antennas):
    white = noise(4000, antennas, 256)
    assert 0.002 < is_patchy(white).float().mean() < 0.012
    white[..., [255, 0]] += 4
    assert is_patchy(white).float().mean() > 0.95
