"""What the radars find, against the truth, the bound and their own promises."""

import io
import math
import os
from dataclasses import replace

import pytest
import scipy.io
import torch
from matplotlib.figure import Figure
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.sensing.scenes import FRAME, errors, frame_of, rms, simulated
from tests.support import seeded

THREE = uj.Scene(FRAME, [3.3, 3.9, 9.6], [0.31, 0.72, -0.45], [0, -22, -28])
both_kinds = pytest.mark.parametrize("kind", [uj.Radar, uj.MatchedFilterRadar])


def searched(echoes, frame=FRAME, kind=uj.Radar, **options):
    return kind(frame, 12, 1, **options)(echoes.received, echoes.sent)


@pytest.mark.parametrize("own", [False, True])
def test_errors_meet_the_bound_and_the_error_bars(own):
    scene = replace(THREE, own_oscillator=own)
    echoes = simulated(scene, 60, 25, 2e-4)
    found = searched(echoes, own_oscillator=own)
    offsets, bars = errors(found, echoes)
    assert 3 <= found.num_targets.min() <= found.num_targets.float().mean() < 3.1
    assert rms(offsets / torch.stack(scene.bound(echoes, 2e-4))) == pytest.approx([1, 1], abs=0.2)
    assert rms(offsets / bars) == pytest.approx([1, 1], abs=0.2)
    assert found.phase_noise_variance.mean() == pytest.approx(2e-4, rel=0.1)
    assert (found.noise_variance / echoes.noise_variance).mean() == pytest.approx(1, abs=0.03)
    assert (found.gains[:, 0] - echoes.gains[:, 0]).abs().median() < 0.04
    assert not (found.overflow | found.structured_residual | found.at_edge | found.ambiguous).any()


def test_ignoring_the_phase_noise_gives_false_targets():
    echoes = simulated(THREE, 4, 25, 2e-4)
    assert searched(echoes, phase_noise_variance=0).num_targets.min() > 5


@pytest.mark.parametrize("waveform", ["afdm", "ofdm", "otfs", "ocdm"])
def test_any_waveform_with_a_gap_and_a_pulse(waveform):
    frame, settings = frame_of(waveform=waveform, qam_order=16), {"frame_gap": 37, "pulse": "raised_cosine"}
    echoes = simulated(replace(THREE, frame=frame, **settings), 2, 30, 1e-4)
    found = searched(echoes, frame, **settings)
    offsets, bars = errors(found, echoes)
    assert found.num_targets.tolist() == [3, 3]
    assert (offsets.abs() < 4 * bars).all()


@both_kinds
@pytest.mark.parametrize(("count", "bursts"), [(1, 600), (4, 400)])
def test_false_alarms_on_noise(kind, count, bursts):
    echoes = simulated(uj.Scene(FRAME, [], [], num_frames=count), bursts, 0)
    found = searched(echoes, kind=kind, false_alarm=0.1, max_targets=4)
    assert 0.05 < (found.num_targets > 0).float().mean() < 0.2
    assert (found.noise_variance / echoes.noise_variance).mean() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@both_kinds
@pytest.mark.parametrize(("count", "length"), [(1, 64), (1, 256), (8, 64)])
def test_rare_false_alarms_on_noise(kind, count, length):
    frame = frame_of(length)
    found = searched(
        simulated(uj.Scene(frame, [], [], num_frames=count), 5000, 0), frame, kind, max_targets=4
    )
    print(kind.__name__, count, length, rate := float((found.num_targets > 0).float().mean()))
    assert 0.005 < rate < 0.02


def test_noise_alone_shows_no_phase_noise():
    found = searched(simulated(uj.Scene(FRAME, [], []), 2, 0))
    assert found.num_targets.tolist() == [0, 0]
    assert found.phase_noise_variance.isnan().all()


@pytest.mark.parametrize("gains_db", [[0, -10, -15], [0] * 6], ids=["one strong", "none stands out"])
def test_a_phase_that_wanders_by_many_turns(gains_db):
    count = len(gains_db)
    scene = uj.Scene(FRAME, torch.linspace(1, 11, count), torch.linspace(-0.8, 0.7, count), gains_db, 48)
    echoes = simulated(scene, 4, 0, 5e-3)
    found = searched(echoes)
    assert found.num_targets.tolist() == [count] * 4
    assert found.phase_noise_variance.tolist() == pytest.approx([5e-3] * 4, rel=0.35)
    # A common slope is the same as a common Doppler.
    assert (found.phase - echoes.phase)[..., 32].diff().std(-1).max() < 0.4


def test_the_phases_slope_goes_to_the_dopplers_as_its_prior_says():
    echoes = simulated(uj.Scene(FRAME, [3.3, 7], [0.3, -0.5], [0, -15], 32), 8, 20, 3e-2)
    assert searched(echoes).phase[:, -1, -1].abs().max() < 0.05 * math.sqrt(3e-2 * 32 * 80)


def in_clutter(level_db, **fields):
    """Two targets, and 40 static scatterers with this much power in all."""
    delays = (12 * torch.rand(40, generator=seeded(1))).tolist()
    gains_db = [0, -10, *[level_db - 16] * 40]
    return uj.Scene(FRAME, [4.4, 8.1, *delays], [0.45, -0.7, *[0] * 40], gains_db, **fields)


@pytest.mark.parametrize(
    ("level_db", "own", "offset"), [(35, False, 0), (25, True, 0), (35, False, 0.37), (-100, False, 0)]
)
def test_static_clutter_is_set_aside(level_db, own, offset):
    scene = in_clutter(level_db, own_oscillator=own)
    echoes = simulated(replace(scene, dopplers=[k + offset for k in scene.dopplers]), 10, 10, 3e-4)
    found = searched(echoes, static_clutter=True, own_oscillator=own, max_frequency_offset=2 * offset)
    offsets, bars = errors(found, replace(echoes, dopplers=echoes.dopplers - offset), 2)
    assert 20 <= found.num_targets.sum() <= 21
    assert rms(offsets / bars) == pytest.approx([1, 1], abs=0.45)
    assert not (found.overflow | found.structured_residual).any()


def test_clutter_does_not_raise_the_false_alarms():
    scene = in_clutter(30, num_frames=3)
    echoes = simulated(replace(scene, gains_db=[-200, -200, *scene.gains_db[2:]]), 150, 0, 1e-4)
    assert 0.03 < searched(echoes, static_clutter=True, false_alarm=0.1).num_targets.float().mean() < 0.16


@pytest.mark.skipif("MEASURED_60GHZ" not in os.environ, reason="needs the measured channels")
def test_targets_beside_measured_clutter():
    taps = torch.from_numpy(scipy.io.loadmat(os.environ["MEASURED_60GHZ"])["true_taps"])
    frame = frame_of(256, 64)
    echoes = simulated(uj.Scene(frame, [11.3, 40.6], [0.4, -0.6], [0, -10]), 16, 0, 1e-4, dtype=taps.dtype)
    response = torch.fft.fft(100 * taps / taps.norm(dim=-1, keepdim=True), 256).unsqueeze(1)
    clutter = torch.fft.ifft(torch.fft.fft(echoes.sent) * response) * (1j * echoes.phase).exp()
    found = uj.Radar(frame, 63, 1, static_clutter=True)(echoes.received + clutter, echoes.sent)
    offsets, bars = errors(found, echoes)
    print(found, rms(offsets / bars), found.num_targets.sum())
    assert 32 <= found.num_targets.sum() <= 33
    assert rms(offsets / bars) == pytest.approx([1, 1], abs=0.3)


def test_too_many_scatterers_leave_the_strongest_and_a_warning():
    scene = uj.Scene(FRAME, [1, 3, 5, 7, 9, 11], [0.8, -0.3, 0.1, -0.7, 0.5, 0.2], [-15, 0, -12, -3, -18, -6])
    echoes = simulated(scene, 2, 20, 1e-4)
    with pytest.warns(UserWarning, match="holds more scatterers"):
        found = searched(echoes, max_targets=3)
    assert found.delays.round().tolist() == [[3, 7, 11]] * 2
    assert "overflow=2 of 2" in repr(found)
    assert not searched(echoes, max_targets=6).overflow.any()


def test_scatterers_too_dense_to_resolve_say_so():
    delays, dopplers = torch.rand(2, 400, generator=seeded(0))
    echoes = simulated(uj.Scene(FRAME, 12 * delays, 2 * dopplers - 1), 2, 10)
    with pytest.warns(UserWarning, match="more scatterers"):
        assert searched(echoes).overflow.all()


@pytest.mark.parametrize(("delay", "doppler"), [(15, 0.2), (4, 3.1), (4, 1.12)])
def test_a_target_beyond_the_ranges_is_flagged(delay, doppler):
    found = searched(simulated(uj.Scene(FRAME, [2, delay], [0.5, doppler], [0, -5]), 1, 10))
    assert found.structured_residual | found.at_edge


def test_a_lone_chirp_is_ambiguous():
    echoes = simulated(uj.Scene(FRAME, [3], [0], num_frames=1), 1, 10, sent=FRAME.pilot_signal())
    with pytest.warns(uj.AmbiguousReferenceWarning):
        assert uj.Radar(FRAME, 12, 10)(echoes.received, echoes.sent).ambiguous


def test_decoded_frames_serve_as_the_known_ones():
    frame, generator = uj.design_frame(128, 8, 1), seeded(0)
    code = uj.LDPCCode(frame.num_bits // 2, frame.num_bits, 2)
    sent = frame.modulate(code.encode(torch.randint(2, (2, 6, code.k), generator=generator)))
    echoes = simulated(uj.Scene(frame, [1.2, 5.4], [0.1, -0.6], [0, -20], 6), 2, 15, 1e-4, sent=sent)
    echoes.received[1, 2] += 3 * torch.randn(128, dtype=torch.complex64, generator=generator)
    result = uj.UnfoldedReceiver(frame, 8, 1, pulse="sinc", code=code)(echoes.received)
    radar = uj.Radar(frame, 8, 1)
    found = radar(echoes.received, result)
    assert (found.num_frames.tolist(), found.num_targets.tolist()) == ([6, 5], [2, 2])
    assert_close(found.delays[0], radar(echoes.received, sent).delays[0], equal_nan=True)
    assert (found.noise_variance / echoes.noise_variance).tolist() == pytest.approx([1, 1], abs=0.15)


@both_kinds
def test_bursts_stand_alone_at_any_scale_and_bad_ones_say_so(kind):
    echoes = simulated(uj.Scene(FRAME, [3.3], [0.31]), 5, -4, 1e-4)
    received, clean = echoes.received * 1e-15, searched(echoes, kind=kind)
    received[0], received[1], received[2, 3, 7] = 0, math.nan, math.inf
    found = searched(replace(echoes, received=received), kind=kind)
    assert found.status.tolist() == [uj.Status.NO_SIGNAL, uj.Status.INVALID_INPUT, 0, 0, 0]
    assert (found.num_frames.tolist(), found.num_targets.tolist()) == ([0, 0, 7, 8, 8], [0, 0, 1, 1, 1])
    assert found.delays[:2].isnan().all()
    assert found.dopplers[:, 1:].isnan().all()
    assert_close(found.delays[3:], clean.delays[3:], equal_nan=True)
    assert_close(1e15 * found.gains[3:], clean.gains[3:], atol=1e-4, rtol=0)


@both_kinds
def test_shapes(kind):
    radar, echoes = (
        kind(FRAME, 12, 1),
        simulated(
            uj.Scene(FRAME, [3.3], [0.3]),
            6,
            0,
            sent=FRAME.modulate(torch.randint(2, (126,), generator=seeded(0))),
        ),
    )
    sent = echoes.sent[0, 0]
    assert radar(echoes.received.view(2, 3, 8, 64), sent).delays.shape == (2, 3, 64)
    assert radar(echoes.received[0, 0], sent).num_targets.shape == ()
    assert radar(echoes.received[:0], sent).delays.shape == (0, 64)
    assert radar(echoes.received[0].cdouble(), sent).delays[0].item() == pytest.approx(3.3, abs=0.1)


def test_clean_echoes_give_no_further_targets():
    found = searched(simulated(THREE, 2, math.inf))
    assert found.num_targets.tolist() == [3, 3]
    assert found.delays[0, :3].tolist() == pytest.approx(THREE.delays, abs=1e-4)
    assert not (found.structured_residual | found.overflow).any()


def test_what_is_not_estimated_has_no_error_bar():
    echoes = simulated(uj.Scene(FRAME, [3], [0]), 1, 10)
    found = uj.Radar(FRAME, 12, 0, pulse=None)(echoes.received, echoes.sent)
    assert (found.num_targets, found.delays[0, 0], found.dopplers[0, 0]) == (1, 3, 0)
    assert (found.delay_std.isnan() & found.doppler_std.isnan()).all()


def test_the_matched_filter_is_within_its_windows_loss_of_the_bound():
    scene = uj.Scene(FRAME, [3.3], [0.31])
    echoes = simulated(scene, 100, -3)
    found = searched(echoes, kind=uj.MatchedFilterRadar)
    ratios = rms(errors(found, echoes)[0] / torch.stack(scene.bound(echoes)))
    assert 1 < min(ratios) <= max(ratios) < 1.8
    assert found.gains[:, 0].abs().mean() == pytest.approx(1, abs=0.05)


def test_the_map_loses_its_skirt_and_has_the_targets_in_metres():
    units, scene = uj.Units(15e6, 64, 30e9), uj.Scene(FRAME, [3, 9], [0.3, -0.5], [0, -30])
    echoes = simulated(scene, 1, 30, 2e-4)
    found = searched(echoes)
    before, after = found.map_before[0], found.map_after[0]
    assert before[9, -8:].mean() > 10 * after[9, -8:].mean()
    assert 10 * after.max().log10() == pytest.approx(30 + 10 * math.log10(512), abs=0.5)
    motion = found.in_metres(units)
    assert motion.ranges[0, :2].tolist() == pytest.approx([29.98, 89.94], abs=0.6)
    assert motion.range_std[0, 1] / found.delay_std[0, 1] == pytest.approx(9.993, abs=1e-3)
    figure = found.plot(units=units, truth=echoes, figure=Figure())
    figure.savefig(io.BytesIO(), dpi=20)
    mesh, _, marks = figure.axes[1].collections
    assert_close(torch.tensor(marks.get_offsets().data).float(), torch.stack(motion[:2], -1)[0, :2])
    row, column = divmod(int(mesh.get_array().argmax()), len(after))
    centre = mesh.get_coordinates()[row : row + 2, column : column + 2].mean((0, 1))
    assert centre.tolist() == pytest.approx([30, 0.3 * 15e6 / 64 * 0.005], rel=0.06)


SENT = simulated(THREE, 2, 10).sent


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: uj.Radar(FRAME, 17, 1), "prefix of 16"),
        (lambda: uj.Radar(FRAME, 12, 1000), "max_doppler must be at most 32"),
        (lambda: uj.Radar(FRAME, 12, 1, false_alarm=0), "false_alarm"),
        (lambda: uj.Radar(FRAME, 12, 1, max_frequency_offset=1), "needs static_clutter"),
        (lambda: uj.Radar(FRAME, 12, 1)(SENT, SENT[:, :3]), "8 frames in a burst, and sent has 3"),
        (lambda: uj.Radar(FRAME, 12, 1)(SENT, SENT[:1].expand(3, -1, -1)), r"does not fit \(2, T, 64\)"),
        (lambda: uj.Radar(FRAME, 12, 1)(SENT[:, :0], SENT[0, 0]), "holds no frames"),
        (lambda: uj.Radar(FRAME, 12, 1)(SENT[0, 0].expand(10**6, -1), SENT[0, 0]), "over the limit"),
        (lambda: uj.Radar(FRAME, 12, 1, frame_gap=10**9)(SENT, SENT), "over the limit"),
        (lambda: uj.Radar(frame_of(32), 16, 1, static_clutter=True)(*SENT[:, 0, :32]), "use more frames"),
        (lambda: uj.Radar(frame_of(2**20, 4000), 4000, 1), "over the limit"),
        (lambda: uj.MatchedFilterRadar(FRAME, 12, 1, window="hanning2"), "window"),
    ],
)
def test_wrong_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
