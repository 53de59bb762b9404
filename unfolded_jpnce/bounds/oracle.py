"""The yardstick for channels that are not a few paths."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_jpnce._core.checks import DEFAULT_MEMORY_LIMIT, check_integer, check_memory, check_tensor
from unfolded_jpnce._core.seeding import Purpose, seeded_generator
from unfolded_jpnce._core.summarised import Facts, Summarised
from unfolded_jpnce.link.channel import TapChannel
from unfolded_jpnce.link.simulation import Link
from unfolded_jpnce.link.transform import lagged_copies

# Frames simulated at a time: enough for fast products, few enough for a laptop's memory.
_BLOCK = 500
# The covariance is then right to −35 dB, and takes minutes.
_MOST_FRAMES = 10**7


class OracleLMMSE(Summarised):
    """The linear MMSE estimate of the taps from a sounding frame, given their true covariance.

    The covariance is that of ``num_frames`` channels of the link, drawn apart from all others.
    Each antenna is estimated alone.

    Call it on frames ``(..., N)`` with the true noise variance, for a :class:`TapChannel`.

    Args:
        link: The true link.
        phase_noise_variance: The true σ² [rad² a sample].
        num_frames: The channels that the covariance is taken from.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> link = uj.Link(channel=uj.JakesChannel(max_delay=2, max_doppler=0.5))
        >>> sent = link.simulate(4, snr_db=20, generator=torch.Generator().manual_seed(0))
        >>> uj.nmse_db(uj.OracleLMMSE(link, num_frames=500)(sent.received, 0.01), sent.channel) < -35
        True
    """

    def __init__(self, link: Link, phase_noise_variance: float = 0.0, num_frames: int = 20_000) -> None:
        length, link = link.only_frame.num_subcarriers, replace(link, num_antennas=1)
        check_integer("num_frames", num_frames, 1, _MOST_FRAMES)
        self._lags, self._c1 = link.channel.resolved_pulse(length).lags, link.only_frame.chirp_rates[0]
        copies = lagged_copies(link.only_frame.pilot_signal(torch.complex128), self._lags, self._c1)
        check_memory("OracleLMMSE", 64 * _BLOCK * copies.numel(), DEFAULT_MEMORY_LIMIT, "use shorter frames")
        generator = seeded_generator(Purpose.COVARIANCE)
        self._cross = copies.new_zeros(length, copies.numel())
        self._covariance = copies.new_zeros(length, length)
        for start in range(0, num_frames, _BLOCK):
            count = min(_BLOCK, num_frames - start)
            sent = link.simulate(
                count, torch.inf, phase_noise_variance, generator=generator, dtype=copies.dtype
            )
            self._cross += sent.received.mH @ sent.channel.taps().flatten(1) / num_frames
            self._covariance += sent.received.mH @ sent.received / num_frames

    def _facts(self) -> Facts:
        return {"num_subcarriers": len(self._covariance), "lags": self._lags}

    def __call__(self, received: Tensor, noise_variance: float) -> TapChannel:
        """Estimate from ``received (..., N)`` and the true noise variance."""
        check_tensor("received", received)
        noise = noise_variance * torch.eye(len(self._covariance), dtype=torch.float64)
        weights = torch.linalg.solve(self._covariance + noise, self._cross).to(received.device)
        taps = (
            (received.to(torch.complex128) @ weights)
            .unflatten(-1, (-1, received.shape[-1]))
            .to(received.dtype)
        )
        return TapChannel(
            values=taps, first_lag=self._lags[0], phase=torch.zeros_like(received.real), c1=self._c1
        )
