"""The grid estimators with ``phase_noise_variance=None``."""

from functools import partial

import pytest

import unfolded_jpnce as uj
from tests.support import frames


@pytest.mark.parametrize("variance", [1e-4, 1e-2])
@pytest.mark.parametrize(
    ("build", "cost_db"),
    # At full rank, the classical estimator's spare atoms keep what they took while σ² was still rising.
    [(uj.JPNCESBL, 1), (partial(uj.JPNCESBL, phase_rank=None), 1.5), (uj.UnfoldedJPNCE.pretrained, 1)],
    ids=["classical", "full rank", "unfolded"],
)
def test_the_variance_is_found_and_costs_little(build, cost_db, variance):
    sent = frames(24, 20, variance)
    found, told = (
        build(phase_noise_variance=given)(sent.received, sent.reference) for given in (None, variance)
    )
    assert 1 / 3 < found.phase_noise_variance.median() / variance < 3
    assert (told.phase_noise_variance == variance).all()
    assert uj.nmse_db(found, sent.channel) < uj.nmse_db(told, sent.channel) + cost_db


def test_an_ideal_oscillator_is_found_to_be_one():
    sent = frames(24, 20, 0)
    assert (
        uj.UnfoldedJPNCE.pretrained(None)(sent.received, sent.reference).phase_noise_variance.median() < 1e-6
    )
