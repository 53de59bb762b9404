"""What every estimator promises, whatever its method."""

import copy
import math
from functools import partial

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.support import frames, noise
from unfolded_jpnce import Status

BUILDERS = {
    "classical": partial(uj.JPNCESBL, max_iterations=30),
    "unfolded": uj.UnfoldedJPNCE.pretrained,
    "unfolded_paper": partial(uj.UnfoldedJPNCE.pretrained, weights="paper"),
    "fast": uj.FastJPNCE,
    "newton_omp": uj.NewtonOMP,
    "off_grid": partial(uj.OffGridSBL, max_iterations=15),
    "fission": partial(uj.GridFissionSBL, max_iterations=48),
}
NO_STOP = {
    "classical": {"tolerance": 0, "max_iterations": 2},
    "fast": {"tolerance": 0, "max_iterations": 2},
    "newton_omp": {"tolerance": 0, "max_paths": 2},
    "off_grid": {"tolerance": 0, "max_iterations": 2},
    "fission": {"tolerance": 0, "max_iterations": 2, "rounds": 1},
}
DTYPES = [torch.complex64, torch.complex128]


@pytest.fixture(params=BUILDERS)
def name(request):
    return request.param


@pytest.fixture
def build(name):
    return partial(BUILDERS[name], phase_noise_variance=1e-3)


@pytest.fixture(scope="module")
def sent():
    return frames(6, dtype=torch.complex128)


@pytest.mark.parametrize("dtype", DTYPES)
def test_result_follows_the_input_and_finds_the_channel(build, sent, dtype):
    estimate = build()(sent.received.to(dtype).view(2, 3, 64), sent.reference)
    assert estimate.gains.dtype == dtype
    assert estimate.phase.dtype == estimate.delays.dtype == estimate.noise_variance.dtype == dtype.to_real()
    assert all(member.shape[:2] == (2, 3) for member in estimate.members().values())
    assert (estimate.gains.abs().diff() <= 1e-7).all()
    assert (
        estimate.matrix().flatten(0, 1) - sent.channel.matrix()
    ).norm() < 0.2 * sent.channel.matrix().norm()
    probe = noise(64, dtype=dtype)
    assert_close(estimate.apply(probe), estimate.matrix() @ probe, atol=1e-4, rtol=0)


def test_chunks_and_own_references_change_nothing(build, sent):
    together = build()(sent.received, sent.reference).matrix()
    assert_close(
        build(chunk_size=4)(sent.received, sent.reference.expand(6, 64)).matrix(), together, atol=1e-6, rtol=0
    )
    assert_close(build()(sent.received[2], sent.reference).matrix(), together[2], atol=1e-6, rtol=0)


def test_bad_frames_get_a_status_and_spare_their_neighbours(build, sent):
    received, reference = sent.received.clone(), sent.reference.repeat(6, 1)
    received[0, 5], received[1, 0], received[2], reference[3, 1] = math.nan, math.inf, 0, math.nan
    estimate = build()(received, reference)
    assert estimate.status[:4].tolist() == [Status.INVALID_INPUT] * 2 + [
        Status.NO_SIGNAL,
        Status.INVALID_INPUT,
    ]
    assert not estimate.matrix()[:4].any()
    assert not estimate.num_paths[:4].any()
    assert_close(estimate.matrix()[4:], build()(received[4:], sent.reference).matrix(), atol=1e-6, rtol=0)


def test_empty_batch(build, sent):
    estimate = build()(sent.received[:0].view(2, 0, 64), sent.reference)
    assert estimate.matrix().shape == (2, 0, 64, 64)
    assert estimate.apply(sent.reference).shape == (2, 0, 64)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("variance", [0, 1e-3])
def test_no_noise_at_all(build, dtype, variance):
    clean = frames(6, math.inf, variance, dtype=dtype)
    estimate = build(phase_noise_variance=variance)(clean.received, clean.reference)
    assert (estimate.status <= Status.MAX_ITERATIONS).all()
    assert uj.nmse_db(estimate, clean.channel) < -17
    assert bool(estimate.phase.any()) == (variance > 0)


@pytest.mark.parametrize("factor", [1e-150, -3j, 1e120])
def test_scale_moves_only_the_gains(build, sent, factor):
    plain, scaled = (
        build()(sent.received[:2], sent.reference),
        build()(factor * sent.received[:2], sent.reference),
    )
    assert_close(scaled.matrix() / factor, plain.matrix(), atol=1e-6, rtol=0)
    assert_close(scaled.noise_variance / abs(factor) ** 2, plain.noise_variance, atol=0, rtol=1e-4)
    assert torch.equal(scaled.num_paths, plain.num_paths)


def test_single_precision_survives_scales_whose_squares_do_not(build, sent):
    received = sent.received[:2].cfloat()
    plain = build()(received, sent.reference)
    for factor in (2.0**-90, 2.0**90):
        assert_close(build()(received * factor, sent.reference).gains / factor, plain.gains)


@pytest.mark.parametrize(
    ("received", "reference", "error", "message"),
    [
        (noise(3, 76), noise(64), ValueError, r"received must have shape \(\.\.\., 64\)"),
        (noise(3, 64), noise(2, 64), ValueError, "reference must have shape"),
        (noise(3, 64).real, noise(64), TypeError, "received must be complex"),
        (noise(64).numpy(), noise(64), TypeError, "torch.as_tensor"),
        (noise(64), noise(64).to("meta"), ValueError, "reference is on meta"),
    ],
)
def test_wrong_arguments_are_named(build, received, reference, error, message):
    with pytest.raises(error, match=message):
        build()(received, reference)


@pytest.mark.parametrize(
    "setting",
    [
        {"max_delay": 64},
        {"max_delay": 1.5},
        {"max_doppler": 45e3},
        {"phase_noise_variance": -1},
        {"c1": math.nan},
        {"num_subcarriers": "64"},
    ],
)
def test_wrong_settings_are_named(build, setting):
    with pytest.raises((ValueError, TypeError), match=next(iter(setting))):
        build(**setting)


def test_a_huge_grid_is_refused_at_once(build):
    with pytest.raises(ValueError, match=r"grid of .* MiB .* limit of 2,048 MiB"):
        build(num_subcarriers=2**20, max_delay=10**5, max_doppler=1000)


@pytest.mark.parametrize(
    "reference",
    [uj.Frame(pilot_indices=[0]).pilot_signal(), (-1j * math.pi * torch.arange(64.0) ** 2 / 64).exp()],
    ids=["one pilot", "Zadoff-Chu"],
)
def test_an_ambiguous_reference_is_reported(build, reference):
    estimator = build()
    with pytest.warns(uj.AmbiguousReferenceWarning, match=r"\(0, .*\) and \(\d+, .*\) apart"):
        estimator(reference, reference)
    assert copy.deepcopy(estimator).max_delay == 12


def test_odd_frames_with_any_chirp(build):
    link = uj.Link(
        uj.Frame(45, 0.0813, pilot_indices=(0, 7, 18, 22, 37), prefix_length=5), uj.JakesChannel(2, 5, 1)
    )
    sent = frames(6, 20, 1e-4, link=link, data=True)
    estimate = build(**link.estimator_settings(), phase_noise_variance=1e-4)(sent.received, sent.reference)
    assert uj.nmse_db(estimate, sent.channel) < -18


def test_no_stray_cpu_tensor_and_no_host_read(name, build):
    estimator = build(**NO_STOP.get(name, {})).to("meta")
    with FakeTensorMode(allow_non_fake_inputs=True):
        received = torch.empty(3, 64, dtype=torch.complex64, device="meta")
        assert estimator(received, received[0]).matrix().device.type == "meta"


@pytest.mark.parametrize("length", [64, 1024])
@pytest.mark.parametrize("weights", ["default", "tdl", "paper"])
def test_no_host_read_with_the_variance_unknown(weights, length):
    ranges = {"num_subcarriers": length, "max_delay": 2, "max_doppler": 1}
    estimator = uj.UnfoldedJPNCE.pretrained(None, weights=weights, **ranges).to("meta")
    estimator.layers = estimator.layers[:2]
    with FakeTensorMode(allow_non_fake_inputs=True):
        received = torch.empty(3, length, dtype=torch.complex64, device="meta")
        assert estimator(received, received[0]).phase_noise_variance.device.type == "meta"


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_agrees_with_the_cpu(build, sent):
    estimate = build().cuda()(sent.received.cuda(), sent.reference.cuda())
    assert_close(estimate.matrix().cpu(), build()(sent.received, sent.reference).matrix(), atol=1e-5, rtol=0)
