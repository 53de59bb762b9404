"""From a grid of atoms to paths: how many there are, which they are, and the noise beside them."""

import torch
from torch import Tensor

from unfolded_jpnce._core.numerics import energy, overlap, power
from unfolded_jpnce.channel_models.specular.evidence import count_penalty
from unfolded_jpnce.estimators.estimate import ChannelEstimate
from unfolded_jpnce.layers.state import SBLState
from unfolded_jpnce.linalg.doppler import doppler_phasors

# Just under one cell, so that neighbours on the grid stay apart though rounding or a step moved them.
_SAME_CELL = 0.9
# A complex gain and a Doppler.
_PARAMETERS_PER_ATOM = 3
# In noise variances: the most that noise usually puts into one of a hundred cells.
LEAST_PATH = 6.0


def most_paths(num_subcarriers: int) -> int:
    """N/4: that many paths take up to half of a frame's degrees of freedom."""
    return max(1, num_subcarriers // 4)


def paths_and_noise(state: SBLState, threshold: float, has_phase_noise: bool) -> tuple[Tensor, Tensor]:
    """Take the strongest atoms off the frame while that pays, and measure the noise on the rest.

    1/β is no use for this: with more atoms than samples the weak ones fit the noise.
    """
    order, fits = _partial_fits(state)
    residuals = state.derotated().unsqueeze(1) - fits
    counts = torch.arange(fits.shape[1], dtype=state.phase.dtype, device=fits.device)
    kept = _best_count(residuals, counts, threshold)
    noise_variance = _noise_variances(residuals, fits, counts, has_phase_noise).gather(1, kept)
    delays, dopplers = state.dictionary.atom_delays(), state.dictionary.dopplers.flatten(1)
    leaders = _leads_its_cell(delays.gather(1, order), dopplers.gather(1, order))
    return (leaders & (counts[:-1] < kept)).sum(-1), noise_variance.squeeze(-1)


def distinct_paths(frame: ChannelEstimate) -> list[tuple[float, float, complex]]:
    """Delay, Doppler and gain of one frame's paths. Where atoms share a path, they are summed."""
    count, used = int(frame.num_paths), frame.gains[0] != 0
    gains, delays, dopplers = frame.gains[0, used], frame.delays[0, used], frame.dopplers[0, used]
    if 0 < count < len(gains):
        leaders = _leads_its_cell(delays, dopplers).nonzero()[:count, 0]
        apart = dopplers - dopplers[leaders].unsqueeze(-1)
        distance = torch.hypot(delays - delays[leaders].unsqueeze(-1), apart)
        belongs = (distance == distance.amin(0)) & (distance < 1)
        likeness = doppler_phasors(apart, frame.phase.shape[-1]).mean(-1)
        gains, delays, dopplers = ((gains * belongs * likeness).sum(-1), delays[leaders], dopplers[leaders])
    paths = zip(delays[:count].tolist(), dopplers[:count].tolist(), gains[:count].tolist(), strict=True)
    return sorted(paths, key=lambda path: -abs(path[2]))


def occupied_cells(estimate: ChannelEstimate, snr: Tensor) -> Tensor:
    """The cells that stand out from the noise, where the whole frame holds ``snr`` times its variance.

    Unlike ``num_paths``, this does not fall when the paths are too many to pay for themselves.
    """
    shares = power(estimate.gains) / energy(estimate.gains).unsqueeze(-1)
    kept = slice(most_paths(estimate.phase.shape[-1]))
    leaders = _leads_its_cell(estimate.delays[..., kept], estimate.dopplers[..., kept])
    return (leaders & (shares[..., kept] * snr.unsqueeze(-1) > LEAST_PATH)).sum(-1)


def _partial_fits(state: SBLState) -> tuple[Tensor, Tensor]:
    """The K strongest atoms ``(B, K)``, and the sums of the first 0 to K of them ``(B, K + 1, N)``."""
    mean = state.posterior.mean
    order = power(mean.detach()).topk(min(mean.shape[-1], most_paths(state.phase.shape[-1]))).indices
    fits = (state.dictionary.atoms(order) * mean.gather(1, order).unsqueeze(-1)).cumsum(1)
    return order, torch.cat((torch.zeros_like(fits[:, :1]), fits), 1)


def _best_count(residuals: Tensor, counts: Tensor, threshold: float) -> Tensor:
    """The number of atoms ``(B, 1)`` with the best evidence."""
    length, floor = residuals.shape[-1], torch.finfo(counts.dtype).eps ** 2
    penalty = count_penalty(counts, threshold, _PARAMETERS_PER_ATOM, length)
    return (length * (energy(residuals) + floor).log() + penalty).argmin(-1, keepdim=True)


def _noise_variances(residuals: Tensor, fits: Tensor, counts: Tensor, has_phase_noise: bool) -> Tensor:
    """The noise variance that each count would imply."""
    misfit = energy(residuals)
    if has_phase_noise:
        # The phase track takes up noise across the signal, but none along it.
        along = overlap(fits, residuals).square() / (power(fits) + torch.finfo(counts.dtype).eps ** 2)
        misfit = torch.where(counts > 0, 2 * along.sum(-1), misfit)
    return misfit / (residuals.shape[-1] - _PARAMETERS_PER_ATOM / 2 * counts)


def _leads_its_cell(delays: Tensor, dopplers: Tensor) -> Tensor:
    """Which atoms ``(..., K)``, strongest first, have no stronger one within a cell of them.

    A grid estimator often shares one path out among neighbouring atoms.
    """
    distance = torch.hypot(
        delays[..., None] - delays[..., None, :], dopplers[..., None] - dopplers[..., None, :]
    )
    return ~(distance < _SAME_CELL).tril(-1).any(-1)
