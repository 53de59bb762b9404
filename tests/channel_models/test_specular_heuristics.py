"""Each heuristic of the path search, on a case that gets worse without it."""

from dataclasses import replace

import pytest
import torch

import unfolded_jpnce as uj
from tests.support import above_bound, frames, subset, with_and_without


class ClosePair(uj.JakesChannel):
    """Two of the three paths share a delay, and lie within 0.6 of a Doppler cell."""

    def sample(self, num_frames, num_subcarriers, generator):
        channel = super().sample(num_frames, num_subcarriers, generator)
        gap = 0.03 + 0.57 * torch.rand(num_frames, dtype=torch.float64, generator=generator)
        channel.delays[:, 1] = channel.delays[:, 0]
        channel.dopplers[:, 1] = channel.dopplers[:, 0] - channel.dopplers[:, 0].sign() * gap
        return channel


class JustOutside(uj.JakesChannel):
    def sample(self, num_frames, num_subcarriers, generator):
        channel = super().sample(num_frames, num_subcarriers, generator)
        return replace(channel, dopplers=channel.dopplers.index_fill(1, torch.tensor(0), 3.7))


CROWDED = uj.JakesChannel(5, 3, 1, "sinc", (-6, 6))
NO_NOVELTY = {"channel_models.specular.candidates._novelty": lambda *_: 1}
NO_DISCOUNT = {"channel_models.specular.search.NEIGHBOUR_DISCOUNT": 0}


def drawn(channel, count, snr_db, variance=0, told=0):
    link = uj.Link(channel=channel)
    estimator = uj.FastJPNCE(**link.estimator_settings(), phase_noise_variance=told, spread=False)
    return frames(count, snr_db, variance, link=link, dtype=torch.complex128), estimator


@pytest.mark.parametrize(
    ("changes", "channel", "count", "snr_db", "rows"),
    [
        (NO_NOVELTY, CROWDED, 1500, 20, [59, 462, 656, 964, 973, 1390]),
        (NO_DISCOUNT, CROWDED, 1500, 20, [49, 857, 898, 903, 1015, 1390]),
        ({"channel_models.specular.moves.LOOKAHEAD": 0}, uj.JakesChannel(12), 1000, 30, [288, 608, 758]),
        ({"channel_models.specular.moves.POOR_FIT": 9}, uj.JakesChannel(12), 1000, 30, [223]),
    ],
    ids=["novelty", "neighbour discount", "lookahead", "poor fit"],
)
def test_frames_that_would_miss_a_path(monkeypatch, changes, channel, count, snr_db, rows):
    sent, estimator = drawn(channel, count, snr_db)
    sent = subset(sent, rows)
    usual, without = with_and_without(
        monkeypatch, changes, lambda: above_bound(estimator(sent.received, sent.reference), sent, 0)
    )
    assert usual < 5
    assert without > usual + 5


@pytest.mark.parametrize(
    ("changes", "case"),
    [
        ({"channel_models.specular.moves.MERGE_DISTANCE": 0}, (ClosePair(), 400, 30)),
        ({"channel_models.specular.refinement.FIRST_DAMPING": 0}, (ClosePair(), 400, 30)),
        ({"channel_models.specular.evidence._SAMPLES_PER_PARAMETER": 0}, (uj.JakesChannel(), 1500, 30)),
        (
            {"channel_models.specular.moves.without_weakest": lambda fit, _: (fit.paths, torch.inf)},
            (uj.JakesChannel(), 400, 30, 1e-2, None),
        ),
    ],
    ids=["merging", "damping", "rising price", "dropping"],
)
def test_path_counts_that_would_be_wrong(monkeypatch, changes, case):
    sent, estimator = drawn(*case)
    usual, without = with_and_without(
        monkeypatch,
        changes,
        lambda: int((estimator(sent.received, sent.reference).num_paths != case[0].num_paths).sum()),
    )
    assert without > 1.4 * usual + 2


@pytest.mark.parametrize(
    ("changes", "case", "loss_db"),
    [
        (
            {"channel_models.specular.search._PHASE_NOISE_RESTART": 0},
            (uj.JakesChannel(), 400, 10, 1e-4, None),
            0.1,
        ),
        (
            {"inference.linearisation.Linearisation.shared_freedom": lambda *_: 0},
            (uj.JakesChannel(), 200, 10, 1e-4, None),
            0.7,
        ),
        ({"channel_models.specular.candidates.DOPPLER_OVERHANG": 0}, (JustOutside(), 200, 10, 1e-3, 1e-3), 2),
    ],
    ids=["restart of σ²", "shared freedom", "overhang"],
)
def test_errors_that_would_grow(monkeypatch, changes, case, loss_db):
    sent, estimator = drawn(*case)
    usual, without = with_and_without(
        monkeypatch, changes, lambda: uj.nmse_db(estimator(sent.received, sent.reference), sent.channel)
    )
    assert without > usual + loss_db


def test_a_vain_drop_or_merge_ends_the_search():
    # Going on until the usual six stalled rounds takes 8.5 rounds on average.
    sent, estimator = drawn(ClosePair(), 200, 30)
    assert estimator(sent.received, sent.reference).iterations.float().mean() < 6
