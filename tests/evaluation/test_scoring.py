"""Every figure of a sweep, against values worked out with NumPy, SciPy or by hand."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, special, stats

import unfolded_jpnce as uj
from tests.evaluation.folders import rows_in
from tests.support import seeded
from unfolded_jpnce.cli import evaluate
from unfolded_jpnce.evaluation.results import Curve, Results, Row
from unfolded_jpnce.evaluation.tally import Tally
from unfolded_jpnce.evaluation.workers import Workers


def test_intervals_cover_the_truth_19_times_in_20():
    draws = -torch.rand(2, 600, 150, generator=seeded(0)).log()
    intervals = [
        Tally.of(top[:70], bottom[:70]).merged(Tally.of(top[70:], bottom[70:])).interval()
        for top, bottom in zip(draws[0], 2 * draws[1], strict=True)
    ]
    assert sum(low < 0.5 < high for low, high in intervals) / 600 == pytest.approx(0.95, abs=0.025)
    assert Tally.of(torch.zeros(300), 118).interval(counts=True)[1] == pytest.approx(0.01, rel=0.01)


def by_the_book(top, bottom):
    """The ratio of means and its 95% interval: the delta method on its log, from the sample covariance."""
    top = np.asarray(top, float)
    pairs = np.stack([top, np.broadcast_to(bottom, top.shape)])
    means = pairs.mean(1)
    gradient = np.array([1, -1]) / means
    deviation = np.sqrt(gradient @ np.cov(pairs) @ gradient / len(top))
    ratio = means[0] / means[1]
    return (ratio, *np.exp(stats.t.interval(0.95, len(top) - 1, np.log(ratio), deviation)))


def test_an_interval_worked_by_hand():
    # The mean is 3 and its standard error 1.08012; t at 3 degrees of freedom is 3.18245.
    tally = Tally.of(torch.tensor([1, 2, 3, 6]), 10)
    assert (tally.ratio, *tally.interval()) == pytest.approx((0.3, 0.095389, 0.943503), rel=1e-4)
    assert Tally.of(torch.tensor([1, 9]), 10).interval(counts=True)[1] == 1
    assert Tally.of(torch.tensor([1, 9]), 10).interval()[1] > 1
    assert Tally.of(torch.tensor([4]), 10).interval() is None


@given(st.integers(3, 40), st.integers(0, 40), st.integers(0, 99))
def test_merged_tallies_give_the_interval_of_all_their_frames(count, split, seed):
    top, other = torch.rand(2, count, dtype=torch.float64, generator=seeded(seed))
    bottom = top + other
    tally = Tally.of(top[:split], bottom[:split]).merged(Tally.of(top[split:], bottom[split:]))
    assert tally.frames == count
    assert (tally.ratio, *tally.interval()) == pytest.approx(by_the_book(top, bottom.numpy()))


def test_no_errors_give_the_exact_binomial_bound():
    expected = stats.binomtest(0, 7, alternative="less").proportion_ci(0.95).high
    assert Tally.of(torch.zeros(7), 118).interval(counts=True) == pytest.approx((0, expected))
    assert Tally.of(torch.zeros(7), 118).interval() == (0, 0)


SPOILER = """
from dataclasses import replace
import torch
import unfolded_jpnce as uj


class Spoiled(uj.FastJPNCE):
    '''Fails in two ways on each chunk's first two frames, and leaves plausible numbers behind.'''

    def forward(self, received, reference):
        estimate = super().forward(received, reference)
        estimate.status[0], estimate.status[2] = uj.Status.NO_SIGNAL, uj.Status.MAX_ITERATIONS
        estimate.gains[1, 0] = torch.nan
        return estimate
"""
SWEEP = ("--frames=11", "--chunk_frames=4", "--precision=64", "--tensorboard=false", "--seed=3")


def chunks_of(*flags):
    """The frames of each point's chunks."""
    trials = evaluate.prepare(flags, Workers())[0].trials
    count = trials.experiment.num_chunks
    return {
        point: [trials.frames(point, chunk) for chunk in range(count)] for point in trials.experiment.points
    }


def figures_of(name, metric, point):
    (row,) = (
        r
        for r in rows_in()
        if (r.estimator, r.metric, r.phase_noise_variance, r.snr_db, r.speed) == (name, metric, *point)
    )
    return row


def dense_norms(matrices):
    return np.linalg.norm(np.concatenate([matrix.numpy() for matrix in matrices]), axis=(1, 2)) ** 2


def test_every_figure_of_a_sounding_sweep(cli, plug_in):
    plug_in("spoiler", SPOILER)
    entries = "[fast, bound, spoiler.Spoiled, {name: blind, class_path: fast, phase_noise: ignored}, "
    entries += "{name: untold, class_path: fast, phase_noise: unknown}]"
    flags = (*SWEEP, "--snr_db=[5,25]", "--phase_noise_variance=[1e-4,1e-2]", f"--estimators={entries}")
    cli("evaluate", *flags)
    assert len(rows_in()) == 4 * (4 * 3 + 1)
    for point, chunks in chunks_of(*flags).items():
        variance, snr_db, _ = point
        assert [len(sent.received) for sent in chunks] == [4, 4, 3]
        energies = dense_norms(sent.channel.matrix() for sent in chunks)
        truth = np.concatenate([sent.channel.phase.numpy() for sent in chunks])
        noise = 10 ** (-snr_db / 10)
        bounds = [uj.cramer_rao_bound(sent.channel, sent.reference, noise, variance) for sent in chunks]
        expected = {("bound", "nmse"): (by_the_book(torch.cat(bounds), energies), 0)}
        for name, told in {"fast": variance, "blind": 0, "untold": None, "Spoiled": variance}.items():
            found = [uj.FastJPNCE(64, 12, 3, told)(sent.received, sent.reference) for sent in chunks]
            errors = dense_norms(
                e.matrix() - sent.channel.matrix() for e, sent in zip(found, chunks, strict=True)
            )
            phase = np.concatenate([estimate.phase.numpy() for estimate in found])
            failed = [0, 1, 4, 5, 8, 9] if name == "Spoiled" else []
            errors[failed], phase[failed] = energies[failed], 0
            expected[name, "nmse"] = by_the_book(errors, energies), len(failed)
            expected[name, "phase_raw"] = by_the_book(((phase - truth) ** 2).mean(1), 1), len(failed)
            expected[name, "phase"] = (
                by_the_book((signal.detrend(phase - truth) ** 2).mean(1), 1),
                len(failed),
            )
        for (name, metric), (figures, failed) in expected.items():
            row = figures_of(name, metric, point)
            assert (row.value, row.low, row.high) == pytest.approx(figures, rel=1e-6), (name, metric)
            assert (row.frames, row.failed_frames, row.bit_errors) == (11, failed, None)


@pytest.mark.slow
def test_every_figure_of_an_error_rate_sweep(cli):
    entries = "[perfect_csi, joint, {name: ep, class_path: perfect_csi, detector: ep}, "
    entries += "{name: blind, class_path: perfect_csi, phase_noise: ignored}, "
    entries += "{name: chain, class_path: fast, detector: ep, feedback_rounds: 1}]"
    flags = (*SWEEP, "--metric=ber", "--snr_db=8", "--min_errors=9999", f"--estimators={entries}")
    cli("evaluate", *flags)
    ((point, chunks),), frame = chunks_of(*flags).items(), uj.Frame()
    mmse, ep, fast = uj.MMSEDetector(frame), uj.EPDetector(frame), uj.FastJPNCE(64, 12, 3, 1e-3)
    receivers = {
        "perfect_csi": lambda sent: mmse(sent.received, sent.channel, 10**-0.8),
        "ep": lambda sent: ep(sent.received, sent.channel, 10**-0.8),
        "blind": lambda sent: mmse(
            sent.received, replace(sent.channel, phase=0 * sent.channel.phase), 10**-0.8
        ),
        "joint": lambda sent: uj.JointReceiver(frame, 12, 3, 1e-3)(sent.received),
        "chain": lambda sent: uj.SequentialReceiver(frame, fast, ep, 1)(sent.received),
    }
    for name, receive in receivers.items():
        found = [receive(sent) for sent in chunks]
        llr = torch.cat([part.llr for part in found]).double().numpy()
        errors = (
            (torch.cat([part.bits for part in found]) != torch.cat([s.bits for s in chunks])).sum(1).numpy()
        )
        row = figures_of(name, "ber", point)
        assert (row.value, row.low, row.high) == pytest.approx(by_the_book(errors, 118)), name
        assert (row.bit_errors, row.frames, row.failed_frames) == (errors.sum(), 11, 0)
        expected = special.expit(-abs(llr)).mean(1)
        assert row.expected_ber == pytest.approx(expected.mean())
        lost, clean, flagged = errors >= 6, errors == 0, expected >= 0.015
        assert (row.lost_frames, row.lost_unreliable) == (lost.sum(), (lost & flagged).sum())
        assert (row.clean_frames, row.clean_unreliable) == (clean.sum(), (clean & flagged).sum())


def test_a_point_ends_with_the_chunk_in_which_its_best_curve_has_enough_errors(cli):
    entries = "[perfect_csi, {name: blind, class_path: perfect_csi, phase_noise: ignored}]"
    flags = (*SWEEP, "--frames=40", "--metric=ber", "--snr_db=6", f"--estimators={entries}")
    (chunks,) = chunks_of(*flags).values()
    detected = (
        uj.MMSEDetector(uj.Frame())(s.received, s.channel, s.noise_variance).bits != s.bits for s in chunks
    )
    totals = np.cumsum([int(wrong.sum()) for wrong in detected])
    for asked, needed in ((totals[2], 3), (totals[2] + 1, 4)):
        cli("evaluate", *flags, f"--min_errors={asked}", f"--output={asked}")
        best, blind = rows_in(str(asked))
        assert (best.frames, blind.frames, best.bit_errors) == (4 * needed, 4 * needed, totals[needed - 1])


def test_a_point_without_errors_gets_a_bound(cli):
    cli("evaluate", *SWEEP, "--metric=ber", "--snr_db=80", "--estimators=perfect_csi")
    (row,) = rows_in()
    assert (row.value, row.low, row.high, row.bit_errors) == (0, 0, pytest.approx(0.23840, rel=1e-4), 0)


def test_frames_have_the_stated_noise_and_are_drawn_afresh():
    flags = ("--frames=600", "--chunk_frames=300", "--snr_db=[0,20]", "--phase_noise_variance=[1e-4,1e-2]")
    points = chunks_of(*flags, "--estimators=bound")
    for (variance, snr_db, _), chunks in points.items():
        for sent in chunks:
            noise = sent.received - sent.channel.apply(sent.reference)
            assert noise.var() == pytest.approx(10 ** (-snr_db / 10), rel=0.03)
            assert sent.channel.phase.diff().var() == pytest.approx(variance, rel=0.04)
    drawn = [*points.values(), *chunks_of(*flags, "--estimators=bound", "--seed=1").values()]
    assert len({complex(sent.channel.gains[0, 0]) for chunks in drawn for sent in chunks}) == 16


def test_the_table_and_the_csv_show_the_rows(tmp_path):
    rows = [
        Row("a", "ber", 0.001, 10.0, 0.02, 0.01, 0.04, 50, 2, 118, 0.03, 5, 4, 30, 1),
        Row("a", "ber", 0.001, 20.0, 0.0, 0.0, 0.03, 100, 3, 0, 1e-4, 0, 0, 100, 2),
        Row("a", "nmse", 0.001, 10.0, 0.01, 0.005, 0.02, 50, 2, None),
        Row("a", "nmse", 0.001, 20.0, 0.002, None, None, 100, 3, None),
    ]
    results = Results({"metric": "ber", "snr_axis": "ebn0"}, {}, [Curve("a", "joint")], rows, [], 0.2)
    assert [" ".join(line.split()) for line in results.table().splitlines()] == [
        "Bit error rate at σ² = 0.001 rad², pilot share 20.0%, with 95% intervals",
        "Eb/N0 10 dB 20 dB failed",
        "a 2.0e-02 (1.0e-02, 4.0e-02) 0.0e+00 (0.0e+00, 3.0e-02) 5",
        "frames 50 100",
        "",
        "NMSE [dB] at σ² = 0.001 rad², pilot share 20.0%, with 95% intervals",
        "Eb/N0 10 dB 20 dB failed",
        "a -20.00 ±3.01 -26.99 5",
        "frames 50 100",
        "",
        "What each method said of its own bits",
        "unreliable, of frames over 5% wrong error-free expected / actual BER",
        "a 4 of 5 3 of 130 1.50 -",
    ]
    results.save(tmp_path)
    assert (tmp_path / "results.csv").read_text().splitlines() == [
        "estimator,metric,phase_noise_variance,snr_db,value,low,high,frames,failed_frames,bit_errors,value_db,"
        "expected_ber,lost_frames,lost_unreliable,clean_frames,clean_unreliable,snr_axis,pilot_share",
        "a,ber,0.001,10.0,0.02,0.01,0.04,50,2,118,-16.99,0.03,5,4,30,1,ebn0,0.2",
        "a,ber,0.001,20.0,0.0,0.0,0.03,100,3,0,,0.0001,0,0,100,2,ebn0,0.2",
        "a,nmse,0.001,10.0,0.01,0.005,0.02,50,2,,-20.0,,,,,,ebn0,0.2",
        "a,nmse,0.001,20.0,0.002,,,100,3,,-26.99,,,,,,ebn0,0.2",
    ]
    assert Results.load(tmp_path) == results


def test_the_oracle_ofdm_and_an_oscillator_are_scored_on_their_own_terms(cli):
    entries = "[fast, {name: ofdm, class_path: fast, waveform: ofdm, init_args: {check_reference: false}}, "
    entries += "{class_path: oracle_lmmse, init_args: {num_frames: 200}}]"
    oscillator = ("--oscillator=StandardOscillator", "--oscillator.model=r1-163984-a")
    flags = (*SWEEP, *oscillator, "--frames=4", "--snr_db=10", f"--estimators={entries}")
    cli("evaluate", *flags)
    trials = evaluate.prepare(flags, Workers())[0].trials
    (point,), link = trials.experiment.points, uj.Link(oscillator=uj.StandardOscillator("r1-163984-a"))
    afdm, ofdm = (trials.frames(point, 0, link) for link in (trials.link, trials.links[1]))
    assert torch.equal(afdm.channel.gains, ofdm.channel.gains)
    assert np.allclose(np.flatnonzero(np.abs(np.fft.fft(ofdm.reference.numpy())) > 1), (0, 9, 31, 44, 49))
    fast = uj.FastJPNCE(64, 12, 3, 1e-3 + link.oscillator.wiener_variance(64), check_reference=False)
    for name, sent, estimate in (
        ("fast", afdm, fast(afdm.received, afdm.reference)),
        ("ofdm", ofdm, fast(ofdm.received, ofdm.reference)),
        ("oracle_lmmse", afdm, uj.OracleLMMSE(link, 1e-3, 200)(afdm.received, 0.1)),
    ):
        truth = sent.channel.matrix()
        expected = dense_norms([estimate.matrix() - truth]).sum() / dense_norms([truth]).sum()
        assert figures_of(name, "nmse", point).value == pytest.approx(expected), name
