"""Sweeps against total SNR and Eb/N0, and on designed frames."""

import math

import pytest
from scipy.special import erfc
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_jpnce as uj
from tests.evaluation.folders import folder_in, folder_of, rows_in
from unfolded_jpnce.cli import evaluate
from unfolded_jpnce.evaluation.figures import sweep_figure
from unfolded_jpnce.evaluation.results import Results
from unfolded_jpnce.evaluation.workers import Workers

NO_FADING = """
import torch
import unfolded_jpnce as uj

class NoFading(uj.JakesChannel):
    def sample(self, num_frames, num_subcarriers, generator):
        one = torch.ones(num_frames, 1, dtype=torch.float64)
        phase = one * torch.zeros(num_subcarriers)
        return uj.PathChannel(gains=one + 0j, delays=0 * one, dopplers=0 * one, phase=phase)
"""
# 48 symbols and one pilot of 16 times their energy, behind a prefix of a quarter of the frame.
GUARDS = f"--frame.guard_indices={list(range(1, 16))}"
FRAME = ("--frame.pilot_indices=[0]", "--frame.pilot_amplitude=4", GUARDS, "--frame.prefix_length=16")


@pytest.mark.parametrize(
    ("axis", "label", "tag", "symbol_share"),
    [("symbol", "SNR", "snr", 1), ("total", "Total SNR", "total_snr", 1), ("ebn0", "Eb/N0", "ebn0", 96 / 80)],
)
def test_error_rates_follow_theory_on_each_axis(cli, plug_in, axis, label, tag, symbol_share):
    plug_in("no_fading", NO_FADING)
    flags = ("--metric=ber", "--estimators=perfect_csi", "--snr_db=4", "--frames=500", "--min_errors=99999")
    printed = cli("evaluate", *flags, *FRAME, "--channel=no_fading.NoFading", f"--snr_axis={axis}")
    assert rows_in()[0].value == pytest.approx(erfc(math.sqrt(10**0.4 * symbol_share / 2)) / 2, rel=0.06)
    assert f"pilot share 25.0%, with 95% intervals\n{label} " in printed
    (axes,) = sweep_figure(Results.load(folder_in()), ["ber"]).axes
    assert (axes.get_xlabel().splitlines()[0], axes.get_title()) == (
        f"{label} [dB]",
        "σ² = 0.001 rad², pilot share 25.0%",
    )
    tags = EventAccumulator(str(folder_in() / "tensorboard/perfect_csi")).Reload().Tags()["scalars"]
    assert tags == [f"log10_ber_vs_{tag}/variance_0.001_pilot_share_0.25"]


@pytest.mark.parametrize("metric", ["nmse", "ber"])
def test_total_snr_is_the_received_power_over_the_noise(metric):
    flags = [f"--metric={metric}", "--snr_axis=total", "--snr_db=7", "--frames=3000", "--chunk_frames=3000"]
    trials = evaluate.prepare(
        [*flags, "--estimators=fast", *FRAME[:1], "--frame.pilot_amplitude=5"], Workers()
    )[0].trials
    sent = trials.frames(trials.experiment.points[0], 0)
    assert sent.received.abs().square().mean() / sent.noise_variance[0] - 1 == pytest.approx(
        10**0.7, rel=0.04
    )


def test_a_pilot_share_designs_the_frame(cli):
    flags = [
        "--pilot_share=0.3",
        "--frame.num_subcarriers=40",
        "--frame.qam_order=16",
        "--frame.prefix_length=5",
    ]
    flags += ["--channel.max_delay=1", "--channel.max_doppler=0.5", "--frequency_offset=0.25"]
    flags += ["--metric=ber", "--estimators=perfect_csi", "--frames=2", "--tensorboard=false"]
    frame = evaluate.prepare(flags, Workers())[0].trials.link.frame
    assert frame == uj.design_frame(40, 1, 0.75, 0.3, 16, prefix_length=5)
    assert "pilot share 30.0%" in cli("evaluate", *flags)
    assert folder_of("--config", folder_in() / "config.yaml").name == folder_in().name


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--snr_axis=ebn0"], "ebn0 needs metric: ber"),
        (["--snr_axis=es"], "snr_axis must be"),
        (["--pilot_share=20"], "between 0 and 1"),
        (["--pilot_share=0.2", "--frame.pilot_amplitude=3"], "chooses pilot_amplitude itself"),
    ],
)
def test_wrong_settings_are_named(cli, flags, message):
    assert message in cli.error("evaluate", *flags)


@pytest.mark.parametrize(
    ("name", "share"), [*zip("abcdef", (0.988, 0.728, 0.2, 0.25, 0.25, 0.25), strict=True)]
)
def test_the_shipped_links_have_their_pilot_share(name, share):
    pytest.importorskip("sionna.phy")
    assert evaluate.described_by(f"link_{name}")[1].frame.pilot_share == pytest.approx(share, abs=1e-3)
