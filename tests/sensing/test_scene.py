"""The simulator and the bound, against the defining sums, closed forms and dense algebra."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.sensing.scenes import FRAME, echo, frame_of, simulated, times_of
from tests.support import frames, seeded
from unfolded_jpnce.sensing.own_oscillator import DelayedPhase

DOUBLE = {"dtype": torch.complex128}


@given(st.floats(0, 16), st.floats(-4, 4), st.integers(1, 4), st.integers(0, 30), st.booleans())
def test_echoes_are_the_defining_sum(delay, doppler, count, gap, own):
    scene = uj.Scene(FRAME, [delay, 3], [doppler, 0], [0, -6], count, own, frame_gap=gap)
    found = simulated(scene, 1, math.inf, 0 if own else 1e-3, **DOUBLE)
    paths = zip(found.gains[0], scene.delays, scene.dopplers, strict=True)
    clean = sum(gain * echo(FRAME, found.sent, tau, k, gap) for gain, tau, k in paths)
    assert_close(found.received, clean * (1j * found.phase).exp(), atol=1e-6, rtol=0)
    assert found.gains.abs()[0].tolist() == pytest.approx([1, 10**-0.3])


@pytest.mark.parametrize(("pulse", "delay"), [(None, 5), ("sinc", 2.3), ("raised_cosine", 7.6)])
def test_one_frame_is_a_path_channel_behind_any_chirp(pulse, delay):
    frame, lags = uj.Frame(c1=0.0371), (-3, 12) if pulse else None
    found = simulated(
        uj.Scene(frame, [delay], [1.3], num_frames=1, pulse=pulse, lags=lags), 2, math.inf, **DOUBLE
    )
    paths = {name: getattr(found, name) for name in ("gains", "delays", "dopplers")}
    channel = uj.PathChannel(
        **paths, phase=found.phase[:, 0], pulse=pulse and uj.Pulse(pulse, lags), c1=0.0371
    )
    assert_close(found.received[:, 0], channel.apply(found.sent[:, 0]), atol=1e-5, rtol=0)


@pytest.mark.parametrize("delay", [0, 2, 12])
def test_an_own_oscillator_leaves_the_phase_that_it_gathers_over_the_delay(delay):
    found = simulated(uj.Scene(FRAME, [delay], [0.3], own_oscillator=True), 40, math.inf, 1e-3, **DOUBLE)
    turn = (found.received / (found.gains[..., None] * echo(FRAME, found.sent, delay, 0.3))).angle()
    assert turn.square().mean() == pytest.approx(1e-3 * delay, rel=0.1, abs=1e-12)
    assert_close(
        turn[..., delay:], found.phase[..., delay:] - found.phase[..., : 64 - delay], atol=1e-5, rtol=0
    )


def test_the_snr_counts_all_that_is_sent():
    found = simulated(uj.Scene(uj.Frame(), [], []), 20, 10)
    assert found.received.var() == pytest.approx(0.1 * found.sent.abs().square().mean().item(), rel=0.05)
    assert found.noise_variance[0] == pytest.approx(found.received.var().item(), rel=0.05)


def test_metres_follow_the_speed_of_light():
    units = uj.Units(15e6, 64, 30e9)
    scene = uj.Scene.in_metres(FRAME, units, [99.93], [-50])
    assert (scene.delays[0], scene.dopplers[0]) == pytest.approx((10, -10_007 / (15e6 / 64)), rel=1e-3)
    one_way = uj.Scene.in_metres(FRAME, units, [99.93], [-50], two_way=False)
    assert (2 * one_way.delays[0], 2 * one_way.dopplers[0]) == (scene.delays[0], scene.dopplers[0])


def test_one_target_has_the_textbook_bound():
    scene = uj.Scene(frame_of(waveform="ofdm"), [4.3], [0.2])
    found = scene.bound(simulated(scene, 8, 10))
    energy, spread = 10 * 8 * 64, 2 * math.pi * times_of(FRAME, 8).std().item() / 64
    assert found.delay_std.mean() == pytest.approx(math.sqrt(3 / (2 * math.pi**2 * energy)), rel=0.02)
    assert found.doppler_std.mean() == pytest.approx(1 / (spread * math.sqrt(2 * energy)), rel=0.02)


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("variance", [0, 1e-3])
def test_the_bound_inverts_the_dense_fisher_information(own, variance):
    frame = frame_of(32, 8)
    scene = uj.Scene(frame, [2, 6], [0.4, -0.7], [20, 0], 3, own)
    found, times = simulated(scene, 1, 5, **DOUBLE), times_of(frame, 3).long() + 8 * own

    def mean(values):
        real, imaginary, delays, dopplers, phase = *values[:8].view(4, 2), values[8:].cumsum(0)
        parts = (
            torch.complex(real[p], imaginary[p])
            * echo(frame, found.sent[0], delays[p], dopplers[p])
            * (1j * (phase[times] - own * phase[times - int(scene.delays[p])])).exp()
            for p in range(2)
        )
        return torch.view_as_real(sum(parts)).flatten()

    truth = found.gains.real, found.gains.imag, found.delays, found.dopplers, torch.zeros(1, 120)
    jacobian = torch.func.jacfwd(mean)(torch.cat(truth, 1)[0])
    prior = torch.tensor([0] * 8 + [1 / (variance or 1e-14)] * 120, dtype=torch.float64)
    expected = (
        (2 * jacobian.T @ jacobian / found.noise_variance + prior.diag()).inverse().diagonal()[4:8].sqrt()
    )
    assert_close(torch.cat(scene.bound(found, variance), 1)[0], expected, atol=0, rtol=1e-4)


def test_the_bound_takes_a_links_paths_and_gives_nan_for_whole_delays():
    sent = frames(200, 20, 1e-3)
    bound = uj.delay_doppler_bound(uj.Frame(), sent.reference, sent.channel, sent.noise_variance, 1e-3)
    estimate = uj.FastJPNCE(phase_noise_variance=1e-3)(sent.received, sent.reference)
    strongest = bound.doppler_std.gather(1, sent.channel.gains.abs().argmax(-1, keepdim=True))[:, 0]
    assert (estimate.doppler_std[:, 0] / strongest).median() == pytest.approx(1, abs=0.02)
    assert bound.delay_std.isnan().all()


@given(st.integers(0, 20), st.integers(1, 3), st.integers(21, 50))
def test_the_banded_phase_step_is_the_dense_one(last, count, period):
    generator, size = seeded(0), count * period
    by_lag, rows = (torch.randn(2, height, size, generator=generator, **DOUBLE) for height in (last + 1, 3))
    by_lag, identity = by_lag * (torch.arange(size) % period >= 20), torch.eye(size, dtype=torch.float64)
    acts = 1j * sum(by_lag[:, lag, :, None] * (identity - identity.roll(-lag, 1)) for lag in range(last + 1))
    steps = identity - identity.roll(-1, 1).tril()
    dense, system = (
        steps.T @ steps + 0.3 * (acts.mH @ acts).real,
        DelayedPhase(by_lag, period, 0.3 + 0 * rows.real[:, 0, :1]),
    )
    assert_close(system.coupling(rows.unsqueeze(1))[:, 0], math.sqrt(0.3) * (rows @ acts.conj()).real)
    assert_close(system.solve(rows.real), rows.real @ dense.inverse())
    assert_close(system.log_determinant(), dense.logdet())
    assert_close(system.freedom()[:, 0], size - (dense.inverse() @ steps.T @ steps).diagonal(0, 1, 2).sum(-1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: uj.Scene(FRAME, [1, 2], [0]), "2 delays and 1 dopplers"),
        (lambda: uj.Scene(FRAME, [17], [0]), "prefix of 16"),
        (lambda: uj.Scene(FRAME, [-1], [0]), "at least 0"),
        (lambda: uj.Scene(FRAME, [1], [5000]), "at most 32"),
        (lambda: uj.Scene(FRAME, [1.5], [0], pulse=None), "needs a pulse"),
        (lambda: uj.Scene.in_metres(FRAME, uj.Units(15e6, 64, 30e9), [200], [0]), "covers 159.9 m"),
        (lambda: uj.Scene.in_metres(frame_of(128), uj.Units(15e6), [20], [0]), "num_subcarriers=64"),
        (lambda: simulated(uj.Scene(FRAME, [1], [0], num_frames=10**9), 100, 0), "over the limit"),
    ],
)
def test_wrong_scenes_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
