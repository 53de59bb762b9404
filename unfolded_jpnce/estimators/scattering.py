"""Signs of more paths than an estimator can tell apart. Each is weak, so together they pass for noise."""

import math

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import chunk_length, in_chunks, select
from unfolded_jpnce._core.numerics import add_diagonal, energy, phasor, total_energy
from unfolded_jpnce._core.tracing import is_readable
from unfolded_jpnce.estimators.estimate import ChannelEstimate
from unfolded_jpnce.estimators.path_count import most_paths, occupied_cells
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
) -> Tensor:
    """For the ``residual (B, [A,] N)`` of unit-norm frames; ``reference`` is ``(B or 1, N)``."""
    length, lags = residual.shape[-1], (0, math.ceil(max_delay))
    cells, reach = (lags[1] + 1) * (math.ceil(2 * max_doppler) + 1), math.ceil(2 * max_doppler)
    dopplers = torch.arange(-reach, reach + 1, device=residual.device) / 2
    is_underdetermined = cells > length and not estimate.resolved_pulse().is_continuous
    unknown = torch.zeros_like(estimate.status, dtype=torch.bool)
    if cells > length and estimate.expected_error is not None:
        # Diffuse scattering in more cells than samples fits anything, and only its error bar shows that.
        error = estimate.expected_error / length
        unknown = (error > _LEAST_ERROR) & (error > 2 * length * estimate.noise_variance)
    noisy = (estimate.noise_variance * length > _LEAST_NOISE).view(len(residual), -1)
    frames = torch.arange(len(residual), device=residual.device)
    frames = frames[noisy.any(1)] if residual.is_cpu and is_readable(residual) else frames
    if min(cells, length) > _MOST_CELLS or not len(frames):
        return unknown

    def flags(rows: slice) -> Tensor:
        found, sent = select(estimate, frames[rows]), select(reference, frames[rows])
        derotated = residual[frames[rows]] * phasor(-found.phase)
        waves = doppler_phasors(dopplers.to(residual.real.dtype), length)
        atoms = (lagged_copies(sent, lags, estimate.c1).unsqueeze(2) * waves).flatten(1, 2)
        occupied = occupied_cells(found, 1 / found.noise_variance).view(len(derotated), -1)
        excess = _scattering_statistic(derotated.view(len(atoms), -1, length), atoms).view_as(occupied)
        flagged = excess + _DEPLETION * occupied / math.sqrt(length) > _ERROR_BARS
        return flagged | (occupied >= _CROWDED * length) if is_underdetermined else flagged

    own = 12 * cells * length * (len(reference) > 1)
    values = own + noisy.shape[1] * (8 * length + 4 * estimate.gains.shape[-1] + most_paths(length) ** 2)
    size = chunk_length(residual, values * residual.element_size(), _CPU_CHUNK_BYTES, memory_limit)
    flagged = torch.zeros_like(noisy).index_put((frames,), in_chunks(flags, len(frames), size))
    return unknown | (flagged & noisy).view_as(unknown)


def _scattering_statistic(residual: Tensor, atoms: Tensor) -> Tensor:
    """The likelihood ratio of equal power in all unit ``atoms (B, M, N)`` to white noise, in error bars.

    Each of the two has the level that fits ``residual (B, R, N)`` best.
    """
    count, length = atoms.shape[1:]
    atoms = atoms * math.sqrt(length / (_NOISE_SHARE * count))
    # The covariance I + AᴴA has the eigenvalues of I + AAᴴ, but for ones, so the smaller is factored.
    gram = atoms.mH @ atoms if count > length else atoms @ atoms.mH
    size, ones = gram.shape[-1], torch.ones_like(gram.real[:, 0])
    factor = torch.linalg.cholesky_ex(add_diagonal(gram, ones)).L
    root = torch.linalg.solve_triangular(factor, torch.diag_embed(ones).to(atoms.dtype), upper=False)
    # The share of the energy that whitening for the scattering leaves, and its moments for white noise.
    left = energy(residual @ (root if count > length else root @ atoms).mH) / energy(residual)
    left = (left if count > length else 1 - left).clamp_min(1e-6)
    mean, square = ((length - size + total_energy(part)[:, None]) / length for part in (root, root.mH @ root))
    return (mean / left).log() / ((square / mean.square() - 1) / (length + 1)).sqrt()
