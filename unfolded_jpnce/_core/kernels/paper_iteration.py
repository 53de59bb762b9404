"""One iteration of the paper's algorithm; the twin of the fixed steps in ``sbl``."""

import math

import numpy as np

from unfolded_jpnce._core.kernels import wiener
from unfolded_jpnce._core.kernels.compiler import Array, inner, kernel
from unfolded_jpnce._core.kernels.dense import (
    SET,
    UPPER,
    copy,
    dot,
    factor,
    multiply,
    power,
    substitute,
    transpose,
)
from unfolded_jpnce._core.kernels.instructions import ADD, CONJUGATE_RIGHT, interleaved
from unfolded_jpnce._core.kernels.phasors import derotate
from unfolded_jpnce._core.kernels.posterior import Posteriors, sample_posteriors, strongest_atoms
from unfolded_jpnce._core.kernels.settings import IterationSettings


@kernel
def paper_iterations(
    first: int,
    last: int,
    rules: IterationSettings,
    modes: tuple[Array, Array],
    copies: Array,
    lag_products: Array,
    received: Array,
    phase_noise: Array,
    old: Posteriors,
    old_priors: Array,
    old_precisions: Array,
    state: tuple[Array, Array, Array, Array],
    new: Posteriors,
) -> None:
    """``state`` is worked in place: the Dopplers, γ, β and the phase. With no ``modes`` the phase has all."""
    dopplers, priors, precisions, phases = state
    means, variances, determinations, signals, _, strong = old[:6]
    frames, real, count = np.empty(received.shape, received.dtype), priors.dtype.type, strong.shape[1]
    active, atoms = np.empty(count, np.int64), np.empty((count, received.shape[1]), received.dtype)
    for frame in range(first, last):
        derotated, signal, prior = frames[frame : frame + 1], signals[frame], priors[frame]
        for atom in range(len(prior)):
            moment = power(means[frame, atom]) + variances[frame, atom]
            found = (moment + moment) / (np.sqrt(real(1) + real(4 * rules.sparsity_rate) * moment) + real(1))
            prior[atom] = min(max(found, real(rules.least_variance)), real(rules.most_variance))
        derotate(derotated, received[frame : frame + 1], phases[frame])
        misfit = determinations[frame].sum() / precisions[frame]
        for sample in range(len(signal)):
            misfit += power(derotated[0, sample] - signal[sample])
        precision = rules.noise_count / (rules.noise_rate + misfit)
        precisions[frame] = min(max(precision, rules.least_precision), rules.most_precision)

        _step_phase(phases[frame], derotated[0], signal, 2 * precisions[frame] * phase_noise[frame], *modes)
        derotate(derotated, received[frame : frame + 1], phases[frame])

        strongest_atoms(active, atoms, prior, copies, dopplers[frame])
        moments = _of_atoms(old, frame, old_priors[frame], active, atoms)
        offsets = _doppler_offsets(
            atoms, *moments, derotated[0], signal, old_precisions[frame], rules.loading
        )
        for place in range(len(active)):
            move = min(max(offsets[place], -rules.largest_move), rules.largest_move)
            dopplers[frame].flat[active[place]] += move
    sample_posteriors(first, last, copies, lag_products, dopplers, priors, precisions, frames, new)


@inner
def _step_phase(
    phase: Array, derotated: Array, signal: Array, ratio: float, modes: Array, precisions: Array
) -> None:
    """``modes`` are ``(N, L)``."""
    (length, rank), real = modes.shape, phase.dtype
    weights, right_side = np.empty((1, length), real), np.empty((1, length), real)
    for sample in range(length):
        weights[0, sample] = weight = real.type(ratio) * power(signal[sample])
        match = (signal[sample].conjugate() * derotated[sample]).imag
        right_side[0, sample] = weight * phase[sample] + real.type(ratio) * match
    if not rank:
        wiener.solve(0, 1, weights, right_side)
        copy(phase, right_side[0])
        return
    weighted, system = np.empty((length, rank + 1), real), np.empty((rank, rank + 1), real)
    for sample in range(length):
        for mode in range(rank):
            weighted[sample, mode] = weights[0, sample] * modes[sample, mode]
        weighted[sample, rank] = right_side[0, sample]
    multiply(system, modes.T, weighted, UPPER)
    for mode in range(rank):
        system[mode, mode] += precisions[mode]
    coefficients, failed = _solved(system)
    for sample in range(0 if failed else length):
        phase[sample] = dot(modes[sample], coefficients)


@inner
def _solved(system: Array) -> tuple[Array, bool]:
    failed, values = factor(system), np.full(system.shape[1], -1, system.dtype)
    substitute(values, system)
    return values, failed


@inner
def _gram(left: Array, right: Array) -> Array:
    """``left @ rightᴴ``."""
    columns, gram = np.empty(right.shape[::-1], right.dtype), np.empty((len(left), len(right)), right.dtype)
    transpose(columns, right)
    multiply(gram, left, columns, CONJUGATE_RIGHT)
    return gram


@inner
def _of_atoms(
    old: Posteriors, frame: int, prior: Array, active: Array, atoms: Array
) -> tuple[Array, Array, Array]:
    """Their means, and ``SamplePosterior.of_atoms``. Few were weak, and only those need the precision."""
    all_means, variances, _, _, precisions, all_strong, roots, strong_filters, _ = old
    count, strong, means = len(active), all_strong[frame], np.empty(len(active), atoms.dtype)
    root, filters = np.zeros((count, len(strong)), atoms.dtype), np.zeros(atoms.shape, atoms.dtype)
    is_weak = np.ones(count, np.bool_)
    for place in range(count):
        for row in range(len(strong)):
            if strong[row] == active[place]:
                is_weak[place] = False
                copy(root[place], roots[frame, row])
    covariance = _gram(root, root)
    for place in range(count):
        if is_weak[place]:
            own = filters[place : place + 1]
            multiply(own, atoms[place : place + 1], precisions[frame], SET)
            for sample in range(own.size):
                own[0, sample] *= prior[active[place]]
            overlaps = _gram(atoms, own)
            for other in range(count):
                half = overlaps[other, 0] * (prior[active[other]] * (is_weak[other] / 2 - 1))
                covariance[other, place] += half
                covariance[place, other] += half.conjugate()
    for place in range(count):
        means[place] = all_means[frame, active[place]]
        covariance[place, place] = variances[frame, active[place]]
    multiply(filters, root, strong_filters[frame], ADD)
    return means, covariance, filters


@inner
def _doppler_offsets(
    atoms: Array,
    means: Array,
    covariance: Array,
    filters: Array,
    derotated: Array,
    signal: Array,
    precision: float,
    loading: float,
) -> Array:
    (count, length), real = atoms.shape, means.real.dtype
    slopes, unexplained = np.empty(atoms.shape, atoms.dtype), np.empty(length, atoms.dtype)
    system = np.empty((count, count + 1), real)
    spread, rate = real.type(1 / precision), atoms.dtype.type(2j * math.pi / length)
    for place in range(count):
        for sample in range(length):
            slopes[place, sample] = atoms[place, sample] * (rate * real.type(np.int32(sample)))
        for sample in range(length):
            residual = derotated[sample] - signal[sample]
            unexplained[sample] = means[place].conjugate() * residual - spread * filters[place, sample]
        system[place, count] = dot(interleaved(slopes[place]), interleaved(unexplained))
    overlaps = _gram(slopes, slopes)
    for place in range(count):
        for other in range(place, count):
            moment = covariance[place, other].conjugate() + means[place] * means[other].conjugate()
            system[place, other] = (overlaps[place, other] * moment).real
        system[place, place] *= 1 + loading
    offsets, failed = _solved(system)
    return np.zeros(count, real) if failed else offsets
