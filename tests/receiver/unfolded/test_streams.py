"""UnfoldedReceiver and the true-channel detectors on several streams."""

import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.receiver.unfolded.links import DIFFUSE, code_of, coded_frames, model_of, unfolded_for, uplink_of
from tests.support import error_rate, frames, noise
from unfolded_jpnce import Status
from unfolded_jpnce._core.batching import map_tensors, tensors_in
from unfolded_jpnce._core.numerics import detrended, phasor, power
from unfolded_jpnce.cli.evaluate import described_by
from unfolded_jpnce.receiver.detectors.turbo import TurboDetector
from unfolded_jpnce.receiver.unfolded.mixing import StreamMatrix

pytestmark = pytest.mark.filterwarnings("error::unfolded_jpnce.OutsideTrainingWarning")
LINK = uplink_of(length=128)
CODE = code_of(LINK.frame)
BRIEF = {"num_layers": 5, "max_retries": 1}
# Each sends data on the other's pilot.
OWN_BINS = [uj.Frame(256, 5 / 512, pilot_indices=[index], pilot_amplitude=9) for index in (0, 128)]


@given(st.integers(1, 4), st.integers(1, 8), st.integers(0, 100))
def test_the_streams_matrices_are_those_of_dense_algebra(streams, antennas, seed):
    gains, vector = noise(2, antennas, streams, 3, 5, seed=seed), noise(2, streams, 3, 5, seed=seed + 1)
    precision, loading = 0.1 + power(gains[:, :, 0].roll(1, -1)), 0.1 + power(vector.roll(1, -1))
    gram = StreamMatrix.gram(gains, power(gains), precision)
    inverse = gram.loaded_inverse(loading)
    dense = torch.einsum("bautf,batf,bawtf->btfuw", gains.conj(), precision + 0j, gains)
    expected = (dense + loading.movedim(1, -1).diag_embed()).inverse()
    solved = (expected @ vector.movedim(1, -1).unsqueeze(-1))[..., 0]
    assert_close(torch.stack(inverse.times(vector.unbind(1)), -1), solved)
    assert_close(inverse.product_diagonal(gram).movedim(1, -1), (expected @ dense).diagonal(0, -2, -1).real)


@pytest.mark.parametrize("c1", [5 / 512, 0.0131])
def test_the_operators_turn_each_stream_before_its_channel(c1):
    pair = [replace(frame, c1=c1) for frame in OWN_BINS]
    rotation, symbols, samples = (
        phasor(noise(2, 2, 256).real),
        noise(2, 2, 255, seed=1),
        noise(2, 3, 256, seed=2),
    )
    model = model_of(pair).rotated(rotation)
    coefficients = noise(2, 3, 2, *model.prior.shape, seed=3)
    taps = model.delays.modes.T.to(coefficients) @ coefficients.mT @ model.over_time[:, :256]
    matrix = uj.TapChannel(values=taps, first_lag=-6, phase=0 * taps.real[..., 0, :], c1=c1).matrix()
    matrix = matrix * rotation[:, None, :, None]
    carriers = torch.stack([frame.carriers(frame.data_indices, taps.dtype, None) for frame in pair])
    pilots = torch.stack([frame.pilot_signal(taps.dtype) for frame in pair])
    sent, responses = (
        torch.einsum("bus,usn->bun", symbols, carriers) + pilots,
        coefficients @ model.over_frequency,
    )
    assert_close(
        model.through(responses, model.spectrum(symbols)), torch.einsum("baumn,bun->bam", matrix, sent)
    )
    matched = torch.einsum("baumn,bam->bun", matrix.conj(), samples)
    expected = torch.einsum("usn,bun->bus", carriers.conj(), matched)
    assert_close(model.matched(responses, model.by_mode(samples)), expected)


@pytest.mark.parametrize(
    ("link", "snr_db"),
    [
        *((uplink_of(waveform=name), 12) for name in ("afdm", "otfs", "ocdm")),
        (uplink_of(waveform="ofdm"), 15),
        (uplink_of(order=64), 24),
        (uplink_of(3, 4, order=16), 14),
        (uplink_of(4, 8, order=16), 11),
        (uplink_of(2, 1), 22),
        (uplink_of(4, 4, shared_oscillator=True), 10),
        (uplink_of(stream_gains_db=[-10, 0]), 21),
        (uplink_of(stream_delays=[3, 0], stream_offsets=[0.3, -0.4], phase_noise_at="transmitter"), 13),
        (uj.Link(OWN_BINS, DIFFUSE, num_antennas=2), 13),
        (uj.Link([replace(frame, c1=0.0131) for frame in OWN_BINS], DIFFUSE, num_antennas=2), 13),
    ],
    ids=range(13),
)
def test_every_stream_decodes_and_has_its_own_channel(link, snr_db):
    code = code_of(link.frame, 0.5 if link.num_antennas > 1 else 0.3)
    sent, message = coded_frames(link, code, 4, snr_db)
    found = unfolded_for(link, code=code)(sent.received)
    assert torch.equal(found.message, message)
    assert found.reliable.all()
    assert (found.status == Status.CONVERGED).all()
    errors = uj.squared_error(found.channel, sent.channel).transpose(0, 1).flatten(1).sum(1)
    assert (errors < 0.3 * sent.channel.energy().transpose(0, 1).flatten(1).sum(1)).all()


def test_a_list_of_one_frame_only_adds_the_axis():
    frame, received = LINK.frames[0], coded_frames(LINK, CODE, 3, 5)[0].received
    listed, plain = (
        uj.UnfoldedReceiver(given, **LINK.receiver_settings(), code=CODE, **BRIEF)(received)
        for given in ([frame], frame)
    )
    assert listed.bits.shape == (3, 1, CODE.n)
    assert_close(tensors_in(listed.stream(0)), tensors_in(plain), atol=0, rtol=0)
    with pytest.raises(ValueError, match="has no streams"):
        plain.stream(0)


def test_each_user_gets_its_own_phase_and_one_phase_for_both_loses_bits():
    link = uplink_of(antennas=4, order=16)
    sent = frames(12, 24, 2e-3, link=link, data=True)
    separate, shared = (unfolded_for(link, shared_oscillator=flag)(sent.received) for flag in (False, True))
    assert error_rate(separate, sent) < error_rate(shared, sent) / 3
    assert torch.equal(*shared.channel.phase.unbind(1))
    assert 5e-4 < separate.channel.phase_noise_variance.median() < 4e-3

    def match(truth):
        """Of the steps over eight samples, which are too fast for the Doppler modes."""
        steps = (
            detrended(phase[:, :, 0])[..., ::8].diff().flatten() for phase in (separate.channel.phase, truth)
        )
        return torch.stack(tuple(steps)).corrcoef()[0, 1]

    assert match(sent.channel.phase) > 0.6
    assert match(sent.channel.phase.flip(1)).abs() < 0.2


@pytest.mark.parametrize("coded", [True, False])
@pytest.mark.parametrize("pair", [uplink_of().frames, OWN_BINS], ids=["designed", "own bins"])
def test_a_silent_stream_is_not_reliable_and_spares_the_other(pair, coded):
    link, code = uj.Link(pair, DIFFUSE, num_antennas=2, stream_gains_db=[-math.inf, 0]), code_of(pair)
    sent = coded_frames(link, code, 8, torch.linspace(14, 60, 8))[0]
    found = unfolded_for(link, code=code if coded else None)(sent.received)
    assert found.reliable.tolist() == [[False, True]] * 8
    assert torch.equal(found.bits[:, 1], sent.bits[:, 1])
    assert (found.channel.energy()[:, 0] < 0.05 * sent.channel.energy()[:, 1].mean()).all()
    assert uj.nmse_db(found.stream(1).channel, map_tensors(lambda part: part[:, 1], sent.channel)) < -20


@pytest.mark.parametrize("factor", [1, 0], ids=["the same message", "zeros"])
def test_streams_that_send_the_same_bits_are_right_or_not_reliable(factor):
    bits = factor * coded_frames(LINK, CODE, 12, 0)[0].bits[:, :1].expand(-1, 2, -1)
    found = unfolded_for(LINK, code=CODE, max_retries=0)(frames(12, 16, 1e-4, link=LINK, bits=bits).received)
    assert torch.equal(found.bits[found.reliable], bits[found.reliable])
    assert found.reliable.any() or not factor


def test_bad_frames_spare_their_neighbours():
    received = coded_frames(LINK, CODE, 7, 16, dtype=torch.complex128)[0].received
    received[0, :, 5], received[1], received[2], received[3] = math.nan, 0, noise(2, 128), 1
    received[4, 1] = received[4, 0]
    receiver = unfolded_for(LINK, code=CODE, num_layers=10)
    found, alone = receiver(received), receiver(received[5:])
    assert found.status[:4].T.tolist() == [[Status.INVALID_INPUT, Status.NO_SIGNAL, 1, 1]] * 2
    assert found.reliable[5:].all()
    assert all(part.isfinite().all() for part in tensors_in(found))
    assert_close(found.llr[5:], alone.llr)


@pytest.mark.parametrize("code", [CODE, None])
def test_stopping_and_chunks_change_nothing_where_one_stream_fails(code):
    link = replace(LINK, stream_gains_db=[0, -7])
    received = coded_frames(link, CODE, 6, 11, dtype=torch.complex128)[0].received
    usual = unfolded_for(link, code=code, **BRIEF)(received)
    assert usual.reliable[:, 0].sum() > usual.reliable[:, 1].sum()
    for options in ({"early_stop": False}, {"chunk_size": 4}):
        other = unfolded_for(link, code=code, **BRIEF, **options)(received)
        assert_close(other.llr, usual.llr, atol=1e-3, rtol=1e-4)


def test_without_early_stop_nothing_is_read_back():
    receiver = unfolded_for(LINK, code=CODE, early_stop=False, num_layers=2)
    with FakeTensorMode(allow_non_fake_inputs=True):
        found = receiver(torch.empty(3, 2, 128, dtype=torch.complex64, device="meta"))
        assert {part.device.type for part in tensors_in(found)} == {"meta"}


def test_gradients_are_those_of_finite_differences():
    received = coded_frames(LINK, CODE, 2, 3, dtype=torch.complex128)[0].received
    receiver = unfolded_for(LINK, code=CODE, num_layers=3, max_retries=0).double()

    def loss(step):
        return receiver(received + step * received.roll(1, -1)).llr.tanh().square().sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(loss, step, eps=1e-6, rtol=1e-3)


@pytest.mark.parametrize("shape", [(), (0,), (2, 1)])
def test_any_batch_shape_with_a_prior_for_each_stream(shape):
    sent = frames(math.prod(shape), 0, link=LINK, data=True)
    sent = map_tensors(lambda part: part.view(*shape, *part.shape[1:]), sent)
    prior, truth = 40.0 * sent.bits - 20, (sent.channel, sent.noise_variance)
    found = unfolded_for(LINK, **BRIEF)(sent.received, prior)
    detected = uj.EPDetector(LINK.frame, 1, 2)(sent.received, *truth, prior)
    assert found.channel.phase.shape == (*shape, 2, 2, 128)
    for result in (found, detected):
        assert torch.equal(result.bits, sent.bits)
        assert result.stream(1).reliable.shape == shape


def test_results_show_each_stream():
    link = replace(LINK, stream_gains_db=[0, -math.inf])
    found = unfolded_for(link, code=CODE, **BRIEF)(coded_frames(link, CODE, 3, 20)[0].received)
    assert "reliable=3 of 3 / 0 of 3" in repr(found)
    figure = found.plot(figure=Figure())
    assert [axes.get_title()[:8] for axes in figure.axes[:6:3]] == ["Stream 0", "Stream 1"]
    assert figure.get_suptitle() == "3 of 3 / 0 of 3 frames reliable"


def test_the_mmse_detector_is_the_dense_formula_over_both_streams():
    link = uj.Link(OWN_BINS, DIFFUSE, num_antennas=2, stream_gains_db=[0, -5])
    sent = frames(1, 10, link=link, data=True, dtype=torch.complex128)
    found = uj.MMSEDetector(OWN_BINS, 2)(sent.received, sent.channel, sent.noise_variance)
    streams = list(zip(OWN_BINS, sent.channel.matrix()[0].flatten(1, 2), strict=True))
    seen = torch.cat(
        [own @ frame.carriers(frame.data_indices, own.dtype, None).T for frame, own in streams], 1
    )
    data = sent.received.flatten() - sum(own @ frame.pilot_signal(own.dtype) for frame, own in streams)
    inverse = (seen.mH @ seen + 0.1 * torch.eye(510)).inverse()
    expected = inverse @ seen.mH @ data / (1 - 0.1 * inverse.diagonal())
    assert_close(found.equalized.flatten(), expected, atol=1e-6, rtol=0)


def test_the_true_channel_decodes_one_stream_beside_a_silent_one():
    link = replace(LINK, stream_gains_db=[0, -math.inf])
    sent, message = coded_frames(link, CODE, 2, 8)
    found = TurboDetector(link.frame, CODE, 2, 2)(sent.received, sent.channel, sent.noise_variance)
    assert found.reliable.tolist() == [[True, False]] * 2
    assert torch.equal(found.message[:, 0], message[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "antennas", "snr_db", "most"),
    [("link_k", 2, 4, 0.05), ("link_l", 2, 12, 0.03), ("link_l", 4, 4, 0.07)],
)
def test_block_errors_on_the_3gpp_links(name, antennas, snr_db, most):
    pytest.importorskip("sionna")
    experiment, link = described_by(name)
    link, code = replace(link, num_antennas=antennas), code_of(link.frame)
    sent, message = coded_frames(link, code, 1000, snr_db, experiment.phase_noise_variance[0])
    found = unfolded_for(link, code=code)(sent.received)
    lost = (found.message != message).any(-1)
    assert lost.float().mean() < most
    assert (lost & found.reliable).sum() <= 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["four_users", "weak_user", "link_l"])
def test_no_frame_diverges_at_a_high_snr(name):
    pytest.importorskip("sionna")
    link = described_by(name)[1]
    code = code_of(link.frame)
    sent, message = coded_frames(link, code, 300, torch.linspace(30, 60, 300))
    found = unfolded_for(link, code=code)(sent.received)
    assert torch.equal(found.message, message)
    assert (uj.squared_error(found.channel, sent.channel).sum(-1) < 0.3 * sent.channel.energy().sum(-1)).all()
