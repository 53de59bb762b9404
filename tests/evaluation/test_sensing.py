"""Sweeps of radars: their scores, on a radar whose answers are known."""

import json
import math

import pytest

from tests.evaluation.folders import folder_in, rows_in

SCRIPTED = """
from types import SimpleNamespace
import torch

class Scripted:
    def __call__(self, received, sent):
        places = torch.tensor([[9.4, 10.0, 20.0], [-0.1, 0.15, 0.3]]).expand(len(received), -1, -1)
        counts = 1 + 2 * (torch.arange(len(received)) % 2)
        return SimpleNamespace(num_targets=counts, delays=places[:, 0], dopplers=places[:, 1])
"""
SMALL = "evaluate", "--config", "radar", "--frames", 4, "--phase_noise_variance", 1e-4


def values_of(name):
    return {row.metric: row.value for row in rows_in() if row.estimator == name}


def test_a_radar_of_ones_own_is_scored_on_the_scored_target(cli, plug_in):
    plug_in("mine", SCRIPTED)
    cli(*SMALL, "--snr_db", 0, "--estimators", "[mine.Scripted]", "--tensorboard", "false")
    expected = {"detection": 0.5, "false_targets": 0.5, "delay_rmse": 0.1, "doppler_rmse": 0.02}
    assert values_of("Scripted") == pytest.approx(expected, rel=1e-4)


def test_the_radar_finds_what_the_matched_filter_cannot(cli):
    ideal = {"name": "ideal", "class_path": "bound", "phase_noise": "ignored"}
    scene = "{delays: [9.4, 9.9], dopplers: [-0.1, 0.25], gains_db: [30, 0], scored: 1}"
    printed = cli(*SMALL, "--snr_db", -5, "--scene", scene, "--estimators+", json.dumps(ideal))
    radar, matched, bound = map(values_of, ("Radar", "matched filter, Hamming", "bound"))
    assert (radar["detection"], radar["false_targets"], matched["detection"]) == (1, 0, 0)
    assert math.isnan(matched["delay_rmse"])
    assert "nan" not in printed
    assert radar["delay_rmse"] < 3 * bound["delay_rmse"]
    assert values_of("ideal")["doppler_rmse"] < 0.8 * bound["doppler_rmse"]
    cli("plot", folder_in())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--scene", "null"), "needs a scene"),
        (("--scene", "{delays: [1], dopplers: [0], speed: 3}"), "a key of scene"),
        (("--scene", "{delays: [1], dopplers: [0], scored: [1]}"), "scored must be at most 0"),
        (("--scene", "{delays: [30], dopplers: [0]}"), "beyond the ranges"),
        (("--estimators", "[fast]"), "does not go with metric: targets"),
        (("--metric", "nmse"), "scene needs metric: targets"),
        (("--num_antennas", 2), "takes no num_antennas"),
    ],
)
def test_wrong_settings_are_named(cli, flags, message):
    assert message in cli.error(*SMALL, *flags)
