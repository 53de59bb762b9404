"""The gains' posterior in the samples' dimension; the twin of ``_core.sample_posterior``, in lanes."""

import numpy as np

from unfolded_jpnce._core.kernels.compiler import Array, kernel, leaf, strided
from unfolded_jpnce._core.kernels.dense import copy, dot, is_finite
from unfolded_jpnce._core.kernels.instructions import VECTOR_BYTES, interleaved
from unfolded_jpnce._core.kernels.lane_matrices import (
    LOWER,
    SET,
    SUBTRACT,
    UPPER_LEFT,
    factor,
    fill_wave,
    gather_row,
    lane_zeros,
    products,
    scatter_row,
)
from unfolded_jpnce._core.kernels.lanes import add_product, conjugate, gather, scatter, zero_like
from unfolded_jpnce._core.kernels.phasors import shift

# As ``SamplePosterior.for_kernels``. The precision may be empty.
Posteriors = tuple[Array, Array, Array, Array, Array, Array, Array, Array, Array]


@leaf
def strongest_atoms(chosen: Array, atoms: Array, priors: Array, copies: Array, dopplers: Array) -> None:
    """Set the places of the largest ``priors``, and their ``atoms``."""
    for atom in range(len(priors)):
        place = min(atom, len(chosen))
        while place and priors[atom] > priors[chosen[place - 1]]:
            if place < len(chosen):
                chosen[place] = chosen[place - 1]
            place -= 1
        if place < len(chosen):
            chosen[place] = atom
    for place in range(len(chosen)):
        delay, column = divmod(chosen[place], dopplers.shape[1])
        copy(atoms[place], copies[delay])
        shift(atoms[place : place + 1], dopplers[delay, column:])


@kernel
def sample_posteriors(
    first: int,
    last: int,
    copies: Array,
    lag_products: Array,
    dopplers: Array,
    priors: Array,
    noise_precisions: Array,
    frames: Array,
    results: Posteriors,
) -> None:
    means, variances, determinations, signals, precision, strong, roots, filters, failed = results
    (_, size, length), width, real = filters.shape, VECTOR_BYTES // priors.itemsize, priors.dtype
    grid, rounding = dopplers.shape, np.finfo(real).eps
    # These take the lanes' results first: each atom's match with the weighted residual, and its a C⁻¹ aᴴ.
    matches, forms = means.reshape(grid), determinations.reshape(grid)
    all_weak, all_atoms = np.empty((width, *grid[1:]), real), np.empty((width, size, length), frames.dtype)
    scalars, all_means = np.empty((width, size + 2), real), np.empty((width, size), frames.dtype)
    matrix, white = lane_zeros(length + size + 1, length, frames), lane_zeros(length, length, frames)
    small, root = lane_zeros(size + 1 + length, size + 1, frames), lane_zeros(size, size, frames)
    by_delay, waves = lane_zeros(len(copies), length, frames), lane_zeros(dopplers.shape[2], length, frames)
    rows, found = lane_zeros(3, length, frames), lane_zeros(2, len(waves), frames)
    covariance, whitened, explained, residual = matrix[:length], matrix[length:], small[size + 1 :], rows[2]
    for start in range(first, last, width):
        count = min(width, last - start)
        group, weak, atoms = slice(start, start + count), all_weak[:count], all_atoms[:count]
        noise, checks, strong_variances = scalars[:count, -1], scalars[:count, -2], scalars[:count]
        for lane, frame in enumerate(range(start, start + count)):
            strongest_atoms(strong[frame], atoms[lane], priors[frame], copies, dopplers[frame])
            own = weak[lane].reshape(-1)
            copy(own, priors[frame])
            for place, atom in enumerate(strong[frame]):
                strong_variances[lane, place], own[atom] = own[atom], 0
            noise[lane] = 1 / noise_precisions[frame] + 2 * rounding * size * own.mean()

        for delay in range(len(copies)):
            total = by_delay[delay]
            for column in range(len(waves)):
                fill_wave(rows[0], gather(dopplers[group, delay, column]), gather(weak[:, delay, column]))
                for lag in range(length):
                    total[lag] = total[lag] + rows[0, lag] if column else rows[0, lag]
        _fill_covariance(covariance, lag_products, by_delay)
        for sample in range(length):
            covariance[sample, sample] += gather(noise)
        for place in range(size):
            gather_row(whitened[place], atoms[:, place])
        gather_row(whitened[size], frames[group])
        check = factor(matrix, white)
        products(covariance, white, white, LOWER | UPPER_LEFT)

        products(small[: size + 1, :size], whitened, whitened, LOWER)
        products(explained, white, whitened, UPPER_LEFT)
        trace = zero_like(check)
        for sample in range(length):
            trace += covariance[sample, sample].real
        for place in range(size):
            small[place, place] += 1 / gather(strong_variances[:, place]) + trace * (32 * rounding / length)
        scatter(checks, check + factor(small[:, :size], root))
        products(covariance, explained[:, :size], explained[:, :size], SUBTRACT | LOWER)
        products(explained[:, size:], explained[:, :size], small[size : size + 1, :size], SUBTRACT)
        for sample in range(length):
            residual[sample] = conjugate(explained[sample, size])
        scatter_row(signals[group], residual)
        products(rows[:1, :size], small[size : size + 1, :size], root, SET)
        scatter_row(all_means[:count], rows[0])
        for place in range(size):
            scatter_row(roots[group, place], root[place])
            for sample in range(length):
                rows[0, sample] = conjugate(explained[sample, place])
            scatter_row(filters[group, place], rows[0])
        for row in range(length if len(precision) else 0):
            for column in range(length):
                rows[0, column] = (
                    covariance[row, column] if column <= row else conjugate(covariance[column, row])
                )
            scatter_row(precision[group, row], rows[0])

        _sum_diagonals(by_delay, lag_products, covariance, rows[0])
        for delay in range(len(copies)):
            for sample in range(length):
                rows[0, sample] = by_delay[delay, sample] * (2 if sample else 1)
                rows[1, sample] = residual[sample] * copies[delay, sample].conjugate()
            for column in range(len(waves)):
                fill_wave(waves[column], gather(dopplers[group, delay, column]), 1.0)
            products(found, rows[:2], waves, SET)
            scatter_row(matches[group, delay], found[1])
            for column in range(len(waves)):
                scatter(forms[group, delay, column], found[0, column].real)

        for lane, frame in enumerate(range(start, start + count)):
            failed[frame], one = not is_finite(checks[lane]), real.type(1)
            mean, variance, determination = means[frame], variances[frame], determinations[frame]
            for atom, prior in enumerate(priors[frame]):
                determination[atom] = share = min(max(prior * determination[atom], one - one), one)
                mean[atom], variance[atom] = prior * mean[atom], prior * (one - share)
            for place, atom in enumerate(strong[frame]):
                parts = interleaved(roots[frame, place])
                mean[atom], variance[atom] = all_means[lane, place], dot(parts, parts)
                determination[atom] = max(1 - variance[atom] / priors[frame, atom], 0)
            for sample in range(length):
                signals[frame, sample] = frames[frame, sample] - noise[lane] * signals[frame, sample]


@strided
def _fill_covariance(covariance: Array, lag_products: Array, by_delay: Array) -> None:
    """Its lower triangle, from each delay's covariance over time."""
    for lag in range(len(covariance)):
        corner, weights, table = covariance[lag:], by_delay[:, lag], lag_products[lag]
        for row in range(0, len(corner), 4):
            a, b, c, d = (
                row,
                min(row + 1, len(corner) - 1),
                min(row + 2, len(corner) - 1),
                min(row + 3, len(corner) - 1),
            )
            totals = _four_sums(weights, table.T, a, b, c, d)
            corner[a, a], corner[b, b], corner[c, c], corner[d, d] = totals


@strided
def _sum_diagonals(by_delay: Array, lag_products: Array, precision: Array, diagonal: Array) -> None:
    """The adjoint of :func:`_fill_covariance`."""
    last = len(by_delay) - 1
    for lag in range(len(precision)):
        corner, sums = precision[lag:], by_delay[:, lag]
        for row in range(len(corner)):
            diagonal[row] = corner[row, row]
        for delay in range(0, len(sums), 4):
            a, b, c, d = delay, min(delay + 1, last), min(delay + 2, last), min(delay + 3, last)
            sums[a], sums[b], sums[c], sums[d] = _four_sums(
                diagonal[: len(corner)], lag_products[lag], a, b, c, d
            )


@strided
def _four_sums(
    values: Array, table: Array, a: int, b: int, c: int, d: int
) -> tuple[Array, Array, Array, Array]:
    """``conj(table @ values)`` for four of its rows, which keep the multipliers busy."""
    first = second = third = fourth = zero_like(values[0])
    of_a, of_b, of_c, of_d = table[a], table[b], table[c], table[d]
    for index in range(len(values)):
        value = conjugate(values[index])
        first, second = add_product(first, value, of_a[index]), add_product(second, value, of_b[index])
        third, fourth = add_product(third, value, of_c[index]), add_product(fourth, value, of_d[index])
    return first, second, third, fourth
