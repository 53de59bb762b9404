"""Weights say when they are used far outside their training, and only then."""

import warnings

import pytest

import unfolded_jpnce as uj
from tests.support import frames


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"max_delay": 3, "pulse": "sinc"}, 'weights="tdl"'),
        (
            {"num_subcarriers": 16, "max_delay": 2, "max_doppler": 1},
            "frames of 64 samples, but these have 16",
        ),
        ({"phase_noise_variance": 0.2}, "phase_noise_variance=0.02"),
        ({"weights": "tdl", "num_subcarriers": 256, "max_delay": 60, "max_doppler": 0}, "max_delay=5"),
    ],
)
def test_settings_far_from_the_training_are_named(settings, words):
    with pytest.warns(uj.OutsideTrainingWarning, match=words):
        uj.UnfoldedJPNCE.pretrained(**settings)


@pytest.mark.parametrize(
    ("snr_db", "variance", "num_paths", "words"),
    [(70, 0, 3, "over the noise"), (20, 0.1, 3, "phase_noise_variance"), (30, 1e-4, 24, "up to 8 paths")],
)
def test_frames_far_from_the_training_are_named_once(snr_db, variance, num_paths, words):
    sent = frames(12, snr_db, variance, link=uj.Link(channel=uj.JakesChannel(num_paths)))
    estimator = uj.UnfoldedJPNCE.pretrained(None)
    with pytest.warns(uj.OutsideTrainingWarning, match=words) as caught:
        estimator(sent.received, sent.reference)
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        estimator(sent.received, sent.reference)


@pytest.mark.parametrize("num_paths", [16, 20, 26, 30, 40])
def test_paths_that_are_too_many_to_fit_never_pass_in_silence(num_paths):
    sent = frames(12, 30, 1e-4, link=uj.Link(channel=uj.JakesChannel(num_paths)))
    with pytest.warns(uj.OutsideTrainingWarning):
        uj.UnfoldedJPNCE.pretrained(None)(sent.received, sent.reference)


@pytest.mark.parametrize(("snr_db", "variance"), [(-5, 0), (0, 1e-2), (35, 1e-2), (35, 0)])
def test_the_usual_ranges_give_no_warning(snr_db, variance):
    sent = frames(12, snr_db, variance)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        uj.UnfoldedJPNCE.pretrained(None)(sent.received, sent.reference)


def test_the_range_is_saved_with_the_weights(tmp_path):
    shipped = uj.UnfoldedJPNCE.pretrained(max_delay=5)
    shipped.save(tmp_path / "w.safetensors")
    assert uj.UnfoldedJPNCE.load(tmp_path / "w.safetensors").trained_for == shipped.trained_for
    assert shipped.trained_for.max_delay == 12
