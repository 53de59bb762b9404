"""Streams in decode and in sweeps."""

import numpy as np
import pytest
import scipy.io
import yaml

import unfolded_jpnce as uj
from tests.evaluation.folders import folder_in, rows_in
from tests.receiver.unfolded.links import code_of, coded_frames, uplink_of
from tests.support import noise

CHANNEL = uj.JakesChannel(6, 3, 1)
DECODE = ("decode", "frames.npy", "--receiver=unfolded", "--max-delay=3", "--max-doppler=1")
SIZE = "--frame.num_subcarriers=128"
DESIGNED = (SIZE, "--streams=2", "--pilot-share=0.25")
SWEEP = (
    "evaluate",
    SIZE,
    "--channel.max_delay=3",
    "--channel.max_doppler=1",
    "--num_antennas=2",
    "--frames=4",
)
OURS = "--estimators=unfolded_receiver"


def test_decode_gives_each_streams_message_channel_and_verdict(cli, tmp_path):
    link = uplink_of(2, 3, 128, CHANNEL, stream_gains_db=[0, -200])
    code = code_of(link.frame)
    sent, message = coded_frames(link, code, 4, 16)
    np.save("frames.npy", sent.received.numpy())
    flags = ("--num-antennas=3", f"--message-bits={code.k}", "--show=1", "--output=out.mat", "--plot")
    printed = cli(*DECODE, *DESIGNED, *flags)
    assert "Stream 0: 0 of 4 frames are unreliable.\nStream 1: 4 of 4 frames are unreliable." in printed
    assert "Frame 0, stream 1, antenna 0" in printed
    found = scipy.io.loadmat("out.mat")
    assert found["reliable"].tolist() == [[1, 0]] * 4
    assert np.array_equal(found["message"][:, 0], message[:, 0])
    assert found["phase"].shape == (4, 2, 3, 128)
    assert (tmp_path / "out.png").is_file()


def test_decode_takes_pilots_of_your_own_from_a_config(cli, tmp_path):
    fields = {"num_subcarriers": 256, "c1": 5 / 512, "pilot_indices": [0, 128], "pilot_amplitude": 7.0}
    pair = [uj.Frame(**fields), uj.Frame(**fields, pilot_values=[1j, -1j])]
    code = code_of(pair, 0.3)
    sent, message = coded_frames(uj.Link(pair, CHANNEL, shared_oscillator=True), code, 3, 25)
    np.save("frames.npy", sent.received.numpy())
    config = {"frame": fields, "streams": [{}, {"pilot_values": ["1j", "-1j"]}], "shared_oscillator": True}
    (tmp_path / "pair.yaml").write_text(yaml.safe_dump(config), encoding="utf-8")
    cli(*DECODE, "--config=pair.yaml", f"--message-bits={code.k}", "--output=out.npz")
    found = np.load("out.npz")
    assert np.array_equal(found["message"], message)
    assert np.array_equal(*found["phase"].swapaxes(0, 1))


def test_decode_fails_aloud_when_no_stream_decodes(cli, capsys):
    np.save("frames.npy", noise(2, 128).numpy())
    with pytest.raises(SystemExit, match="3"):
        cli(*DECODE, *DESIGNED)
    assert "each stream's pilots" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((*DESIGNED, "--receiver=joint"), "--streams needs --receiver unfolded"),
        ((SIZE, "--streams=2"), "give pilot_share"),
        ((SIZE, "--streams=5"), "number of streams"),
        ((SIZE, "--streams=[{}, {pilot_amplitude: 2}]"), "cannot be told apart"),
        ((SIZE, "--streams=[{}, {pilot_values: [1]}]"), "stream 1: pilot_values has 1 values"),
        ((SIZE, "--streams=[{}, {pilot_indices: 3}]"), "pilot_indices of stream 1 must be a list"),
        ((SIZE, "--streams=[{}, {pilot_values: [a, b]}]"), "the pilots of stream 1"),
        ((SIZE, "--streams=[0, 1]"), "stream 0 must be 'key: value' pairs"),
        ((SIZE, "--streams=[{}, {gain_db: 3}]"), "gain_db"),
        ((*DESIGNED, "--streams=[{}, {pilot_amplitude: 2}]"), "leave it out"),
        ((SIZE, "--pilot-share=0.2"), "--pilot-share needs --streams"),
        ((SIZE, "--shared-oscillator=true"), "--shared-oscillator needs --streams"),
    ],
)
def test_wrong_flags_of_decode_are_named(cli, flags, message):
    np.save("frames.npy", noise(2, 128).numpy())
    assert message in cli.error(*DECODE, *flags)


def test_decode_refuses_a_recording_of_streams(cli):
    np.save("frames.npy", noise(2000).numpy())
    assert "takes aligned frames" in cli.error(*DECODE, *DESIGNED)


def test_a_coded_sweep_has_a_curve_for_each_gain_and_runs_again_from_its_config(cli):
    streams = "--streams=[{}, {gain_db: -40, delay: 2, frequency_offset: 0.2}, {}]"
    entries = "--estimators=[unfolded_receiver, {class_path: oracle_turbo, init_args: {iterations: 1}}]"
    flags = ("--metric=bler", "--pilot_share=0.3", "--snr_db=20", "--num_antennas=4", "--frames=2")
    cli(*SWEEP, *flags, streams, entries, "--tensorboard=false")
    found = {(row.estimator, row.metric): row.value for row in rows_in()}
    link_bits = uj.design_streams(3, 128, 5, 1.2, 0.3)[0].num_bits // 2
    for name in ("unfolded_receiver", "oracle_turbo"):
        assert (found[f"{name}, at 0 dB", "bler"], found[f"{name}, at -40 dB", "bler"]) == (0, 1)
        assert found[f"{name}, at 0 dB", "throughput"] == pytest.approx(2 * link_bits / 133)
    assert "Resuming: 1 chunks" in cli(
        "evaluate", f"--config={folder_in() / 'config.yaml'}", "--tensorboard=false"
    )


def test_a_sweep_of_bit_errors_counts_all_streams(cli):
    entries = "--estimators=[unfolded_receiver, perfect_csi]"
    cli(*SWEEP, "--metric=ber", "--pilot_share=0.3", "--snr_db=[4,25]", "--streams=2", entries)
    rows = [row for row in rows_in() if row.metric == "ber"]
    assert [round(row.value, 1) for row in rows[2:]] == [0, 0]
    for row in rows[:2]:
        assert row.bit_errors == pytest.approx(row.value * 4 * 2 * 252)
        assert row.expected_ber == pytest.approx(row.value, rel=0.4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--pilot_share=0.3",), "streams need metric: ber or bler"),
        (("--pilot_share=0.3", "--metric=ber", "--estimators=joint"), "joint takes no streams"),
        (("--metric=ber", OURS), "give pilot_share"),
        (("--pilot_share=0.3", "--metric=ber", OURS, "--streams=[{delay: -1}]"), "delay of stream 0"),
    ],
)
def test_wrong_settings_of_a_sweep_are_named(cli, flags, message):
    assert message in cli.error(*SWEEP, "--streams=2", *flags)
