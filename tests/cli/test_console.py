"""Consoles and pipes that are not UTF-8."""

import io
import os
import subprocess
import sys
from pathlib import Path

import pytest

from unfolded_jpnce.cli.main import COMMANDS, main


@pytest.fixture(params=["cp1252", "ascii"])
def printed_by(request, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        stream = io.TextIOWrapper(io.BytesIO(), request.param, write_through=True)
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", stream)
            patch.setattr(sys, "stderr", stream)
            try:
                main(arguments)
                code = 0
            except SystemExit as stop:
                code = stop.code
        text = stream.buffer.getvalue().decode(request.param)
        assert (code, stream.errors) == (0, "strict"), text
        return text

    return run


@pytest.mark.parametrize("command", COMMANDS)
def test_help(printed_by, command):
    assert f"unfolded-jpnce {command}" in printed_by(command, "--help")


def test_a_sweep_spells_its_letters_out_and_saves_them_as_they_are(printed_by):
    estimators = '[{name: "σ 😀", class_path: fast}]'
    text = printed_by(
        "evaluate", "--frames=2", "--snr_db=9", "--tensorboard=false", "--estimators", estimators
    )
    assert "at sigma" in text
    assert r"sigma \U0001f600" in text
    assert "σ 😀" in next(Path().glob("runs/*/results.csv")).read_text(encoding="utf-8")


def test_files_with_greek_names(printed_by):
    assert "to phi.cf32" in printed_by("simulate", "φ.cf32", "--frames=2", "--sounding")
    assert "Doppler [Hz]" in printed_by(
        "estimate", "φ.cf32", "--max_delay=12", "--max_doppler=3", "--sample_rate=1e6"
    )


@pytest.mark.slow
def test_the_benchmark_through_a_real_pipe():
    flags = ["--sections=batch", "--estimators=fast", "--batches=1", "--repeats=1"]
    printed = subprocess.check_output(
        [sys.executable, "-m", "unfolded_jpnce", "benchmark", *flags],
        env={**os.environ, "PYTHONIOENCODING": "cp1252"},
    )
    assert "sigma² = 0.001" in printed.decode("cp1252")
