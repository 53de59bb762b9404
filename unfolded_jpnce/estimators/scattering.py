"""Signs of more paths than an estimator can tell apart. Each is weak, so together they pass for noise."""

import math

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import chunk_length, in_chunks, select
from unfolded_jpnce._core.numerics import add_diagonal, energy, phasor, total_energy
from unfolded_jpnce.estimators.estimate import ChannelEstimate
from unfolded_jpnce.estimators.path_count import occupied_cells
from unfolded_jpnce.linalg.cholesky import inverse_factor
from unfolded_jpnce.linalg.doppler import doppler_phasors
from unfolded_jpnce.link.transform import lagged_copies

# Of the frame's energy. Paths that hide in less noise do little harm.
_LEAST_NOISE = 3e-3
# Of the channel's energy: −15 dB.
_LEAST_ERROR = 0.03
# The scattering that is looked for comes with this share of its power as noise.
_NOISE_SHARE = 0.01
# Frames that fit pass this in under one of 100. Each path that was taken off them had its energy where
# scattering has, and lowers their statistic by about the second, over √N.
_ERROR_BARS, _DEPLETION = 3.05, 1.35
# The test costs the cube of the cells or of the samples, and is left out where both are more than this.
_MOST_CELLS = 512
# With fewer cells a sample, all the paths that can hide in them are together no stronger than the noise.
_FEWEST_CELLS = 1 / 8
# With more cells than samples, paths in this many cells a sample can fit a frame without being its own.
_CROWDED = 0.2
_CPU_CHUNK_BYTES = 16 * 2**20


def has_unresolved_paths(
    estimate: ChannelEstimate,
    residual: Tensor,
    reference: Tensor,
    max_delay: float,
    max_doppler: float,
    memory_limit: int,
    read_host: bool,
) -> Tensor:
    """For the ``residual (B, [A,] N)`` of unit-norm frames; ``reference`` is ``(B or 1, N)``."""
    length, lags, reach = residual.shape[-1], (0, math.ceil(max_delay)), math.ceil(2 * max_doppler)
    cells, noise = (lags[1] + 1) * (reach + 1), estimate.noise_variance * length
    flagged = torch.zeros_like(noise, dtype=torch.bool)
    if cells < _FEWEST_CELLS * length:
        return flagged
    occupied = occupied_cells(estimate, length / noise)
    if cells > length and not estimate.resolved_pulse().is_continuous:
        flagged = occupied >= _CROWDED * length
    if min(cells, length) <= _MOST_CELLS:
        # A range that fills most of the frame leaves few directions, which take a finer grid to find.
        count = reach * (2 if 2 * cells > length else 1) + 1
        dopplers = torch.linspace(-reach / 2, reach / 2, count, dtype=noise.dtype, device=noise.device)
        derotated = (residual * phasor(-estimate.phase)).view(len(residual), -1, length)
        atoms = lagged_copies(reference, lags, estimate.c1), doppler_phasors(dopplers, length)
        wanted = (noise > _LEAST_NOISE).view(len(residual), -1)
        excess = _excess_in_range(derotated, *atoms, wanted, memory_limit, read_host).view_as(noise)
        flagged = flagged | (excess + _DEPLETION * occupied / math.sqrt(length) > _ERROR_BARS)
    flagged = flagged & (noise > _LEAST_NOISE)
    if cells > length and estimate.expected_error is not None:
        # Diffuse scattering in more cells than samples fits anything, and only its error bar shows that.
        flagged = flagged | (estimate.expected_error / length > (2 * noise).clamp_min(_LEAST_ERROR))
    return flagged


def _excess_in_range(
    residual: Tensor, copies: Tensor, waves: Tensor, wanted: Tensor, memory_limit: int, read_host: bool
) -> Tensor:
    """:func:`_scattering_statistic` ``(B, A)``; −∞ for a residual with no more in range than noise has."""
    length, count = residual.shape[-1], copies.shape[1] * len(waves)
    matches = (residual.unsqueeze(2) * copies.conj().unsqueeze(1)) @ waves.mH
    wanted = wanted & (total_energy(matches) * length > count * energy(residual))
    frames = torch.arange(len(residual), device=residual.device)
    # One reference is factored once. With one for each frame, it pays to leave frames out.
    frames = frames[wanted.any(1)] if read_host and len(copies) > 1 else frames
    excess = torch.zeros_like(residual.real[..., 0])

    def work(rows: slice) -> Tensor:
        atoms = (select(copies, frames[rows]).unsqueeze(2) * waves).flatten(1, 2)
        found = _scattering_statistic(residual[frames[rows]].view(len(atoms), -1, length), atoms)
        return found.view(-1, residual.shape[1])

    if len(frames):
        values = 6 * length * (count if len(copies) > 1 else residual.shape[1])
        size = chunk_length(residual, values * residual.element_size(), _CPU_CHUNK_BYTES, memory_limit)
        excess = excess.index_put((frames,), in_chunks(work, len(frames), size))
    return excess.masked_fill(~wanted, -math.inf)


def _scattering_statistic(residual: Tensor, atoms: Tensor) -> Tensor:
    """The likelihood ratio of equal power in all unit ``atoms (B, M, N)`` to white noise, in error bars.

    Each of the two has the level that fits ``residual (B, R, N)`` best.
    """
    count, length = atoms.shape[1:]
    atoms = atoms * math.sqrt(length / (_NOISE_SHARE * count))
    # The covariance I + AᴴA has the eigenvalues of I + AAᴴ, but for ones, so the smaller is factored.
    gram = atoms.mH @ atoms if count > length else atoms @ atoms.mH
    size, root = gram.shape[-1], inverse_factor(add_diagonal(gram, torch.ones_like(gram.real[:, 0])))[0].mH
    # The share of the energy that whitening for the scattering leaves, and its moments for white noise.
    left = energy(residual @ (root if count > length else root @ atoms).mH) / energy(residual)
    left = (left if count > length else 1 - left).clamp_min(1e-6)
    mean, square = ((length - size + total_energy(part)[:, None]) / length for part in (root, root.mH @ root))
    return (mean / left).log() / ((square / mean.square() - 1) / (length + 1)).sqrt()
