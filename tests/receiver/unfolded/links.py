"""Coded frames through many paths, for tests that need no Sionna."""

import torch

import unfolded_jpnce as uj
from tests.support import frames, seeded
from unfolded_jpnce.channel_models.diffuse.prior import DiffuseGrid
from unfolded_jpnce.link.stream_frames import stream_frames
from unfolded_jpnce.receiver.unfolded.model import link_model

DIFFUSE = uj.JakesChannel(20, 4, 1, "sinc")


def link_of(length=256, channel=DIFFUSE, num_antennas=1, share=0.2, **fields):
    frame = uj.design_frame(length, channel.max_delay, channel.max_doppler, share, **fields)
    return uj.Link(frame, channel, num_antennas=num_antennas)


def uplink_of(streams=2, antennas=2, length=256, channel=DIFFUSE, order=4, waveform="afdm", **fields):
    """Designed frames, with room for the streams' delays and offsets in ``fields``."""
    delay = channel.max_delay + max(fields.get("stream_delays", [0]))
    doppler = channel.max_doppler + max(map(abs, fields.get("stream_offsets", [0])))
    frames = uj.design_streams(streams, length, delay, doppler, 0.25, order, waveform=waveform)
    return uj.Link(frames, channel, num_antennas=antennas, **fields)


def model_of(frame, channel=DIFFUSE):
    frames = stream_frames(frame)
    pulse = channel.resolved_pulse(frames[0].num_subcarriers)
    return link_model(frames, DiffuseGrid(pulse, channel.max_delay, channel.max_doppler))


def code_of(frame, rate=0.5, blocks=1):
    frame = stream_frames(frame)[0]
    n = frame.num_bits // blocks
    return uj.LDPCCode(round(rate * n), n, frame.qam_order.bit_length() - 1)


def coded_frames(link, code, count, snr_db, variance=1e-4, seed=0, **options):
    """The transmission, and its messages."""
    shape = count, *link.stream_axis, link.frames[0].num_bits // code.n, code.k
    message = torch.randint(2, shape, generator=seeded(seed + 1000))
    bits = code.encode(message).flatten(-2)
    return frames(count, snr_db, variance, seed, link, bits=bits, **options), message.flatten(-2).byte()


def unfolded_for(link, **options):
    return uj.UnfoldedReceiver(link.frame, **link.receiver_settings(), **options)
