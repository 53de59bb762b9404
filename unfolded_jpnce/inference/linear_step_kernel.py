"""One Gauss-Newton step with the Wiener phase eliminated; the kernel of ``linear_step``.

Each antenna's derivatives and its residual are C complex ``columns (A, N, C)``. ``places (A, C, 2)`` says
which of the T real unknowns multiply a column and j times it, or −1 for none. The residual has the place T.
"""

import math

import numpy as np

from unfolded_jpnce._jit.compiler import Array, disjoint, inner, kernel, leaf
from unfolded_jpnce._jit.instructions import CONJUGATE_LEFT, SUBTRACT, dot, interleaved
from unfolded_jpnce.inference import wiener_kernel as wiener
from unfolded_jpnce.linalg.cholesky_kernel import factor, invert, log_determinant, substitute
from unfolded_jpnce.linalg.product_kernel import UPPER, UPPER_RIGHT, copy, multiply, padded, power, transpose


@inner
def column_places(antennas: int, num_atoms: int, num_slopes: int, num_symbols: int) -> Array:
    places = np.empty((antennas, num_atoms + num_slopes + num_symbols + 1, 2), np.int64)
    for antenna in range(antennas):
        column, place = 0, 2 * num_atoms * antenna
        for count, parts in ((num_atoms, 2), (num_slopes, 1), (num_symbols, 2), (1, 1)):
            for index in range(count):
                places[antenna, column + index, 0] = place + index
                places[antenna, column + index, 1] = place + count + index if parts == 2 else -1
            column, place = column + count, max(place + parts * count, 2 * num_atoms * antennas)
    return places


@inner
def joined_columns(atoms: Array, slopes: Array, num_symbols: int, residual: Array) -> Array:
    """From atoms ``(R, N)``, slopes ``(A, Q, N)`` and the residual, with room for the symbols' responses."""
    first, second = len(atoms), len(atoms) + slopes.shape[1]
    columns = np.zeros((*residual.shape, padded(second + num_symbols + 1)), residual.dtype)
    for antenna in range(len(residual)):
        transpose(columns[antenna], atoms)
        transpose(columns[antenna, :, first:], slopes[antenna])
        transpose(columns[antenna, :, second + num_symbols :], residual[antenna : antenna + 1])
    return columns


@leaf
def _set_responses(columns: Array, first: int, responses: Array) -> None:
    for antenna in range(len(columns)):
        for sample in range(columns.shape[1]):
            copy(columns[antenna, sample, first:], responses[antenna, sample])


@inner
def data_gram(columns: Array, places: Array) -> Array:
    """The upper triangle ``(T + 1, T + 1)`` of the real unknowns' products."""
    size, products = places[0, -1, 0] + 1, np.empty((places.shape[1], columns.shape[2]), columns.dtype)
    gram = np.zeros((size, size), interleaved(columns).dtype)
    for antenna in range(len(columns)):
        multiply(products, columns[antenna, :, : len(products)].T, columns[antenna], UPPER | CONJUGATE_LEFT)
        _add_products(gram, products, places[antenna])
    return gram


@leaf
def _add_products(gram: Array, products: Array, places: Array) -> None:
    for row in range(len(places)):
        real, imaginary = places[row, 0], places[row, 1]
        for column in range(row, len(places)):
            value, other_real, other_imaginary = products[row, column], places[column, 0], places[column, 1]
            gram[real, other_real] += value.real
            if other_imaginary >= 0:
                gram[real, other_imaginary] -= value.imag
            if imaginary >= 0:
                gram[min(imaginary, other_real), max(imaginary, other_real)] += value.imag
                if other_imaginary >= 0:
                    gram[imaginary, other_imaginary] += value.real


@inner
def phase_weights(signal: Array, ratio: float) -> Array:
    weights = np.zeros(signal.shape[1], interleaved(signal).dtype)
    for antenna in range(len(signal)):
        for sample in range(len(weights)):
            weights[sample] += weights.dtype.type(ratio) * power(signal[antenna, sample])
    return weights


@inner
def eliminate_phase(
    gram: Array, columns: Array, places: Array, signal: Array, phase: Array, ratio: float
) -> tuple[Array, Array, float]:
    """Take the phase's share from ``gram``. Returns its whitened coupling, its factor and freedom."""
    weights, root = phase_weights(signal, ratio), math.sqrt(ratio)
    whitened, scale = np.zeros((len(phase), padded(len(gram))), gram.dtype), wiener.wiener_factor(weights)
    if ratio > 0:
        later, total = 0.0, 0.0
        for antenna in range(len(signal)):
            _add_couplings(whitened, columns[antenna], places[antenna], signal[antenna], root, scale)
        for sample in range(len(phase) - 1, -1, -1):
            step = (phase[sample] - phase[sample - 1] if sample else phase[0]) / root
            whitened[sample, len(gram) - 1] += scale[sample] * (total + later - step)
            total, later = scale[sample] ** 2 * (total + later - step), step
        multiply(gram, whitened[:, : len(gram)].T, whitened, UPPER | SUBTRACT)
    return whitened, scale, dot(weights, wiener.variances(scale))


@inner
def _add_couplings(
    whitened: Array, columns: Array, places: Array, signal: Array, root: float, scale: Array
) -> None:
    # Im(z) goes with a real part, and Im(jz) = Re(z) with an imaginary one.
    moves, count, sums = np.empty((2, places.size), np.uint32), 0, np.zeros(columns.shape[1], columns.dtype)
    for index in range(places.size):
        moves[0, count], moves[1, count] = places[index // 2, index % 2], index ^ 1
        count += places[index // 2, index % 2] >= 0
    _whiten(
        whitened, columns, moves[0, :count], moves[1, :count], signal, scale.dtype.type(root), scale, sums
    )


@leaf
def _whiten(
    out: Array,
    columns: Array,
    targets: Array,
    sources: Array,
    signal: Array,
    root: float,
    scale: Array,
    sums: Array,
) -> None:
    parts, share = interleaved(sums), scale.dtype.type(0)
    for sample in range(len(scale) - 1, -1, -1):
        _carry(
            parts, interleaved(columns[sample]), share, root * signal[sample].real, root * signal[sample].imag
        )
        row, own = out[sample], scale[sample]
        for index in range(len(targets)):
            row[targets[index]] += own * parts[sources[index]]
        share = own * own


@disjoint
def _carry(sums: Array, values: Array, share: float, real: float, imaginary: float) -> None:
    """``sums = share·sums + values·conj(real + j·imaginary)``, interleaved."""
    for index in range(len(sums) // 2):
        first, second = values[2 * index], values[2 * index + 1]
        sums[2 * index] = share * sums[2 * index] + (real * first + imaginary * second)
        sums[2 * index + 1] = share * sums[2 * index + 1] + (real * second - imaginary * first)


@inner
def solve_loaded(gram: Array) -> tuple[Array, bool]:
    """The step of ``[information | gradient]``, which is left factored; zeros where that fails."""
    step, failed = np.zeros(len(gram), gram.dtype), factor(gram[:-1])
    if not failed:
        step[-1] = -1
        substitute(step, gram[:-1])
    return step[:-1], failed


@inner
def covariance_root(gram: Array, failed: bool) -> Array:
    """After :func:`solve_loaded`."""
    root = np.zeros((len(gram) - 1, len(gram) - 1), gram.dtype)
    if not failed:
        invert(root, gram)
    return root


@leaf
def _set_variances(variances: Array, root: Array) -> None:
    for index in range(len(root)):
        variances[index] = dot(root[index, index:], root[index, index:])


@inner
def phase_step(whitened: Array, scale: Array, ratio: float, step: Array, share: float) -> Array:
    """The δφ that goes with ``step``; ``share`` shortens its own part."""
    found = np.empty(len(scale), scale.dtype)
    _substitute_phase(found, whitened, scale, math.sqrt(ratio), step, share)
    return found


@leaf
def _substitute_phase(
    out: Array, whitened: Array, scale: Array, root: float, step: Array, share: float
) -> None:
    value = 0.0
    for sample in range(len(scale)):
        own = share * whitened[sample, len(step)] - dot(step, whitened[sample])
        value = scale[sample] * own + scale[sample] ** 2 * value
        out[sample] = root * value


@leaf
def phase_response(response: Array, whitened: Array, scale: Array, root: Array) -> float:
    """Set how the phase gives way to the root's columns, over ``−√ratio``, and return their roughness.

    ``response`` is ``(N, T)``, or padded.
    """
    for sample in range(len(scale)):
        spare = response[sample, len(root) :]
        for index in range(len(spare)):
            spare[index] = 0
    multiply(response[:, : len(root)], whitened[:, : len(root)], root, UPPER_RIGHT)
    first = response[0]
    for index in range(len(first)):
        first[index] *= scale[0]
    rough = float(dot(first, first))
    for sample in range(1, len(scale)):
        rough += _follow(response[sample], response[sample - 1], scale[sample])
    return rough


@disjoint
def _follow(own: Array, earlier: Array, scale: float) -> float:
    rough = own.dtype.type(0)
    for index in range(len(own)):
        own[index] = value = scale * (own[index] + scale * earlier[index])
        rough += (value - earlier[index]) * (value - earlier[index])
    return rough


@leaf
def _remainder(out: Array, columns: Array, mix: Array, signal: Array, turn: Array) -> None:
    """``mix`` holds each column's factor twice: to give the real part of the sum, and its imaginary one."""
    for sample in range(len(out)):
        row = interleaved(columns[sample])
        change = complex(dot(mix[0], row), dot(mix[1], row)) + 1j * turn[sample] * signal[sample]
        out[sample] = columns[sample, mix.shape[1] // 2] - change


@kernel
def linear_steps(
    first: int,
    last: int,
    rounding: float,
    atoms: Array,
    slopes: Array,
    responses: Array,
    signal: Array,
    residual: Array,
    phase: Array,
    ratios: Array,
    loading: Array,
    offset: Array,
    steps: Array,
    roots: Array,
    variances: Array,
    phase_steps: Array,
    remainders: Array,
    totals: Array,
    phase_variances: Array,
    phase_responses: Array,
) -> None:
    """``totals`` takes the failure, the log-determinant, and the phase's freedom with its shared part."""
    _, antennas, length, num_symbols = responses.shape
    places = column_places(antennas, atoms.shape[1], slopes.shape[2], num_symbols)
    response = np.zeros((length, padded(steps.shape[1])), steps.dtype)
    for frame in range(first, last):
        columns = joined_columns(atoms[frame], slopes[frame], num_symbols, residual[frame])
        _set_responses(columns, places.shape[1] - num_symbols - 1, responses[frame])
        gram, ratio = data_gram(columns, places), np.float64(ratios[frame])
        for index in range(len(gram) - 1):
            gram[index, index] += (
                loading[frame, index]
                + rounding * (index < len(gram) - 1 - 2 * num_symbols) * gram[index, index]
            )
            gram[index, -1] -= loading[frame, index] * offset[frame, index]
        whitened, scale, freedom = eliminate_phase(gram, columns, places, signal[frame], phase[frame], ratio)
        step, failed = solve_loaded(gram)
        root, turn, shared = covariance_root(gram, failed), phase_step(whitened, scale, ratio, step, 1.0), 0.0
        if ratio > 0:
            shared = phase_response(response, whitened, scale, root)
        if len(phase_responses):
            copy(phase_variances[frame], wiener.variances(scale))
            for sample in range(length):
                copy(phase_responses[frame, sample], response[sample, : len(step)])
        for antenna in range(antennas):
            mix = np.zeros((2, 2 * places.shape[1] - 2), gram.dtype)
            for column in range(places.shape[1] - 1):
                real, imaginary = places[antenna, column, 0], places[antenna, column, 1]
                mix[0, 2 * column] = mix[1, 2 * column + 1] = step[real]
                if imaginary >= 0:
                    mix[0, 2 * column + 1], mix[1, 2 * column] = -step[imaginary], step[imaginary]
            _remainder(remainders[frame, antenna], columns[antenna], mix, signal[frame, antenna], turn)
        _set_variances(variances[frame], root)
        copy(roots[frame], root[: roots.shape[1]])
        copy(steps[frame], step)
        copy(phase_steps[frame], turn)
        totals[frame, 0], totals[frame, 1] = (
            failed,
            log_determinant(gram[:-1]) + wiener.log_determinant(scale),
        )
        totals[frame, 2], totals[frame, 3] = freedom, shared
