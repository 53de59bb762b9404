"""The literature's figure: its config, its detectors and a user's, and what its plot shows."""

import json
import math

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import unfolded_jpnce as uj
from tests.evaluation.folders import folder_in, folder_of, rows_in
from tests.support import ROOT
from unfolded_jpnce.cli.evaluate import described_by
from unfolded_jpnce.evaluation.figures import sweep_figure
from unfolded_jpnce.evaluation.results import Results

EXAMPLE = (ROOT / "examples/my_detector.py").read_text(encoding="utf-8")
VARIANTS = """

class Hard(SingleTap):
    def __call__(self, *given):
        return super().__call__(*given) > 0


class Short(SingleTap):
    def __call__(self, *given):
        return super().__call__(*given)[:, 1:]


class InPlace(SingleTap):
    def __call__(self, received, channel, noise_variance):
        llr = super().__call__(received, channel, noise_variance)
        received.zero_(), channel.gains.zero_(), noise_variance.zero_()
        return llr
"""
STATIC = "--metric", "ber", "--pilot_share", 0.2, "--phase_noise_variance", 0, "--tensorboard", "false"
STATIC += "--channel.max_delay", 2, "--channel.max_doppler", 0, "--snr_db", 8, "--frames", 16


def listing(*entries):
    return "--estimators", json.dumps(entries)


def truth(detector, name=None):
    return {"name": name or detector, "class_path": "perfect_csi", "detector": detector}


def rates(metric="ber"):
    return {row.estimator: row.value for row in rows_in() if row.metric == metric}


def test_the_config_is_eva_at_500_kmh_behind_full_guards():
    experiment, link = described_by("eva")
    assert link.channel.max_doppler * 3750 == pytest.approx(500 / 3.6 * 4e9 / 299_792_458, rel=1e-3)
    for method in experiment.methods(link):
        frame = experiment.link_of(method, link).frame
        assert frame.guard_indices == uj.guarded_frame(256, 2, 0.5, waveform=method.waveform).guard_indices


def test_a_detector_of_ones_own_joins_the_figure(cli, plug_in):
    plug_in("mine", EXAMPLE)
    own = json.dumps({"name": "mine", "class_path": "threshold", "detector": "mine.SingleTap"})
    small = "--frames", 2, "--snr_db", 8, "--phase_noise_variance", 0, "--waveforms", "[afdm, ofdm]"
    cli("evaluate", "--config", "eva", *small, "--estimators+", own, "--tensorboard", "false")
    assert len(rates()) == 2 * 8
    assert 0 < rates()["AFDM: mine"] < 0.3
    figure = sweep_figure(Results.load(folder_in()), ["ber"])
    assert [axes.get_title()[:4] for axes in figure.axes] == ["AFDM", "OFDM"]
    left, right = (
        [line.get_color() for line in axes.lines if line.get_linestyle() != "None"] for axes in figure.axes
    )
    assert left == right
    assert len({*left[:7]}) == 7
    assert "mine" in [text.get_text() for text in figure.legends[0].get_texts()]


def test_on_a_static_channel_the_example_is_the_mmse_detector(cli, plug_in):
    plug_in("mine", EXAMPLE + VARIANTS)
    weighted = truth(
        {"class_path": "unfolded_jpnce.MRCDetector", "init_args": {"decision_iterations": 0}}, "mrc"
    )
    arguments = *STATIC, *listing(truth("mine.InPlace"), truth("mmse"), weighted)
    cli("evaluate", *arguments)
    assert rates()["mine.InPlace"] == pytest.approx(rates()["mmse"], rel=0.1)
    assert rates()["mrc"] == pytest.approx(rates()["mmse"], rel=0.05)
    before = folder_of(*arguments)
    plug_in("mine", EXAMPLE + VARIANTS + "# changed")
    assert folder_of(*arguments) != before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (listing(truth("mine.Hard")), "Hard returned a tensor of torch.bool"),
        (listing(truth("mine.Short")), "Short returned LLRs of shape"),
        (listing(truth("mine.Missing")), "cannot import"),
        (listing(truth("zf")), "mmse, ep, message_passing, mrc, oamp, or module.Class"),
        (
            listing(truth({"class_path": "mrc", "init_args": {"sweeps": 1}}, "x")),
            "cannot build the detector mrc",
        ),
        (listing({"class_path": "joint", "detector": "mrc"}), "joint cannot take the detector mrc"),
        (
            ("--waveforms", "ofdm", *listing({"class_path": "fast", "waveform": "otfs"})),
            "a waveform of its own",
        ),
        (("--waveforms", "[]"), "waveforms is empty"),
        (("--guard", "wide"), "'full'"),
        (("--guard", "full", "--pilot_share", "null"), "guard needs pilot_share"),
        (("--accuracy", 20), "accuracy must be at most 1"),
        (("--channel", "unfolded_jpnce.DelayProfileChannel", "--channel.speed", 3), "not both"),
    ],
)
def test_wrong_entries_are_named(cli, plug_in, arguments, message):
    plug_in("mine", EXAMPLE + VARIANTS)
    assert message in cli.error("evaluate", *STATIC, *arguments)


def test_a_channel_inherits_nothing_from_the_default_one(cli):
    assert "give either max_doppler" in cli.error(
        "evaluate", "--channel", "unfolded_jpnce.DelayProfileChannel"
    )


def test_coded_blocks_at_several_speeds_with_the_code_in_the_loop(cli):
    entries = listing({"name": "turbo", "class_path": "oracle_turbo", "detector": "oamp"}, truth("oamp"))
    coded = (
        "--metric",
        "bler",
        "--speeds",
        "[1, 140]",
        "--snr_db",
        5,
        "--phase_noise_variance",
        0,
        "--frames",
        48,
    )
    cli("evaluate", "--config", "eva", *coded, "--waveforms", "afdm", *entries, "--tensorboard", "false")
    lost = {(row.estimator, row.speed): row.value for row in rows_in() if row.metric == "bler"}
    assert len(lost) == 4
    assert 0 < lost["AFDM: turbo", 140] <= lost["AFDM: oamp", 140] < 0.6


def test_a_point_goes_on_until_it_is_accurate(cli):
    arguments = *STATIC, "--frames", 2000, "--chunk_frames", 20, "--min_errors", 1, *listing(truth("mmse"))
    cli("evaluate", *arguments, "--accuracy", 0.3)
    (row,) = rows_in()
    assert 20 < row.frames < 2000
    assert 1.2 < row.high / row.value <= 1.3


def test_a_point_without_errors_is_an_upper_limit(cli):
    entries = listing(truth("mmse"), truth("oamp"))
    cli("evaluate", *STATIC, "--snr_db", "[0, 60]", *entries, "--tensorboard", "true")
    figure = sweep_figure(Results.load(folder_in()), ["ber"])
    FigureCanvasAgg(figure).draw()
    (axes,), limit = figure.axes, 1 - 0.05 ** (1 / 16)
    arrows = [line for line in axes.lines if "arrow" in str(line.get_marker())]
    assert [line.get_xydata().tolist() for line in arrows] == [[[60, pytest.approx(limit)]]] * 2
    first, second = (line.get_transform().transform((60, limit)) for line in arrows)
    assert first[0] < second[0]
    assert axes.bbox.contains(*first)
    assert "upper limit" in figure.legends[0].get_texts()[-1].get_text()
    logs = b"".join(path.read_bytes() for path in (folder_in() / "tensorboard/mmse").iterdir())
    assert b"log10_ber_upper_limit" in logs


@pytest.mark.parametrize(
    ("axis", "text"), [("symbol", "+19.0 dB"), ("total", "the frame's power"), ("ebn0", "information bit")]
)
def test_a_plot_says_what_its_snr_means(cli, axis, text):
    arguments = "--metric", "ber", "--frames", 2, "--snr_db", 0, "--snr_axis", axis, "--tensorboard", "false"
    cli("evaluate", *arguments, *listing(truth("mmse")))
    assert text in sweep_figure(Results.load(folder_in()), ["ber"]).axes[0].get_xlabel()


def test_ebn0_counts_the_code_rate():
    frame = uj.Frame(64, pilot_indices=[0], pilot_amplitude=1.0, qam_order=16, prefix_length=0)
    expected = 5 + 10 * math.log10(63 * 4 * 0.75 / 64)
    assert frame.symbol_snr_db(5, "ebn0", code_rate=0.75) == pytest.approx(expected)
    assert frame.symbol_snr_db(5, "total", code_rate=0.75) == pytest.approx(5)
