import json
from pathlib import Path

import pytest

from tests.evaluation.folders import folder_in, rows_in
from tests.support import ROOT

EXAMPLE = (ROOT / "examples/my_estimator.py").read_text(encoding="utf-8")
VARIANTS = """

from types import SimpleNamespace


class Broken(StaticLeastSquares):
    def __call__(self, received, reference):
        return super().__call__(received * torch.nan, reference)


class AsMatrix(StaticLeastSquares):
    def __call__(self, received, reference):
        return SimpleNamespace(matrix=super().__call__(received, reference).matrix)


class InPlace(StaticLeastSquares):
    def __call__(self, received, reference):
        return super().__call__(received.zero_(), reference.zero_())


class OneFrame(StaticLeastSquares):
    def __call__(self, received, reference):
        return super().__call__(received[:1], reference)


class SharedPhase(StaticLeastSquares):
    def __call__(self, received, reference):
        return TapChannel(values=super().__call__(received, reference).values, phase=torch.zeros(64))


class Bare(StaticLeastSquares):
    def __call__(self, received, reference):
        return received
"""
STATIC = ("--frames=20", "--snr_db=25", "--phase_noise_variance=0", "--channel.max_doppler=0")


@pytest.fixture(autouse=True)
def _mine(plug_in):
    plug_in("mine", EXAMPLE + VARIANTS)


def test_a_users_estimator_joins_and_its_failures_count(cli):
    names = ("=SUM(A1), $x^$", "_../up")
    entries = [
        {"name": names[0], "class_path": "mine.StaticLeastSquares"},
        {"name": names[1], "class_path": "mine.Broken"},
    ]
    cli(
        "evaluate",
        "--estimators",
        json.dumps(entries),
        "--frames=4",
        "--snr_db=20",
        "--phase_noise_variance=0",
        "--channel.max_doppler=0",
    )
    working, broken = rows_in()
    assert working.value < 1e-3
    assert (broken.value, broken.failed_frames) == (1, 4)
    assert '"\'=SUM(A1), $x^$"' in (folder_in() / "results.csv").read_text()
    assert len(list((folder_in() / "tensorboard").iterdir())) == 3


@pytest.mark.parametrize("where", ["flag", "file"])
def test_a_class_path_needs_no_name(cli, where):
    entries = """[{class_path: mine.StaticLeastSquares, init_args: {ridge: 2}},
        {class_path: unfolded_jpnce.FastJPNCE}, {name: short, class_path: fast}]"""
    Path("c.yaml").write_text(f"estimators: {entries}")
    given = ("--estimators", entries) if where == "flag" else ("--config", "c.yaml")
    cli("evaluate", *given, *STATIC, "--channel.max_delay=5", "--tensorboard=false")
    found = {row.estimator: row.value for row in rows_in() if row.metric == "nmse"}
    assert list(found) == ["StaticLeastSquares", "FastJPNCE", "short"]
    # The class's own defaults must not replace the link's ranges.
    assert found["FastJPNCE"] == found["short"]


def test_any_estimator_can_be_followed_by_a_detector(cli):
    entries = "[mine.StaticLeastSquares, mine.AsMatrix, mine.Broken, perfect_csi, "
    entries += "{name: again, class_path: mine.StaticLeastSquares, feedback_rounds: 2, detector: ep}]"
    cli("evaluate", "--metric=ber", "--estimators", entries, *STATIC)
    found = {row.estimator: row for row in rows_in() if row.metric == "ber"}
    assert found["perfect_csi"].value <= found["again"].value <= found["StaticLeastSquares"].value < 0.1
    assert found["AsMatrix"].bit_errors == pytest.approx(found["StaticLeastSquares"].bit_errors, abs=1)
    assert (found["Broken"].value, found["Broken"].failed_frames) == (pytest.approx(0.5, abs=0.05), 20)


def test_the_shipped_example_runs_on_data_frames(cli, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    printed = cli("evaluate", "--config", ROOT / "examples/my_estimator.yaml", "--metric=ber", "--frames=2")
    assert "least squares" in printed.partition("NMSE")[0]


def test_a_bare_channel_is_scored_on_its_phase(cli):
    flags = ("--estimators=[mine.StaticLeastSquares]", "--snr_db=20", "--frames=400", "--tensorboard=false")
    cli("evaluate", "--metric=phase", *flags)
    # Its phase is zero, so the error is the mean of the walk's variance, (n + 1)σ².
    assert next(row.value for row in rows_in() if row.metric == "phase_raw") == pytest.approx(
        0.0325, rel=0.15
    )


def test_frames_may_share_one_phase(cli):
    cli(
        "evaluate", "--estimators=[mine.SharedPhase, mine.StaticLeastSquares]", *STATIC, "--tensorboard=false"
    )
    assert rows_in()[0].value == rows_in()[1].value


def test_an_estimator_cannot_spoil_the_frames_of_the_next(cli):
    cli("evaluate", "--estimators=[mine.InPlace, mine.StaticLeastSquares]", *STATIC, "--tensorboard=false")
    assert rows_in()[1].value < 1e-3


@pytest.mark.parametrize(
    ("name", "metric", "message"),
    [
        ("Bare", "nmse", "Bare returned a Tensor; an estimator must return a Channel"),
        ("Bare", "ber", "Bare returned a Tensor; an estimator must return a Channel"),
        ("OneFrame", "nmse", "OneFrame returned a phase of shape (1, 64), not (20, 64)"),
        ("AsMatrix", "phase", "needs a phase"),
    ],
)
def test_an_answer_that_cannot_be_scored_is_named(cli, name, metric, message):
    assert message in cli.error("evaluate", f"--estimators=[mine.{name}]", f"--metric={metric}", *STATIC)
