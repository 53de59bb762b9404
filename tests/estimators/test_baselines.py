import pytest

import unfolded_jpnce as uj
from tests.support import above_bound, frames, with_and_without


def test_newton_omp_puts_a_lone_off_grid_path_at_the_bound():
    sent = frames(1000, 20, 0, link=uj.Link(channel=uj.JakesChannel(1)))
    assert abs(above_bound(uj.NewtonOMP()(sent.received, sent.reference), sent, 0)) < 0.4


@pytest.mark.parametrize("baseline", [uj.OffGridSBL, uj.GridFissionSBL])
def test_leaving_the_grid_pays(baseline):
    sent = frames(12, 20, 0)
    on_grid, off_grid = (
        uj.nmse_db(kind()(sent.received, sent.reference), sent.channel) for kind in (uj.OnGridSBL, baseline)
    )
    assert off_grid < on_grid - 15


@pytest.mark.parametrize(
    ("baseline", "gain"), [(uj.NewtonOMP, 3), (uj.OffGridSBL, 1), (uj.GridFissionSBL, 0)]
)
def test_decoupling_beats_ignoring(baseline, gain):
    sent = frames(8, 30, 1e-3)
    ignored, decoupled = (
        uj.nmse_db(baseline(64, 12, 3, 1e-3, phase_noise=mode)(sent.received, sent.reference), sent.channel)
        for mode in ("ignored", "decoupled")
    )
    assert decoupled < ignored - gain


def test_decoupling_needs_the_weak_atoms_left_out(monkeypatch):
    sent, estimator = frames(4, 30, 1e-3), uj.OffGridSBL(64, 12, 3, 1e-3)
    usual, without = with_and_without(
        monkeypatch,
        {"estimators.baselines.decoupling._CLEAR_PATH": 0},
        lambda: uj.nmse_db(estimator(sent.received, sent.reference), sent.channel),
    )
    assert without > usual + 2
