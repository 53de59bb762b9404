from pathlib import Path

import pytest

from tests.evaluation.folders import folder_in, folder_of
from tests.support import ROOT
from unfolded_jpnce.evaluation.results import Results


@pytest.mark.parametrize(
    "saved",
    [
        b"\xef\xbb\xbfsnr_db: [10]\r\nphase_noise_variance: 1e-3\r\nestimators: [fast]\r\n",
        b"snr_db: 1e1\nphase_noise_variance: [1E-3]\nestimators: fast",
        "snr_db: 10\nestimators: fast\n".encode("utf-16"),
    ],
)
def test_configs_as_people_save_them(cli, saved):
    Path("c.yaml").write_bytes(saved)
    assert folder_of("--config", "c.yaml") == folder_of("--snr_db=[10.0]", "--estimators=[fast]")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("snr: 3", "snr"),
        ("frame: {subcarriers: 3}", "subcarriers"),
        ("frames: 0", "frames must be at least 1"),
        ("frames: 1\nframes: 2", "second time on line 2"),
        ("snr_db: []", "snr_db is empty"),
        ("phase_noise_variance: -1e-3", "phase_noise_variance"),
        ("estimators: [fastest]", "'fastest'"),
        ("estimators: [fast, fast]", "give each a name"),
        ("estimators: [joint]", "does not go with"),
        ("estimators: [{class_path: fast, init: {}}]", "'init'"),
        ("estimators: [{class_path: fast, init_args: {rank: 3}}]", "'rank'"),
        ("estimators: [{class_path: no.Such}]", "cannot import"),
        ("frame: {prefix_length: 3}", "shorter than the delay"),
        ("format_version: 9", "format_version 9"),
        ("- 1", "'key: value'"),
        ("", "c.yaml is empty"),
        ("# frames: 3\n", "c.yaml is empty"),
        ("name:", "name has no value"),
        ("output:", "output has no value"),
        ("channel:", "channel has no value"),
        ("frame:\n#  qam_order: 16", "frame has no value"),
        ("frame: {pilot_indices: }", "frame.pilot_indices has no value"),
        ("estimators: [{name: , class_path: fast}]", "name of fast in estimators has no value"),
        ("format_version:", "format_version in c.yaml has no value"),
        ("format_version: one", "must be a whole number, got 'one'"),
        ("format_version: '4'", "has format_version 4,"),
    ],
)
def test_bad_configs_are_named_before_any_work(cli, text, message):
    Path("c.yaml").write_text(text)
    assert message in cli.error("evaluate", "--config", "c.yaml")
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    "config",
    sorted(path for path in ROOT.glob("configs/**/*.yaml") if not path.stem.startswith(("train", "tdl"))),
    ids=lambda path: path.stem,
)
def test_shipped_configs_build(config):
    assert folder_of("--config", config).name.startswith(config.stem)


@pytest.mark.parametrize(
    ("command", "text", "message"),
    [
        (["train"], "", "is empty"),
        (["train"], "model: {num_layers: }", "model.num_layers has no value"),
        (["train"], "data:\n  snr_db:", "data.snr_db has no value"),
        (["simulate", "a.npy"], "frame:", "frame has no value"),
        (["decode", "a.npy"], "device:", "device has no value"),
    ],
)
def test_every_command_names_what_is_empty(cli, command, text, message):
    Path("c.yaml").write_text(text)
    assert message in cli.error(*command, "--config", "c.yaml")


@pytest.mark.parametrize(
    "text", ["format_version: '1'", "tensorboard:\ncheckpoint:\noscillator:\nframe: {c1: }", "{}"]
)
def test_a_quoted_version_and_optional_values_are_taken(cli, text):
    Path("c.yaml").write_text(text)
    assert folder_of("--config", "c.yaml") == folder_of()


@pytest.mark.parametrize(
    ("written", "name"),
    [(text, text) for text in ("run 😀", "σ² été", "010", "1e3", "no", "1.10", "12:30")]
    + [(r'"\ud83d\ude00"', "😀"), (r"'a\u00e9'", r"a\u00e9")],
)
@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_stay_the_text_that_was_written(cli, written, name):
    text = f"name: {written}\nframes: 1\nsnr_db: 9\nestimators:\n- name: {written}\n  class_path: bound"
    Path("c.yaml").write_text(text, encoding="utf-8")
    cli("evaluate", "--config", "c.yaml", "--tensorboard=false")
    results = Results.load(folder_in())
    assert results.config["name"] == results.rows[0].estimator == name
    assert folder_of("--config", folder_in() / "config.yaml") == folder_in()
