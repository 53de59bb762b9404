"""``--preset radio``, ``--oversampling``, and what ``decode`` says of a recording."""

import json
from pathlib import Path

import numpy as np
import pytest

import unfolded_jpnce as uj
from tests.io.recordings import edit_metadata, samples_of
from tests.radio.radios import Radios
from tests.support import frames, noise

QUICK = ("--max-delay", 3, "--max-doppler", 0)


def same_bits(name):
    return np.array_equal(np.load(f"{name}.decode.npz")["bits"], np.load(f"{name}.truth.npz")["bits"])


def static(count=6, **radios):
    """Default frames at the link's rate."""
    samples, bits, _ = Radios(1, snr_db=45, paths=((0, 1), (2, 0.3j)), **radios).record(uj.Frame(), count)
    return samples, bits.numpy()


def test_sigmf_carries_the_settings_and_flags_override_the_preset(cli):
    flags = ("--preset=radio", "--oversampling=2.5", "--frame.qam_order=16", "--frames=2")
    printed = cli("simulate", "a.sigmf-meta", "--transmit", *flags)
    power = np.abs(samples_of("a.sigmf-meta")) ** 2
    assert f"ratio: {10 * np.log10(power.max() / power.mean()):.1f} dB" in printed
    assert "(99%): 1.1" in printed
    cli("decode", "a.sigmf-meta", "--max-doppler", 0)
    found, truth = np.load("a.decode.npz"), np.load("a.truth.npz")
    assert same_bits("a")
    assert (truth["bits"].shape, found["sample_rate"], found["oversampling"]) == ((2, 992), 2.4e6, 2.5)
    assert np.allclose(found["frame_start"] + 2.5 * found["delays"][:, 0], truth["frame_start"], atol=1.5)
    assert np.allclose(found["delays_seconds"], found["delays"] / 960e3)


def test_an_oversampled_recording_has_the_stated_snr_and_offset(cli):
    channel = ("--channel.max_doppler=0", "--frequency-offset=-7.5", "--snr-db=25")
    cli("simulate", "a.cf32", "--preset=radio", "--oversampling=3", "--sounding", "--frames=4", *channel)
    cli("estimate", "a.cf32", "--preset=radio", "--oversampling=3", "--max-doppler=0")
    found = np.load("a.estimate.npz")
    assert np.median(found["noise_variance"]) == pytest.approx(10**-2.5, rel=0.25)
    assert found["frequency_offset"] == pytest.approx(-7.5, abs=0.05)


def test_a_speed_takes_the_place_of_the_presets_doppler(cli):
    flags = ("--preset=radio", "--frames=2", "--channel=DelayProfileChannel", "--channel.num_subcarriers=256")
    cli("simulate", "a.cf32", *flags, "--channel.speed=0", "--channel.carrier_frequency=4e9")
    cli("simulate", "b.cf32", *flags, "--channel.max_doppler=0")
    cli("simulate", "c.cf32", *flags)
    assert np.array_equal(samples_of("a.cf32"), samples_of("b.cf32"))
    assert not np.array_equal(samples_of("a.cf32"), samples_of("c.cf32"))


def test_a_printed_config_repeats_the_preset(cli, capsys):
    with pytest.raises(SystemExit):
        cli("simulate", "a.cf32", "--preset=radio", "--frame.qam_order=16", "--frames=1", "--print_config")
    Path("c.yaml").write_text(capsys.readouterr().out)
    cli("simulate", "a.cf32", "--config", "c.yaml")
    cli("simulate", "b.cf32", "--preset=radio", "--frame.qam_order=16", "--frames=1")
    assert np.array_equal(samples_of("a.cf32"), samples_of("b.cf32"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "upgrade"),
        ({"frame": "other.yaml"}, "link's settings"),
        ({"frame": {"class_path": "os.system"}}, "class_path"),
        ({"oversampling": -1}, "oversampling must be"),
    ],
)
def test_bad_stored_settings(cli, change, message):
    cli("simulate", "a.sigmf-meta", "--frames", 1)
    edit_metadata("a.sigmf-meta", lambda metadata: metadata["global"]["unfolded_jpnce:link"].update(change))
    assert message in cli.error("decode", "a.sigmf-meta")


@pytest.mark.parametrize("offset", [1.6, -2])
def test_an_offset_at_the_edge_is_a_warning_and_stays_in_the_dopplers(cli, offset):
    samples, bits = static(offset=offset)
    samples.tofile("a.cf32")
    printed, found = cli("decode", "a.cf32"), np.load("a.decode.npz")
    assert "warning: the frequency offset lies at the edge" in printed
    assert "Frequency offset" not in printed
    assert np.isnan(found["frequency_offset"])
    assert found["dopplers"][:, 0] == pytest.approx(offset, abs=0.05)
    assert np.array_equal(found["bits"], bits)
    assert "warning" not in cli("decode", "a.cf32", "--max-frequency-offset", 3, *QUICK)
    assert np.load("a.decode.npz")["frequency_offset"] == pytest.approx(offset, abs=0.06)


def test_a_marked_drop_is_exact_and_counts_its_whole_frames(cli):
    static(20, drops=((8.95, 3 * 76 + 30),))[0].tofile("a.sigmf-data")
    captures = [{"core:sample_start": s, "core:global_index": g} for s, g in ((0, 50), (1280, 1588))]
    Path("a.sigmf-meta").write_text(
        json.dumps({"global": {"core:datatype": "cf32_le"}, "captures": captures})
    )
    printed, found = cli("decode", "a.sigmf-meta", *QUICK), np.load("a.decode.npz")
    assert "1 drop of samples: 258 before sample 1,280.\n" in printed
    assert (found["drop_size"].tolist(), len(found["bits"]) + found["frames_lost"]) == ([258], 20)


def test_a_wrong_sample_type_and_swapped_parts_are_named_and_mended(cli):
    samples, bits = static()
    (samples.view("f4") * 4000).astype("<i2").tofile("a.dat")
    assert "--sample-type ci16)" in cli.error("decode", "a.dat", *QUICK)
    (samples.imag + 1j * samples.real).tofile("a.cf32")
    assert "--swap-iq" in cli.error("decode", "a.cf32", *QUICK)
    cli("decode", "a.cf32", "--swap-iq", *QUICK)
    assert np.array_equal(np.load("a.decode.npz")["bits"], bits)


def test_frames_that_do_not_decode_are_kept_and_end_with_code_3(cli, capsys):
    np.save("a.npy", frames(3, -8, data=True).received)
    with pytest.raises(SystemExit, match="3"):
        cli("decode", "a.npy")
    assert "0 of 3 frames decode. The pilots are there" in capsys.readouterr().err
    assert not np.load("a.decode.npz")["reliable"].any()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--preset", "radar"), "--preset must be"),
        (("--oversampling", 2), "is for a recording"),
        (("--frequency-offset", 2), "is for a recording"),
    ],
)
def test_bad_flags(cli, flags, message):
    np.save("a.npy", noise(3, 64))
    assert message in cli.error("decode", "a.npy", *flags)


@pytest.mark.parametrize(
    "flags",
    [("--oversampling=2.5",), pytest.param(("--preset=radio", "--oversampling=2"), marks=pytest.mark.slow)],
)
def test_a_noiseless_waveform_from_a_pipe_decodes_without_complaint(cli, flags, monkeypatch):
    cli("simulate", "stdin.cf32", "--transmit", "--frames=4", *flags)
    with Path("stdin.cf32").open() as file:
        monkeypatch.setattr("sys.stdin", file)
        printed = cli("decode", "-", *flags)
    assert same_bits("stdin")
    assert not any(word in printed for word in ("warning", "not fit", "edge"))


def test_the_stored_clock_has_its_error_bar_or_says_that_it_is_at_the_edge(cli):
    for ppm in (40, 300):
        np.save(f"{ppm}.npy", Radios(snr_db=45, clock_ppm=ppm, paths=((0, 1),)).record(uj.Frame(), 60)[0])
        printed = cli("decode", f"{ppm}.npy", "--oversampling=2", *QUICK)
        assert ("clock offset lies at the edge" in printed) == (ppm > 150)
    within, beyond = np.load("40.decode.npz"), np.load("300.decode.npz")
    assert abs(within["clock_offset_ppm"] - 40) < 3 * within["clock_offset_std_ppm"] < 30
    assert (within["clock_at_edge"], beyond["clock_at_edge"]) == (False, True)
    assert np.isnan(beyond["clock_offset_ppm"])


def test_constant_bits_are_named_as_the_cause(cli, capsys):
    frame = uj.Frame(pilot_indices=(0,), pilot_amplitude=8)
    np.save("a.npy", frame.modulate(np.ones((2, frame.num_bits))) + 0.03 * noise(2, 64))
    with pytest.raises(SystemExit, match="3"):
        cli("decode", "a.npy", "--frame.pilot_indices=[0]", "--frame.pilot_amplitude=8", *QUICK)
    assert "scramble them" in capsys.readouterr().err


def test_another_recordings_truth_is_kept(cli):
    cli("simulate", "a.cf32", "--frames=2")
    truth = Path("a.truth.npz").read_bytes()
    assert "a.truth.npz exists" in cli.error("simulate", "a.ci16", "--frames=2", "--seed=1")
    assert (Path("a.truth.npz").read_bytes(), Path("a.ci16").exists()) == (truth, False)
    cli("simulate", "a.ci16", "--frames=3", "--overwrite")
    assert len(np.load("a.truth.npz")["bits"]) == 3


@pytest.mark.parametrize("command", ["decode", "estimate"])
def test_a_plot_that_fails_leaves_the_results(cli, command, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("no font")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    np.save("a.npy", frames(2, 30, data=True).received)
    message = cli.error(command, "a.npy", "--plot", "--max-delay=12", "--max-doppler=3")
    assert f"no font. The results are in a.{command}.npz" in message
    assert len(np.load(f"a.{command}.npz")["status"]) == 2
