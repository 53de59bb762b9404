import math

import numpy as np
import pytest
import torch
from scipy import integrate, signal

import unfolded_jpnce as uj
from tests.support import seeded


@pytest.mark.parametrize(
    ("model", "levels"),
    [("tr38803", (-87.4, -96.9, -99.4, -109.0)), ("r1-163984-a", (-79.5, -83.4, -111.7, -128.8))],
)
def test_simulated_spectra_match_the_published_levels(model, levels):
    phase = uj.StandardOscillator(model, sample_rate=30e6).sample(24, 2**17, seeded(0))
    offsets, density = signal.welch(phase.numpy(), 30e6, nperseg=2**15)
    for offset, level in zip((1e4, 1e5, 1e6, 1e7), levels, strict=True):
        near = np.abs(offsets / offset - 1) < 0.1
        # L(f) is half of the one-sided spectrum of the phase.
        assert 10 * np.log10(density[:, near].mean() / 2) == pytest.approx(level, abs=1)


def test_a_table_falling_20_db_a_decade_is_a_wiener_oscillator():
    units = uj.Units(1e6)
    linewidth = 100.0
    levels = [10 * math.log10(linewidth / (2 * math.pi * f**2)) for f in (1e2, 1e6)]
    oscillator = uj.TabulatedOscillator([1e2, 1e6], levels, 1e6)
    drift = oscillator.sample(4000, 64, seeded(0))[:, 20].var()
    assert drift == pytest.approx(20 * units.variance_from_linewidth(linewidth), rel=0.1)
    assert oscillator.wiener_variance(64) == pytest.approx(units.variance_from_linewidth(linewidth), rel=0.3)


def drift_variance(oscillator, lag):
    """``E(φ[n + lag] − φ[n])² = ∫ 8 L(f) sin²(πf·lag/fs) df`` up to half the sample rate."""
    offsets = np.geomspace(1e-6, oscillator.sample_rate / 2, 400_000)
    spectrum = 10 ** (oscillator.spectrum(torch.from_numpy(offsets)).numpy() / 10)
    return integrate.trapezoid(
        8 * spectrum * np.sin(np.pi * offsets * lag / oscillator.sample_rate) ** 2, offsets
    )


@pytest.mark.parametrize(
    "oscillator",
    [
        uj.StandardOscillator("tr38803"),
        uj.StandardOscillator("tr38803", 60e9, 30.72e6),
        uj.StandardOscillator("r1-163984-a"),
        uj.PoleZeroOscillator(0.0, [], [(30.0, 4.0)]),
        uj.TabulatedOscillator([10, 1e3, 1e5], [0, -70, -100]),
    ],
    ids=["tr38803", "tr38803 wide", "r1", "steep", "table"],
)
@pytest.mark.parametrize("length", [2, 64, 300])
def test_the_drift_within_a_frame_is_the_integral_of_the_spectrum(oscillator, length):
    phase = oscillator.sample(8000, length, seeded(length))
    assert not phase[:, 0].any()
    for first, last in {(0, 1), (0, length - 1), (length // 2 - 1, length - 1)}:
        drift = (phase[:, last] - phase[:, first]).square().mean()
        assert drift == pytest.approx(drift_variance(oscillator, last - first), rel=0.06)
