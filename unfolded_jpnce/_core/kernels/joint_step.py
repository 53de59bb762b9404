"""One step on the phase, gains and Dopplers together; the twin of ``evidence.joint``, in lanes."""

import math

from unfolded_jpnce._core.kernels.compiler import Array, kernel, strided
from unfolded_jpnce._core.kernels.instructions import VECTOR_BYTES
from unfolded_jpnce._core.kernels.lane_matrices import (
    LOWER,
    SET,
    SUBTRACT,
    factor,
    fill_wave,
    gather_row,
    lane_zeros,
    products,
    scatter_row,
)
from unfolded_jpnce._core.kernels.lanes import (
    add_product,
    conjugate,
    gather,
    root_of_real,
    scatter,
    zero_like,
)


@kernel
def ridge_fits(
    first: int,
    last: int,
    atoms: Array,
    offsets: Array,
    frames: Array,
    ridge: Array,
    gains: Array,
    residual: Array,
) -> None:
    """The best ``gains`` of the atoms, with their Dopplers moved by ``offsets`` if there are any."""
    (_, size, length), width = atoms.shape, VECTOR_BYTES // ridge.itemsize
    rows, gram, root = (
        lane_zeros(size + 2, length, atoms),
        lane_zeros(size + 2, size, atoms),
        lane_zeros(size, size, atoms),
    )
    for start in range(first, last, width):
        group = slice(start, min(start + width, last))
        for place in range(size):
            gather_row(rows[place], atoms[group, place])
            if len(offsets):
                fill_wave(rows[-1], gather(offsets[group, place]), 1.0)
                for sample in range(length):
                    rows[place, sample] *= rows[-1, sample]
        gather_row(rows[size], frames[group])
        products(gram[:-1], rows, rows, LOWER)
        for place in range(size):
            gram[place, place] += gather(ridge[group, place])
        factor(gram[:-1], root)
        products(gram[-1:], gram[size:], root, SET)
        for place in range(size):
            for sample in range(length):
                rows[size, sample] -= gram[-1, place] * rows[place, sample]
        scatter_row(gains[group], gram[-1])
        scatter_row(residual[group], rows[size])


@kernel
def joint_steps(
    first: int,
    last: int,
    rounding: float,
    atoms: Array,
    gains: Array,
    signal: Array,
    residual: Array,
    phase: Array,
    ratios: Array,
    loading: Array,
    steps: Array,
    variances: Array,
    phase_steps: Array,
    totals: Array,
) -> None:
    """From ``steps`` on, the results. ``totals (B, 3)``: the phase's two freedoms, and a check."""
    (_, count, length), size, width = atoms.shape, loading.shape[1], VECTOR_BYTES // phase.itemsize
    rows, gram = lane_zeros(2 * count + 2, length, atoms), lane_zeros(2 * count + 1, 2 * count + 1, atoms)
    # Under the information stand the gradient, and the phase's rise at each sample for each unknown.
    matrix, root = lane_zeros(size + 1 + length, size + 1, phase), lane_zeros(size, size, phase)
    coupling, own = lane_zeros(size + 1, length, phase), lane_zeros(2, max(length, size), phase)
    rises, scale, predicted = matrix[size + 1 :], own[0], rows[-1]
    for start in range(first, last, width):
        group = slice(start, min(start + width, last))
        for place in range(count):
            gather_row(rows[place], atoms[group, place])
            turned = gather(gains[group, place]) * 1j
            for sample in range(length):
                rows[count + place, sample] = (
                    rows[place, sample] * turned * (math.pi * (2 * sample / length - 1))
                )
        gather_row(rows[2 * count], residual[group])
        gather_row(predicted, signal[group])
        gather_row(own[1], phase[group])
        products(gram, rows, rows, LOWER)
        _as_real(matrix, gram, count)
        for index in range(size):
            prior = gather(loading[group, index])
            matrix[index, index] += prior + rounding * matrix[index, index]
            if index < 2 * count:
                gain = gather(gains[group, index % count])
                matrix[size, index] -= prior * (gain.real if index < count else gain.imag)

        ratio = gather(ratios[group])
        scatter(totals[group, 0], _couple(coupling, scale, rows, own[1], ratio, count))
        products(matrix[: size + 1, :size], coupling, coupling, SUBTRACT | LOWER)
        for index in range(size + 1):
            value = zero_like(ratio)
            for sample in range(length):
                rises[sample, index] = (
                    scale[sample] * (coupling[index, sample] + scale[sample] * value) - value
                )
                value += rises[sample, index]
        scatter(totals[group, 2], factor(matrix[:, :size], root))
        # The rises are whitened now, so the whitened gradient takes the step's share out of the last.
        products(rises[:, size:], rises[:, :size], matrix[size : size + 1, :size], SUBTRACT)
        value = shared = zero_like(ratio)
        for sample in range(length):
            value += rises[sample, size]
            scatter(phase_steps[group, sample], root_of_real(ratio) * value)
            shared += _energy(rises[sample, :size])
        scatter(totals[group, 1], shared)
        products(own[1:, :size], matrix[size : size + 1, :size], root, SET)
        scatter_row(steps[group], own[1])
        for index in range(size):
            scatter(variances[group, index], _energy(root[index, index:]))


@strided
def _energy(row: Array) -> Array:
    total = zero_like(row[0])
    for index in range(len(row)):
        total = add_product(total, row[index], row[index])
    return total


@strided
def _as_real(matrix: Array, gram: Array, count: int) -> None:
    """The lower triangle for real unknowns, where the first ``count`` rows stand for two each."""
    for row in range(len(gram)):
        for column in range(row + 1):
            value = gram[row, column]
            if column >= count:
                matrix[count + row, count + column] = value.real
            elif row >= count:
                matrix[count + row, column], matrix[count + row, count + column] = value.real, value.imag
            else:
                matrix[row, column] = matrix[count + row, count + column] = value.real
                matrix[count + row, column], matrix[count + column, row] = 0 - value.imag, value.imag


@strided
def _couple(coupling: Array, scale: Array, rows: Array, phase: Array, ratio: Array, count: int) -> Array:
    """Set the whitened coupling and the factor of :mod:`wiener`. Returns the phase's freedom."""
    signal, root, length = rows[-1], root_of_real(ratio), rows.shape[1]
    anchor = variance = freedom = later = zero_like(ratio)
    for sample in range(length - 1, -1, -1):
        for row in range(len(rows) - 1):
            value = rows[row, sample] * conjugate(signal[sample] * root)
            coupling[row if row < count else count + row, sample] = value.imag
            if row < count:
                coupling[count + row, sample] = value.real
        step = (phase[sample] - phase[sample - 1] if sample else phase[0]) / root
        coupling[-1, sample], later = coupling[-1, sample] + later - step, step
        anchor += ratio * (signal[sample] * conjugate(signal[sample])).real
        scale[sample], anchor = 1 / root_of_real(1 + anchor), anchor / (1 + anchor)
        for row in range(len(coupling)):
            if sample < length - 1:
                coupling[row, sample] += scale[sample + 1] * coupling[row, sample + 1]
            coupling[row, sample] *= scale[sample]
    for sample in range(length):
        share = scale[sample] * scale[sample]
        variance = share + share * share * variance
        freedom += ratio * variance * (signal[sample] * conjugate(signal[sample])).real
    return freedom
