"""Two radios and a channel, in continuous time and from the textbook formulas."""

from dataclasses import dataclass

import numpy as np
import torch

import unfolded_jpnce as uj
from tests.support import seeded

SILENCE = 600


def textbook_pulse(t, rolloff=0.25):
    # Off the formula's poles by a hair.
    t = t + 1e-7
    top = np.sin(np.pi * t * (1 - rolloff)) + 4 * rolloff * t * np.cos(np.pi * t * (1 + rolloff))
    return top / (np.pi * t * (1 - (4 * rolloff * t) ** 2))


def waveform_at(sent, times, rolloff=0.25, reach=16):
    near = np.rint(times).astype(int)[:, None] + np.arange(-reach, reach + 1)
    values = np.where((near >= 0) & (near < len(sent)), sent[near.clip(0, len(sent) - 1)], 0)
    return (values * textbook_pulse(times[:, None] - near, rolloff)).sum(1)


@dataclass(frozen=True)
class Radios:
    """Times are in link samples and frequencies in subcarriers. Levels are amplitudes beside the signal's."""

    oversampling: float = 2
    snr_db: float = 25
    paths: tuple = ((0.3, 0.85), (1.5, 0.45j), (3.1, -0.3))
    doppler: float = 0
    clock_ppm: float = 0
    offset: float = 0
    phase_variance: float = 1e-5
    # Where the carrier steps, in periods from the first frame, and by how much.
    steps: tuple = ()
    dc: float = 0
    tones: tuple = ()
    image: complex = 0
    saturation: float = np.inf
    # Where, in periods from the first frame, and how many recorded samples.
    drops: tuple = ()

    def record(self, frame, count, seed=0, bits=None):
        """The recording, the bits, and where each frame starts on a path without delay."""
        rng, length = np.random.default_rng(seed), frame.num_subcarriers
        if bits is None:
            bits = torch.randint(2, (count, frame.num_bits), dtype=torch.uint8, generator=seeded(seed))
        frames = uj.add_prefix(frame.modulate(bits, torch.complex128), frame.prefix_length, frame.c1)
        sent, period = frames.flatten().numpy() / np.sqrt(frame.mean_energy / length), frames.shape[1]
        own = np.arange(round((len(sent) + 2 * SILENCE) * self.oversampling)) / self.oversampling
        times = own * (1 + 1e-6 * self.clock_ppm) - SILENCE

        def tone(frequency):
            return np.exp(2j * np.pi * (frequency * own / length + rng.random()))

        heard = 0
        for delay, gain in self.paths:
            wave = waveform_at(sent, times - delay, 0.25 * (self.oversampling > 1))
            wave = wave / (1 + (abs(wave) / self.saturation) ** 4) ** 0.25
            rays = self.doppler * np.cos(2 * np.pi * rng.random(12 if self.doppler else 1))
            heard = heard + gain * wave * sum(map(tone, rays)) / len(rays) ** 0.5
        drift = rng.normal(0, (self.phase_variance / self.oversampling) ** 0.5, len(own)).cumsum()
        heard = heard * tone(self.offset) + sum(level * tone(place) for place, level in self.tones)
        for where, size in self.steps:
            drift += 2 * np.pi * size * (own - SILENCE - where * period).clip(0) / length
        deviation = (self.oversampling * 10 ** (-self.snr_db / 10) / 2) ** 0.5
        heard = heard * np.exp(1j * drift) + rng.normal(0, deviation, (len(own), 2)) @ [1, 1j]
        heard = heard + self.image * heard.conj() + self.dc
        starts = np.interp(frame.prefix_length + period * np.arange(count), times, np.arange(len(own)))
        for where, size in sorted(self.drops, reverse=True):
            first = round((SILENCE + where * period) * self.oversampling)
            heard, starts = np.delete(heard, slice(first, first + size)), starts - size * (starts > first)
        return heard.astype(np.complex64), bits, starts


def wrong_shares(bursts, bits):
    """For each sent frame (rows) and each decoded one (columns)."""
    found = torch.cat([burst.result.bits for burst in bursts])
    return (bits[:, None] != found).float().mean(-1)
