"""One Gauss-Newton step with the Wiener phase eliminated; the twin of ``_core.linearisation``."""

import math

import numpy as np

from unfolded_jpnce._core.kernels import wiener
from unfolded_jpnce._core.kernels.compiler import Array, inner, kernel, leaf
from unfolded_jpnce._core.kernels.dense import (
    SET,
    UPPER,
    UPPER_RIGHT,
    copy,
    dot,
    inverse_factor,
    mirror,
    multiply,
    power,
    transpose,
)
from unfolded_jpnce._core.kernels.instructions import CONJUGATE_LEFT, SUBTRACT, interleaved


@inner
def column_sources(num_atoms: int, num_slopes: int, num_symbols: int) -> Array:
    """For each real unknown of an antenna, and its residual: twice its column, and 1 more if times j."""
    sources, place, column = np.empty(2 * num_atoms + num_slopes + 2 * num_symbols + 1, np.uint32), 0, 0
    for count, parts in ((num_atoms, 2), (num_slopes, 1), (num_symbols, 2), (1, 1)):
        for index in range(parts * count):
            sources[place + index] = 2 * (column + index % count) + index // count
        place, column = place + parts * count, column + count
    return sources


@leaf
def place_of(index: int, antenna: int, num_antennas: int, num_own: int) -> int:
    """Where an unknown that one antenna sees stands among those of all."""
    return index + num_own * (antenna if index < num_own else num_antennas - 1)


@inner
def data_gram(columns: Array, sources: Array, num_own: int) -> Array:
    """The upper triangle ``(T + 1, T + 1)`` of the real unknowns' products, for ``columns (A, N, C)``."""
    antennas, _, count = columns.shape
    size, products = len(sources) + (antennas - 1) * num_own, np.empty((count, count), columns.dtype)
    gram = np.zeros((size, size), interleaved(columns).dtype)
    for antenna in range(antennas):
        multiply(products, columns[antenna].T, columns[antenna], UPPER | CONJUGATE_LEFT)
        mirror(products)
        _add_products(gram, interleaved(products), sources, antenna, antennas, num_own)
    return gram


@leaf
def _add_products(gram: Array, products: Array, sources: Array, antenna: int, count: int, own: int) -> None:
    for row in range(len(sources)):
        target, found = gram[place_of(row, antenna, count, own)], products[sources[row] >> 1]
        turned = np.uint32(sources[row] & 1)
        for begin, end in ((row, max(row, own)), (max(row, own), len(sources))):
            part, wanted = target[place_of(begin, antenna, count, own) :], sources[begin:end]
            for index in range(len(wanted)):
                value = found[np.uint32(wanted[index] ^ turned)]
                part[index] += -value if wanted[index] & 1 > turned else value


@inner
def phase_weights(signal: Array, ratio: float) -> Array:
    weights = np.zeros(signal.shape[1], interleaved(signal).dtype)
    for antenna in range(len(signal)):
        for sample in range(len(weights)):
            weights[sample] += weights.dtype.type(ratio) * power(signal[antenna, sample])
    return weights


@inner
def eliminate_phase(
    gram: Array, columns: Array, sources: Array, num_own: int, signal: Array, phase: Array, ratio: float
) -> tuple[Array, Array, float]:
    """Take the phase's share from ``gram``. Returns its whitened coupling, its factor and its freedom."""
    (antennas, length, count), weights = columns.shape, phase_weights(signal, ratio)
    coupling, scale = np.zeros((length, len(gram)), gram.dtype), wiener.wiener_factor(weights)
    if ratio > 0:
        root, turned = math.sqrt(ratio), np.empty(count, columns.dtype)
        for antenna in range(antennas):
            _couple(coupling, columns[antenna], signal[antenna], root, turned, sources, antenna, num_own)
        for sample in range(length):
            step = phase[sample] - phase[sample - 1] if sample else phase[0]
            coupling[sample, -1] += ((phase[sample + 1] - phase[sample] if sample < length - 1 else 0) - step) / root
        wiener.whiten(coupling, scale)
        multiply(gram, coupling.T, coupling, UPPER | SUBTRACT)
    return coupling, scale, dot(weights, wiener.variances(scale))


@leaf
def _couple(
    coupling: Array, columns: Array, signal: Array, root: float, turned: Array, sources: Array, antenna: int, own: int
) -> None:
    parts, first, shared = interleaved(turned), antenna * own, coupling.shape[1] - len(sources)
    for sample in range(len(signal)):
        turn, row = signal.dtype.type(root * signal[sample].conjugate()), coupling[sample]
        for index in range(len(turned)):
            turned[index] = columns[sample, index] * turn
        # Im(z) for a real part, and Im(jz) = Re(z) for an imaginary one.
        for index in range(len(sources)):
            row[np.uint32(index + (first if index < own else shared))] += parts[np.uint32(sources[index] ^ 1)]


@inner
def solve_loaded(gram: Array) -> tuple[Array, Array, bool]:
    """The step of ``[information | gradient]`` and a root of its covariance; zeros where that fails."""
    size = len(gram) - 1
    root, failed = inverse_factor(gram[:size])
    step, half = np.zeros(size, gram.dtype), np.empty((1, size), gram.dtype)
    if failed:
        return step, np.zeros((size, size), gram.dtype), True
    transpose(half, gram[:size, size:], False)
    for row in range(size):
        step[row] = dot(root[row], half[0])
    return step, root, False


@inner
def phase_step(whitened: Array, scale: Array, ratio: float, step: Array, share: float) -> Array:
    """The δφ that goes with ``step``; ``share`` shortens its own part."""
    found = np.empty(len(scale), scale.dtype)
    for sample in range(len(scale)):
        found[sample] = math.sqrt(ratio) * (share * whitened[sample, -1] - dot(step, whitened[sample]))
    wiener.complete(found[:, None], scale)
    return found


@inner
def phase_response(whitened: Array, scale: Array, root: Array) -> tuple[Array, float]:
    """How the phase gives way ``(N, T)`` to the root's columns, over ``−√ratio``, and their roughness."""
    response, rough = np.empty((len(scale), len(root)), root.dtype), 0.0
    multiply(response, whitened[:, :-1], root, UPPER_RIGHT)
    wiener.complete(response, scale)
    for sample in range(1, len(scale)):
        total = root.dtype.type(0)
        for index in range(len(root)):
            step = response[sample, index] - response[sample - 1, index]
            total += step * step
        rough += total
    return response, rough + dot(response[0], response[0])


@inner
def joined_columns(atoms: Array, slopes: Array, responses: Array, residual: Array) -> Array:
    """``(A, N, C)`` from atoms ``(R, N)``, slopes ``(A, Q, N)``, responses ``(A, N, S)`` and the residual."""
    first, second = len(atoms), len(atoms) + slopes.shape[1]
    columns = np.empty((*residual.shape, second + responses.shape[2] + 1), residual.dtype)
    for antenna in range(len(residual)):
        transpose(columns[antenna, :, :first], atoms, False)
        transpose(columns[antenna, :, first:second], slopes[antenna], False)
        for sample in range(residual.shape[1]):
            copy(columns[antenna, sample, second:], responses[antenna, sample])
            columns[antenna, sample, -1] = residual[antenna, sample]
    return columns


@leaf
def _leftover(out: Array, columns: Array, mix: Array, signal: Array, turn: Array) -> None:
    for sample in range(len(out)):
        total = columns[sample, -1] - signal[sample] * out.dtype.type(1j * turn[sample])
        for index in range(len(mix) - 1):
            total -= columns[sample, index] * mix[index]
        out[sample] = total


@kernel
def linear_steps(
    first: int,
    last: int,
    atoms: Array,
    slopes: Array,
    responses: Array,
    signal: Array,
    residual: Array,
    phase: Array,
    ratios: Array,
    loading: Array,
    offset: Array,
    rounding: Array,
    steps: Array,
    roots: Array,
    variances: Array,
    phase_steps: Array,
    leftovers: Array,
    totals: Array,
    phase_variances: Array,
    phase_responses: Array,
) -> None:
    """``totals`` takes the failure, the log-determinant, and the phase's freedom with its shared part."""
    antennas, own = signal.shape[1], 2 * atoms.shape[2]
    sources = column_sources(atoms.shape[2], slopes.shape[2], responses.shape[3])
    for frame in range(first, last):
        columns = joined_columns(atoms[frame].T, slopes[frame], responses[frame], residual[frame])
        gram, ratio = data_gram(columns, sources, own), float(ratios[frame])
        for index in range(len(gram) - 1):
            gram[index, index] += loading[frame, index] + rounding[index] * gram[index, index]
            gram[index, -1] -= loading[frame, index] * offset[frame, index]
        whitened, scale, freedom = eliminate_phase(gram, columns, sources, own, signal[frame], phase[frame], ratio)
        step, root, failed = solve_loaded(gram)
        turn, shared, volume = phase_step(whitened, scale, ratio, step, 1.0), 0.0, 0.0
        if ratio > 0:
            response, shared = phase_response(whitened, scale, root)
            copy(phase_responses[frame], response)
            copy(phase_variances[frame], wiener.variances(scale))
        for antenna in range(antennas):
            mix = np.zeros(columns.shape[2], columns.dtype)
            for index in range(len(sources) - 1):
                interleaved(mix)[sources[index]] = step[place_of(index, antenna, antennas, own)]
            _leftover(leftovers[frame, antenna], columns[antenna], mix, signal[frame, antenna], turn)
        for index in range(len(step)):
            variances[frame, index] = dot(root[index], root[index])
            volume -= 2 * math.log(root[index, index])
        copy(roots[frame], root)
        copy(steps[frame], step)
        copy(phase_steps[frame], turn)
        for index, total in enumerate((1.0 * failed, volume + wiener.log_determinant(scale), 1.0 * freedom, shared)):
            totals[frame, index] = total
