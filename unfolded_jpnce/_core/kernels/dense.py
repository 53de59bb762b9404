"""Products and Cholesky factors of matrices that are too small for BLAS and LAPACK to run well."""

import math

import numpy as np

from unfolded_jpnce._core.kernels.compiler import Array, disjoint, inner, kernel, leaf, strided
from unfolded_jpnce._core.kernels.instructions import (
    ADD,
    CONJUGATE_LEFT,
    NEGATE,
    SUBTRACT,
    TILE_BYTES,
    TILE_ROWS,
    dot,
    interleaved,
    tile,
)

SET = 0
# Which triangle of the result is wanted, and which of an operand is not zero. The rest may be skipped.
UPPER, UPPER_LEFT, LOWER_LEFT, UPPER_RIGHT = 16, 32, 64, 128
# The rows of the right operand that are worked at a time, so that they stay in the cache.
_DEPTH = 128


@strided
def multiply(out: Array, left: Array, right: Array, how: int) -> None:
    """``out = left @ right``, changed by the flags ``how``. The rows of ``out`` and ``right`` are contiguous.

    A ``left`` of one tile's rows and columns may work on ``right`` in place.
    """
    depth, width = left.shape[1], TILE_BYTES // out.itemsize
    for first in range(0, max(depth, 1), _DEPTH):
        for row in range(0, out.shape[0], TILE_ROWS):
            begin = max(first, row) if how & UPPER_LEFT else first
            most = min(first + _DEPTH, depth, row + TILE_ROWS if how & LOWER_LEFT else depth)
            column = row if how & UPPER else 0
            while column < out.shape[1]:
                end = min(most, column + width) if how & UPPER_RIGHT else most
                if begin < end or not how & ADD:
                    tile(out, left, right, row, column, begin, end, how)
                column += width
        how |= ADD


@leaf
def padded(count: int) -> int:
    """To whole vectors: a loop's scalar remainder can cost more than the rest of it."""
    return -(-count // 8) * 8


@disjoint
def copy(out: Array, values: Array) -> None:
    """Into the start of ``out``. Numba's own assignment broadcasts, and is slow."""
    target, source = out.flat, values.flat
    for index in range(values.size):
        target[index] = source[index]


@strided
def transpose(out: Array, values: Array) -> None:
    """Into the first columns of ``out``."""
    for row in range(len(values)):
        given, target = values[row], out[:, row]
        for column in range(len(given)):
            target[column] = given[column]


@leaf
def is_finite(value: float) -> bool:
    """Numba's own test subtracts the value from itself, which gives 0 once its sum is reordered."""
    return abs(value) < math.inf


@leaf
def power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@leaf
def energy(rows: Array) -> float:
    """Of a complex matrix."""
    total = 0.0
    for row in range(len(rows)):
        total += dot(interleaved(rows[row]), interleaved(rows[row]))
    return total


@inner
def factor(matrix: Array) -> bool:
    """Turn ``[M | X]`` into ``[U | U⁻ᴴX]``, where ``M = UᴴU``. Says whether M was not positive definite.

    Only M's upper triangle is read, and only U's is meaningful.
    """
    return _factor(matrix, np.zeros((TILE_ROWS, TILE_ROWS), matrix.dtype))


@strided
def _factor(matrix: Array, corner: Array) -> bool:
    failed = False
    for top in range(0, len(matrix), TILE_ROWS):
        bottom = min(top + TILE_ROWS, len(matrix))
        panel, size = matrix[top:bottom, top:], bottom - top
        multiply(panel, matrix[:top, top:bottom].T, matrix[:top, top:], SUBTRACT | CONJUGATE_LEFT)
        for row in range(size):
            pivot = panel[row, row].real
            for earlier in range(row):
                pivot -= power(panel[earlier, row])
            failed |= not pivot > 0
            panel[row, row] = pivot = np.sqrt(pivot)
            for column in range(row + 1, size):
                total = panel[row, column]
                for earlier in range(row):
                    total -= panel[earlier, row].conjugate() * panel[earlier, column]
                panel[row, column] = total * np.reciprocal(pivot)
        _invert_corner(corner, panel)
        multiply(panel[:, size:], corner[:size, :size].T, panel[:, size:], CONJUGATE_LEFT)
    return failed


@strided
def _invert_corner(out: Array, panel: Array) -> None:
    for column in range(len(panel)):
        out[column, column] = np.reciprocal(panel[column, column].real)
        for row in range(column - 1, -1, -1):
            total = panel[row, column] * out[column, column]
            for between in range(row + 1, column):
                total += panel[row, between] * out[between, column]
            out[row, column] = -total * out[row, row]


@strided
def invert(root: Array, upper: Array) -> None:
    """``upper⁻¹`` into a ``root`` whose lower triangle is zero."""
    for top in range((len(root) - 1) // TILE_ROWS * TILE_ROWS, -1, -TILE_ROWS):
        bottom = min(top + TILE_ROWS, len(root))
        corner, rest = root[top:bottom, top:bottom], root[top:bottom, bottom:]
        _invert_corner(corner, upper[top:bottom, top:bottom])
        multiply(rest, upper[top:bottom, bottom : len(root)], root[bottom:, bottom:], UPPER_RIGHT)
        multiply(rest, corner, rest, NEGATE)


@inner
def inverse_factor(matrix: Array) -> tuple[Array, bool]:
    """Upper-triangular W with ``M⁻¹ = W Wᴴ``, and whether that failed. ``[M | X]`` is left factored."""
    failed, root = factor(matrix), np.zeros((len(matrix), len(matrix)), matrix.dtype)
    invert(root, matrix)
    return root, failed


@leaf
def substitute(values: Array, wide: Array) -> None:
    """Set the first of ``values`` so that the factored ``wide @ values`` is zero."""
    for row in range(len(wide) - 1, -1, -1):
        total, entries, later = values.dtype.type(0), wide[row, row + 1 :], values[row + 1 :]
        for index in range(len(later)):
            total -= entries[index] * later[index]
        values[row] = total * (1 / wide[row, row].real)


@leaf
def log_determinant(wide: Array) -> float:
    """Of the real M, from its factor."""
    total = 0.0
    for row in range(len(wide)):
        total += 2 * math.log(wide[row, row])
    return total


@kernel
def solutions(first: int, last: int, systems: Array, found: Array, failed: Array) -> None:
    """``M⁻¹x`` for each ``[M | x]``, which is overwritten."""
    values = np.full(systems.shape[2], -1, systems.dtype)
    for frame in range(first, last):
        failed[frame] = factor(systems[frame])
        substitute(values, systems[frame])
        copy(found[frame], values[:-1])


@kernel
def inverse_factors(first: int, last: int, matrices: Array, roots: Array, failed: Array) -> None:
    work = np.empty(matrices.shape[1:], matrices.dtype)
    for frame in range(first, last):
        copy(work, matrices[frame])
        root, failed[frame] = inverse_factor(work)
        copy(roots[frame], root)
