"""Coded sweeps: equal terms, Sionna's OFDM as the rival, and what is stored."""

import csv
import math

import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.evaluation.folders import folder_in, rows_in
from tests.support import ROOT, noise, seeded
from unfolded_jpnce.cli import evaluate
from unfolded_jpnce.evaluation.workers import Workers
from unfolded_jpnce.modems.modem import received_through
from unfolded_jpnce.modems.sionna_ofdm import OFDMLayout, OracleSionnaOFDM

CODED = (
    "--metric=bler",
    "--snr_axis=ebn0",
    "--pilot_share=0.3",
    "--channel.max_delay=3",
    "--channel.max_doppler=1",
)
FLAT = (
    "--channel.max_delay=0",
    "--channel.max_doppler=0",
    "--channel.num_paths=1",
    "--phase_noise_variance=0",
)
RIVAL = "{class_path: oracle_sionna_ofdm, init_args: {tuning_blocks: 40}}"


def trials_of(*flags):
    return evaluate.prepare(flags, Workers())[0].trials


def test_every_method_has_the_same_samples_and_energy_and_fills_its_windows():
    entries = "[{name: a, class_path: perfect_csi}, {name: b, class_path: perfect_csi, waveform: otfs, "
    entries += "frame: {guard: 6}}, {name: c, class_path: perfect_csi, waveform: ofdm, frame: "
    entries += f"{{num_subcarriers: 40, prefix_length: 8, qam_order: 16, pilot_share: 0.4}}}}, {RIVAL}]"
    pulse = (
        "--channel.pulse=sinc",
        "--channel.lags=[-3,5]",
        "--frame.prefix_length=8",
        "--frequency_offset=0.1",
    )
    trials = trials_of(*CODED, *pulse, "--block_frames=2", "--snr_db=10", f"--estimators={entries}")
    (point,) = trials.experiment.points
    channel = trials._draw(point, 300, seeded(0))[0]
    assert trials.links[2].channel.max_doppler == 40 / 64
    for method in trials.methods:
        modem = trials._ends_for(method, point).modem
        bits = torch.randint(2, (300, 1, modem.coded_bits), generator=seeded(1))
        sent = modem.transmit(bits)
        assert sent.shape == (300, 1, 144)
        assert float(sent.abs().square().mean()) == pytest.approx(1, rel=0.015), method.name
        if method.class_path == "perfect_csi":
            heard = received_through(channel, sent, noise(300, 144), 1e-12)
            assert_close(heard.samples, channel.apply(sent)[:, 0], atol=1e-5, rtol=0)
            assert ((modem.llrs(heard) > 0) != bits).float().mean() < 1e-3, method.name


def test_block_errors_on_a_flat_channel_follow_the_outage_probability(cli):
    """With the true channel a block is lost about when its Eb/N0 fades below the code's threshold."""
    flags = (
        "--snr_db=[10,20]",
        "--frames=400",
        "--chunk_frames=400",
        "--block_frames=2",
        "--tensorboard=false",
    )
    cli("evaluate", *CODED, *FLAT, *flags, "--estimators=perfect_csi")
    lost, throughput = ([row for row in rows_in() if row.metric == name] for name in ("bler", "throughput"))
    # A rate-1/2 code of 250 bits loses half of its blocks at about 0.9 dB, and the pilots take 1.55 dB.
    for row, carried in zip(lost, throughput, strict=True):
        assert row.low < 1 - math.exp(-(10 ** ((0.9 + 1.55 - row.snr_db) / 10))) < row.high
        errors = round(400 * row.value)
        assert row.high == pytest.approx(stats.beta.ppf(0.975, errors + 1, 400 - errors))
        assert (carried.value, carried.low) == pytest.approx(
            [126 / 128 * (1 - x) for x in (row.value, row.high)]
        )


def test_the_rival_has_the_covariances_and_the_estimates_of_sionna():
    from sionna.phy.ofdm import tdl_freq_cov_mat, tdl_time_cov_mat

    link = uj.Link([uj.Frame()], uj.SionnaChannel("TDL-A", 300e-9, 30))
    examples = link.draw_channels(500, 176, 0, seeded(0)).to(torch.complex64)
    rival = OracleSionnaOFDM(OFDMLayout(4, 12, 4, advance=0.5, spacing=4), examples)
    ((over_time, over_frequency),), interference = rival._statistics(examples)
    where = {"precision": "double"}
    assert_close(over_time, tdl_time_cov_mat("A", 30, 30e9, 44 / 960e3, 4, **where), atol=0.15, rtol=0)
    expected = tdl_freq_cov_mat("A", 30e3, 32, 300e-9, **where)
    assert_close(over_frequency[4:-4, 4:-4], expected[4:-4, 4:-4], atol=0.15, rtol=0)
    # Jakes' spectrum leaks (πν)²/6 of the power, at ν subcarriers of Doppler; pilots raise the mean power.
    assert interference == pytest.approx(1.25 * (math.pi * 0.1) ** 2 / 6, rel=0.2)
    grids, variance = noise(3, 1, 2, 4, 32, dtype=torch.complex64), torch.tensor(0.1)
    assert_close(
        rival._estimated(0, grids, variance), rival._estimators[0](grids, variance), atol=1e-4, rtol=1e-4
    )


@pytest.mark.parametrize(("order", "detector"), [(4, "lmmse"), (4, "ml"), (64, "ml")])
def test_the_rival_separates_streams_of_unit_power_on_a_calm_channel(order, detector):
    channel, fields = uj.JakesChannel(4, 2, 0), {"num_antennas": 4, "stream_gains_db": [0, -6]}
    link = uj.Link([uj.Frame(), uj.Frame()], channel, **fields)
    drawn = link.draw_channels(200, 144, 0, seeded(0)).to(torch.complex64)
    rival = OracleSionnaOFDM(OFDMLayout(4, 4, order, 0, 8, num_streams=2, detector=detector), drawn)
    bits = torch.randint(2, (200, 2, rival.coded_bits), generator=seeded(1))
    sent = rival.transmit(bits)
    assert sent.abs().square().mean((0, 2)).tolist() == pytest.approx([1, 1], rel=0.02)
    llr = rival.llrs(received_through(drawn, sent, noise(200, 4, 144, dtype=torch.complex64), 1e-4))
    assert ((llr > 0) != bits).float().mean() < 1e-3


@pytest.mark.slow
def test_the_rival_shortens_its_symbols_for_a_fast_channel_and_all_is_stored(cli):
    channel = ("--channel=SionnaChannel", "--speeds=[1,200]", "--block_frames=2", "--num_antennas=2")
    entries = f"--estimators=[{{class_path: joint, init_args: {{max_passes: 1}}}}, {RIVAL}]"
    flags = ("--snr_db=16", "--frames=4", "--phase_noise_variance=1e-5", "--frame.prefix_length=8")
    printed = cli("evaluate", *CODED[:3], *channel, *flags, entries)
    assert "Throughput [bits a sample] at 200 m/s" in printed
    with (folder_in() / "results.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["metric"] == "bler"]
    assert [(row["speed"], row["value"]) for row in rows] == 2 * [("1.0", "0.0")] + 2 * [("200.0", "0.0")]
    slow, fast = (int(row["layout"].split()[0]) for row in rows[1::2])
    assert slow < fast
    assert (folder_in() / "bler.png").is_file()


def test_sweeps_take_antennas_and_a_waveform_of_your_own(cli, plug_in):
    plug_in("spread", (ROOT / "examples/dft_spread_ofdm.py").read_text(encoding="utf-8"))
    entries = "[fast, {name: alone, class_path: fast, init_args: {num_antennas: 1}}, bound, "
    entries += "{class_path: classical, init_args: {max_iterations: 2}}, "
    entries += "{name: own, class_path: fast, "
    entries += "waveform: {class_path: spread.DFTSpreadOFDM, init_args: {num_bands: 2}}}]"
    flags = (
        "--num_antennas=4",
        "--frame.waveform=otfs",
        "--snr_db=25",
        "--frames=30",
        f"--estimators={entries}",
    )
    cli("evaluate", *CODED[2:], *flags)
    found = {row.estimator: 10 * math.log10(row.value) for row in rows_in() if row.metric == "nmse"}
    assert abs(found["fast"] - found["bound"]) < 1
    assert found["fast"] < found["alone"] - 0.5
    assert {row.frames for row in rows_in()} == {30}
    links = trials_of(*CODED[2:], *flags).links
    assert (links[0].frame.waveform, links[-1].frame.waveform.num_bands) == ("otfs", 2)
    assert trials_of(*CODED[2:], "--frame.waveform=spread.DFTSpreadOFDM").link.frame.waveform.num_bands == 4


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--speeds=3",), "need metric: bler"),
        ((*CODED, "--speeds=3"), "speeds needs a SionnaChannel"),
        ((*CODED, "--code_rate=0.99"), "outside the 5G code's rates"),
        ((*CODED, "--block_frames=200"), "k must be"),
        ((*CODED, "--block_frames=20", f"--estimators={RIVAL}"), "blocks of up to 1280 samples"),
        ((*CODED, "--estimators=bound"), "does not go with metric: bler"),
        ((*CODED, "--estimators={class_path: joint, frame: {num_subcarriers: 128}}"), "outlasts the block"),
        ((*CODED, "--estimators={class_path: joint, frame: {size: 8}}"), "a key in the frame of joint"),
        (("--estimators={class_path: fast, waveform: fbmc}",), "waveform must be one of"),
        (("--metric=ber", "--estimators={class_path: joint, frame: {qam_order: 16}}"), "needs metric: bler"),
        (("--metric=ber", "--estimators=oracle_sionna_ofdm"), "does not go with metric: ber"),
    ],
)
def test_wrong_settings_are_named(cli, flags, message):
    assert message in cli.error("evaluate", *flags)
