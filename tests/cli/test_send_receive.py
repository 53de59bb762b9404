"""``send`` and ``receive``."""

import os
import random
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from tests.support import noise
from unfolded_jpnce.cli import reception

TWICE = ("--oversampling", 2)
DATA = random.Random(0).randbytes(1200)


def sent(cli, data=DATA, *flags, name="tx.cf32"):
    Path("in.bin").write_bytes(data)
    cli("send", "in.bin", name, *TWICE, *flags)
    return np.fromfile(name, np.complex64) if name.endswith("cf32") else None


def on_air(samples):
    heard = np.convolve(np.pad(samples, 900), [0.9, 0, 0, 0.4j])
    (heard + 0.06 * noise(len(heard)).numpy()).astype(np.complex64).tofile("rx.cf32")


def not_whole(cli, *flags):
    with pytest.raises(SystemExit) as stopped:
        cli("receive", "rx.cf32", "--output", "out.bin", *(flags or TWICE))
    assert stopped.value.code == 3
    assert not Path("out.bin").exists()
    return cli.capsys.readouterr().err


@pytest.mark.parametrize("data", [b"", b"\0", DATA], ids=len)
def test_a_file_comes_back(cli, data):
    on_air(sent(cli, data))
    said = cli("receive", "rx.cf32", *TWICE, "--output", "out.bin")
    assert Path("out.bin").read_bytes() == data
    for fact in (
        "0 block errors",
        "SNR 1",
        "offset",
        "× real time",
        f"{len(data):,} bytes in 4-QAM at rate 1/2",
    ):
        assert fact in said


def test_sigmf_needs_no_flags_and_nothing_is_replaced(cli):
    sent(cli, b"abc", "--qam-order", 16, "--code-rate", "3/4", "--sample-type", "ci8", name="a.sigmf-meta")
    assert "16-QAM at rate 3/4" in cli("receive", "a.sigmf-meta", "--output", "out.bin")
    assert Path("out.bin").read_bytes() == b"abc"
    assert "--overwrite" in cli.error("receive", "a.sigmf-meta", "--output", "out.bin")
    assert "--overwrite" in cli.error("send", "in.bin", "a.sigmf-data")
    assert "the input" in cli.error("receive", "a.sigmf-meta", "--output", "a.sigmf-data", "--overwrite")
    assert "the input" in cli.error("send", "in.bin", "in.bin", "--overwrite")


def test_a_loop_is_joined_anywhere_and_may_be_cut_within_a_sample(cli):
    samples = sent(cli)
    on_air(np.roll(samples, 20_011))
    os.truncate("rx.cf32", Path("rx.cf32").stat().st_size - 3)
    cli("receive", "rx.cf32", *TWICE, "--output", "out.bin")
    assert Path("out.bin").read_bytes() == DATA


def test_what_is_missing_is_said_and_the_rest_is_kept(cli):
    on_air(sent(cli)[: 36 * 544 + 100])
    Path("out.bin.partial").write_bytes(b"earlier")
    said = not_whole(cli)
    for fact in (
        "630 bytes came, of 1,200",
        "bytes 630 to 1,199",
        "28 frames",
        "not in the recording",
        "partial1",
    ):
        assert fact in said
    assert (Path("out.bin.partial1").read_bytes(), Path("out.bin.partial").read_bytes()) == (
        DATA[:630],
        b"earlier",
    )


def test_a_wrong_setting_is_named(cli):
    on_air(sent(cli, b"").conj())
    assert "--swap-iq" in not_whole(cli)
    cli("receive", "rx.cf32", *TWICE, "--output", "out.bin", "--swap-iq")


@pytest.mark.slow
def test_too_much_noise_is_named(cli):
    samples = sent(cli)
    (samples + 0.45 * noise(len(samples)).numpy()).astype(np.complex64).tofile("rx.cf32")
    said = not_whole(cli)
    assert "SNR is too low" in said
    assert " dB" not in said


def later(samples, other, frames):
    return np.pad(samples, (0, frames * 544)) + np.pad(other, (frames * 544, 0))


def in_bursts(samples, every):
    hit = np.arange(len(samples)) // 1500 % every == 1
    return samples + 2 * hit * noise(len(samples)).numpy()


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("mixed", "winner"),
    [
        (lambda ours, theirs: ours + 0.3 * theirs, 0),
        (lambda ours, theirs: np.r_[ours[: 40 * 544], theirs[40 * 544 :]], None),
        slow(lambda ours, theirs: later(0.3 * ours, theirs, 3), 1),
        slow(lambda ours, theirs: ours + 1j * theirs, None),
        slow(lambda ours, theirs: later(ours, theirs, 40), None),
        slow(lambda ours, theirs: np.r_[ours[: 40 * 544], theirs], 1),
        slow(lambda ours, _: in_bursts(ours, 15), 0),
        slow(lambda ours, _: in_bursts(ours, 3), None),
    ],
)
def test_interference_gives_a_file_that_was_sent_or_none(cli, mixed, winner):
    files = DATA, DATA[::-1]
    on_air(mixed(*(sent(cli, data, "--overwrite") for data in files)))
    if winner is None:
        not_whole(cli)
    else:
        cli("receive", "rx.cf32", *TWICE, "--output", "out.bin")
        assert Path("out.bin").read_bytes() == files[winner]


@pytest.mark.slow
def test_a_few_frames_that_decode_do_not_hide_the_cause(cli):
    samples, frames = sent(cli), np.arange(200 * 544) // 544
    spared = np.isin(frames, range(20, 24))[: len(samples)]
    on_air(samples + 0.6 * ~spared * noise(len(samples)).numpy())
    said = not_whole(cli)
    assert "none describes a file. The SNR is too low for 4-QAM at rate 1/2" in said
    assert " dB" not in said


def test_ctrl_c_keeps_what_came_and_does_not_blame_the_signal(cli, monkeypatch):
    def interrupted(_, blocks):
        yield next(iter(blocks))[: 40 * 544]
        raise KeyboardInterrupt

    on_air(sent(cli))
    monkeypatch.setattr(reception.Progress, "watched", interrupted)
    with pytest.raises(SystemExit) as stopped:
        cli("receive", "rx.cf32", *TWICE, "--output", "out.bin")
    said = cli.capsys.readouterr().err
    assert (stopped.value.code, "It was interrupted." in said, "--repair" in said) == (130, True, False)
    assert Path("out.bin.partial").read_bytes()[:200] == DATA[:200]


def test_it_says_when_it_falls_behind(cli, monkeypatch):
    on_air(np.zeros(4000))
    monkeypatch.setattr(reception, "_BEARABLE_LAG", 0)
    monkeypatch.setattr(reception, "diagnose", lambda *_: "")
    assert "falling behind" in not_whole(cli, *TWICE, "--sample-rate", 1e15)
    assert "behind" not in not_whole(cli, *TWICE, "--sample-rate", 1)


def test_named_pipes_at_both_ends(cli):
    for name in ("in.bin", "air.ci16", "copy.ci16"):
        os.mkfifo(name)
    heard = []
    threading.Thread(target=Path("in.bin").write_bytes, args=[DATA], daemon=True).start()
    reader = threading.Thread(target=lambda: heard.append(Path("air.ci16").read_bytes()), daemon=True)
    reader.start()
    cli("send", "in.bin", "air.ci16", *TWICE)
    reader.join()
    threading.Thread(target=Path("copy.ci16").write_bytes, args=[heard[0] + b"\0"], daemon=True).start()
    cli("receive", "copy.ci16", *TWICE, "--output", "out.bin")
    assert Path("out.bin").read_bytes() == DATA


@pytest.mark.slow
def test_bytes_leave_while_the_pipe_is_open(tmp_path):
    def command(*words):
        return [sys.executable, "-m", "unfolded_jpnce", *words, "--oversampling=2", "--sample-type=cu8"]

    data = DATA * 10
    samples = subprocess.check_output(command("send", "-", "-"), input=data)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": tmp_path}
    with subprocess.Popen(command("receive", "-", "--output", "-"), **pipes) as receive:
        receive.stdin.write(samples[: 2 * 544 * (6 + 50 + 16)])
        receive.stdin.flush()
        first = receive.stdout.read(50 * 21)
        receive.stdin.write(samples[2 * 544 * 72 :])
        receive.stdin.flush()
        assert (first + receive.stdout.read(), receive.wait()) == (data, 0)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("send", "none.bin", "a.cf32"), "no file"),
        (("send", ".", "a.cf32"), "folder"),
        (("send", "in.bin", "a.npy"), "must end in"),
        (("send", "in.bin", "a.cf32", "--repair", 25), "repair"),
        (("send", "in.bin", "a.cf32", "--code-rate", "1/0"), "--code-rate"),
        (("send", "in.bin", "a.cf32", "--code-rate", 0.6), "1/2, 2/3"),
        (("send", "in.bin", "a.cf32", "--qam-order", 8), "qam_order"),
        (("send", "in.bin", "a.cf32", "--sample-rate", 0), "--sample-rate"),
        (("receive", "none.cf32", "--output", "a"), "no file"),
        (("receive", "in.bin", "--output", "."), "folder"),
        (("receive", "in.bin", "--output", "a", "--processes", 0), "processes"),
        (("receive", "in.bin"), "output"),
    ],
)
def test_bad_flags(cli, flags, message):
    Path("in.bin").write_bytes(DATA)
    assert message in cli.error(*flags)
    assert [path.name for path in Path().iterdir()] == ["in.bin"]
