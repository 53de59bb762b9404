"""A user's own decoder in the loop, through prior_llr."""

import math

import pytest
import torch
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.receiver.unfolded.links import code_of, coded_frames, link_of
from tests.support import error_rate, frames, noise
from unfolded_jpnce.receiver.detectors.turbo import TurboDetector

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_jpnce.OutsideTrainingWarning")
SHORT, LONG = uj.Link(uj.Frame(qam_order=16)), link_of(160, qam_order=16)


def detector(link, sent):
    return lambda prior: uj.EPDetector(link.frame, 3)(sent.received, sent.channel, sent.noise_variance, prior)


def receiver(kind, **options):
    def build(link, sent):
        built = kind(link.frame, **link.receiver_settings(), **options)
        return lambda prior: built(sent.received, prior_llr=prior)

    return build


CASES = {
    "ep": (detector, SHORT),
    "joint": (receiver(uj.JointReceiver, max_passes=2, rounds=8), SHORT),
    "joint, long": (receiver(uj.JointReceiver, max_passes=1, rounds=8), LONG),
    "joint, learned": (receiver(uj.JointReceiver, max_passes=1, schedule="learned"), SHORT),
    "unfolded": (receiver(uj.UnfoldedReceiver, max_retries=0), LONG),
}


def called(name, count=6, snr_db=13):
    build, link = CASES[name]
    sent = frames(count, snr_db, 1e-4, link=link, data=True, dtype=torch.complex128)
    return build(link, sent), sent


@pytest.mark.parametrize("name", CASES)
def test_a_prior_of_zeros_is_next_to_none(name):
    call, sent = called(name, 3, 24)
    found, plain = call(torch.zeros(sent.bits.shape)), call(None)
    assert plain.extrinsic is plain.llr
    assert (found.bits != plain.bits).float().mean() < 0.005


@pytest.mark.parametrize("name", CASES)
def test_knowing_some_bits_improves_the_extrinsic_llrs_of_all(name):
    call, sent = called(name)
    prior = 6 * (2.0 * sent.bits - 1) + 12**0.5 * 2**0.5 * noise(*sent.bits.shape).real
    found = call(prior)
    assert_close(found.llr - found.extrinsic, prior)
    assert torch.equal(found.bits == 1, found.llr > 0)
    assert ((found.extrinsic > 0) != sent.bits).float().mean() < 0.7 * error_rate(call(None), sent)


@pytest.mark.parametrize("name", ["ep", "joint", "unfolded"])
def test_certain_and_missing_priors_stay_finite_and_shapes_are_checked(name):
    call, sent = called(name, 2)
    prior = math.inf * (2.0 * sent.bits - 1)
    prior[:, ::7] = math.nan
    found = call(prior)
    assert found.extrinsic.isfinite().all()
    assert error_rate(found, sent) < 0.01
    with pytest.raises(ValueError, match=r"prior_llr must have shape \(2, "):
        call(prior[0])


def test_without_interference_a_bits_own_prior_stays_out_of_its_extrinsic_llr():
    frame, level = uj.Frame(waveform="ofdm"), 0.5
    flat = uj.TapChannel(values=torch.ones(1, 64, dtype=torch.complex128), phase=torch.zeros(64).double())
    received, prior = frame.pilot_signal(torch.complex128) + noise(64), 3 * noise(frame.num_bits, seed=1).real
    bins = frame.transform.demodulate(received)[list(frame.data_indices)]
    expected = -2 * 2**0.5 / level * torch.view_as_real(bins).flatten()
    assert_close(uj.EPDetector(frame)(received, flat, level, prior).extrinsic, expected)


def test_turbo_iterations_decode_blocks_that_one_iteration_loses():
    link = link_of(96, qam_order=16, share=0.3)
    code = code_of(link.frame)
    sent, message = coded_frames(link, code, 24, 9.5)
    found = [
        TurboDetector(link.frame, code, iterations=n)(sent.received, sent.channel, sent.noise_variance)
        for n in (1, 8)
    ]
    once, looped = ((each.message != message).any(-1) for each in found)
    assert looped.sum() < 0.7 * once.sum()
    assert not (looped & found[1].reliable).any()
