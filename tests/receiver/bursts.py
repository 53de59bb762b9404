"""Bursts on a channel that really goes on from frame to frame, from the textbook formula."""

import numpy as np
import torch


def burst(
    frame, count, snr_db, doppler, delays=(0, 0.8, 2.3, 3.1), rays=8, variance=1e-4, seed=0, lags=(-4, 8)
):
    """Frames ``(count, N)`` and their bits. Each delay has ``rays`` Dopplers, and 3 dB less than the last."""
    rng, length = np.random.default_rng(seed), frame.num_subcarriers
    bits = torch.from_numpy(rng.integers(0, 2, (count, frame.num_bits), dtype=np.uint8))
    sent = frame.modulate(bits, torch.complex128).numpy()
    period = length + frame.prefix_length
    times = period * np.arange(count)[:, None] + np.arange(length)
    powers, received = 0.5 ** np.arange(len(delays)), 0
    for delay, power in zip(delays, powers / powers.sum(), strict=True):
        turns = doppler * np.cos(2 * np.pi * rng.random(rays)) * times[..., None] / length + rng.random(rays)
        late = sum(np.sinc(lag - delay) * np.roll(sent, lag, 1) for lag in range(lags[0], lags[1] + 1))
        received = received + (power / rays) ** 0.5 * np.exp(2j * np.pi * turns).sum(-1) * late
    # The phase jumps between frames, as it does once each frame's own offset is taken off.
    phase = rng.normal(0, variance**0.5, times.shape).cumsum(1) + 2 * np.pi * rng.random((count, 1))
    noise = rng.normal(0, (10 ** (-snr_db / 10) / 2) ** 0.5, (*times.shape, 2)) @ [1, 1j]
    return torch.from_numpy(received * np.exp(1j * phase) + noise).cfloat(), bits
