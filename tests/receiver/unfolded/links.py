"""Coded frames through many paths, for tests that need no Sionna."""

import torch

import unfolded_jpnce as uj
from tests.support import frames, seeded
from unfolded_jpnce.channel_models.diffuse.prior import DiffuseGrid
from unfolded_jpnce.receiver.unfolded.model import link_model

DIFFUSE = uj.JakesChannel(20, 4, 1, "sinc")


def link_of(length=256, channel=DIFFUSE, num_antennas=1, share=0.2, **fields):
    frame = uj.design_frame(length, channel.max_delay, channel.max_doppler, share, **fields)
    return uj.Link(frame, channel, num_antennas=num_antennas)


def model_of(frame, channel=DIFFUSE):
    pulse = channel.resolved_pulse(frame.num_subcarriers)
    return link_model(frame, DiffuseGrid(pulse, channel.max_delay, channel.max_doppler))


def code_of(frame, rate=0.5, blocks=1):
    n = frame.num_bits // blocks
    return uj.LDPCCode(round(rate * n), n, frame.qam_order.bit_length() - 1)


def coded_frames(link, code, count, snr_db, variance=1e-4, seed=0, **options):
    """The transmission, and its messages."""
    message = torch.randint(2, (count, link.frame.num_bits // code.n, code.k), generator=seeded(seed + 1000))
    bits = code.encode(message).flatten(1)
    return frames(count, snr_db, variance, seed, link, bits=bits, **options), message.flatten(1).byte()


def unfolded_for(link, **options):
    return uj.UnfoldedReceiver(link.frame, **link.receiver_settings(), **options)
