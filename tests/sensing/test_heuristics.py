"""Each heuristic of the radar's search, on a case that gets worse without it."""

import pytest

import unfolded_jpnce as uj
from tests.sensing.scenes import FRAME, errors, simulated
from tests.support import with_and_without


def searched(echoes, **options):
    return uj.Radar(FRAME, 12, 1, **options)(echoes.received, echoes.sent)


def test_a_phase_that_would_slip(monkeypatch):
    echoes = simulated(uj.Scene(FRAME, [1, 11], [-0.8, 0.7], [0, -10], 96), 3, 0, 1e-2)

    def slips():
        error = (searched(echoes, max_targets=12).phase - echoes.phase)[..., 32].diff()
        return int(((error - error.median(-1, keepdim=True).values).abs() > 2).sum())

    usual, without = with_and_without(monkeypatch, {"sensing.acquisition._LARGEST_LINEAR_PHASE": 1e9}, slips)
    assert (usual, without > 1) == (0, True)


def test_false_targets_that_a_settling_variance_would_let_in(monkeypatch):
    echoes = simulated(uj.Scene(FRAME, [2.2, 4.9], [0, 0], num_frames=8), 60, 30, 1e-4)
    usual, without = with_and_without(
        monkeypatch,
        {"sensing.search._verified": lambda *given: given[-1]},
        lambda: int(searched(echoes, static_clutter=True, false_alarm=0.1).num_targets.sum()),
    )
    assert usual < 0.7 * without


@pytest.mark.parametrize(
    "changes",
    [
        {"sensing.search._without_false_clutter": lambda _, model, __, fit: (model, fit)},
        {"sensing.acquisition._SLOWEST_TARGET": 1e9},
    ],
    ids=["false clutter", "a start from the moving echo"],
)
def test_dopplers_that_would_be_wrong_where_there_is_no_clutter(monkeypatch, changes):
    echoes = simulated(uj.Scene(FRAME, [4.4, 8.1], [0.25, -0.6], [0, -20]), 8, 25, 2e-3)

    def misses():
        offsets, bars = errors(searched(echoes, static_clutter=True), echoes)
        return int((~(offsets[1].abs() < 3 * bars[1])).sum())

    usual, without = with_and_without(monkeypatch, changes, misses)
    assert (usual, without > 3) == (0, True)
