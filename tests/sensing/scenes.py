"""Bursts by their defining sum, and scores of what a radar finds in them."""

import math

import torch

import unfolded_jpnce as uj
from tests.support import seeded


def frame_of(length=64, prefix=16, **fields):
    return uj.Frame(length, None, None, (0,), 1.0, prefix_length=prefix, **fields)


FRAME = frame_of()


def times_of(frame, count, gap=0):
    period = frame.num_subcarriers + frame.prefix_length + gap
    return (period * torch.arange(count).unsqueeze(-1) + torch.arange(frame.num_subcarriers)).double()


def echo(frame, sent, delay, doppler, gap=0):
    """Of the band-limited periodic signal behind a cyclic prefix."""
    length = frame.num_subcarriers
    cycles = torch.fft.fftfreq(length, dtype=torch.float64)
    response = (-2j * math.pi * cycles * delay).exp()
    response = torch.where(cycles == -0.5, response.real + 0j, response)
    wave = (2j * math.pi * doppler * times_of(frame, sent.shape[-2], gap) / length).exp()
    return torch.fft.ifft(torch.fft.fft(sent) * response) * wave


def simulated(scene, count, snr_db, variance=0.0, seed=0, **options):
    return scene.simulate(count, snr_db, variance, generator=seeded(seed), **options)


def errors(found, echoes, count=None):
    """Delay and Doppler ``(2, B, K)`` less the truth, and the error bars, of the nearest that were found."""
    places, truth = (torch.stack((own.delays, own.dopplers)) for own in (found, echoes))
    offsets = places.unsqueeze(2) - truth[:, :, :count].unsqueeze(-1)
    cells = torch.tensor([1, echoes.sent.shape[1]]).view(2, 1, 1, 1)
    nearest = (offsets * cells).norm(dim=0).nan_to_num(math.inf).argmin(-1).expand(2, -1, -1)
    bars = torch.stack((found.delay_std, found.doppler_std))
    return offsets.gather(-1, nearest.unsqueeze(-1))[..., 0], bars.gather(-1, nearest)


def rms(values):
    """Of the delays and of the Dopplers."""
    return values.flatten(1).square().mean(1).sqrt().tolist()
