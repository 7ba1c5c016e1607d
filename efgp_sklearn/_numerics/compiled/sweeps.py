"""Sweeps over sorted times for a kernel ``k(lag) = h' A(lag) w``; see `line.states`.

Each loop starts with the same six arrays, which `line.factor.Transitions` describes.
The states come in blocks of two. Their covariance has the blocks along its bundles.
"""

import numpy as np

from ..fourier.hartley import Array
from ..support.bundles import BUNDLE
from .jit import inlined, jit
from .simd import load, plus, store, zero

# The rows of the work array, each with a number for every block. Those of two rows have
# one for either state of a block.
_LEFT, _RIGHT, _VECTOR, _IMAGE, _WEIGHTS, _TURNS = 0, 2, 4, 6, 8, 10
# Then come the three entries of A for each of so many rows ahead. A bundle that is read
# just after its numbers were written one by one stalls the processor.
_AHEAD = 16
WORK_ROWS = _TURNS + 3 * _AHEAD


@inlined
def _turn(
    waves: Array, squares: Array, chain: int, row: int, transposed: bool
) -> tuple[float, float, float]:
    """Return a block of A for the step to a row: diagonal, upper and lower entry."""
    upper = waves[chain, 1, row]
    lower = -squares[chain] * upper
    if transposed:
        upper, lower = lower, upper
    return waves[chain, 0, row], upper, lower


@inlined
def _shear(
    shears: Array, index: int, step: float, transposed: bool
) -> tuple[int, int, int, float]:
    """Return where two runs of blocks start, their length, and the multiple."""
    if transposed:
        index = len(shears) - 1 - index
    target, source, factor = shears[index, 0], shears[index, 1], step
    for order in range(2, shears[index, 2] + 1):
        factor *= step / order
    if transposed:
        target, source = source, target
    return target, source, shears[index, 3], factor


@inlined
def _add_run(values: Array, target: int, source: int, run: int, factor: float) -> None:
    """Add a multiple of one run of values to another."""
    # Unsigned indices cannot wrap around, which lets the loop vectorise.
    for k in range(run):
        values[np.uint64(target + k)] += factor * values[np.uint64(source + k)]


@inlined
def _turn_matrix(
    matrix: Array, work: Array, lanes: Array, count: int, turn: int
) -> None:
    """Set ``M = A (M + l r' + r l') A'``, and the image to M times the vector.

    ``matrix`` and ``lanes`` are bundles, the second in the memory of ``work``. A is in
    its three rows from ``turn``.
    """
    groups, nothing = len(lanes) // WORK_ROWS, zero(lanes)
    for g in range(groups):
        diagonal = load(lanes, turn * groups + g)
        upper = load(lanes, (turn + 1) * groups + g)
        lower = load(lanes, (turn + 2) * groups + g)
        l0, l1 = load(lanes, _LEFT * groups + g), load(lanes, (_LEFT + 1) * groups + g)
        r0 = load(lanes, _RIGHT * groups + g)
        r1 = load(lanes, (_RIGHT + 1) * groups + g)
        first, second = nothing, nothing
        for a in range(count):
            at = 4 * a * groups + g
            x0, x1 = work[_LEFT, a], work[_LEFT + 1, a]
            z0, z1 = work[_RIGHT, a], work[_RIGHT + 1, a]
            m00 = plus(plus(load(matrix, at), x0, r0), z0, l0)
            m01 = plus(plus(load(matrix, at + groups), x0, r1), z0, l1)
            m10 = plus(plus(load(matrix, at + 2 * groups), x1, r0), z1, l0)
            m11 = plus(plus(load(matrix, at + 3 * groups), x1, r1), z1, l1)
            own, up, low = work[turn, a], work[turn + 1, a], work[turn + 2, a]
            n00 = plus(plus(nothing, own, m00), up, m10)
            n01 = plus(plus(nothing, own, m01), up, m11)
            n10 = plus(plus(nothing, low, m00), own, m10)
            n11 = plus(plus(nothing, low, m01), own, m11)
            m00 = plus(plus(nothing, diagonal, n00), upper, n01)
            m01 = plus(plus(nothing, lower, n00), diagonal, n01)
            m10 = plus(plus(nothing, diagonal, n10), upper, n11)
            m11 = plus(plus(nothing, lower, n10), diagonal, n11)
            store(matrix, at, m00)
            store(matrix, at + groups, m01)
            store(matrix, at + 2 * groups, m10)
            store(matrix, at + 3 * groups, m11)
            y0, y1 = work[_VECTOR, a], work[_VECTOR + 1, a]
            first = plus(plus(first, y0, m00), y1, m10)
            second = plus(plus(second, y0, m01), y1, m11)
        store(lanes, _IMAGE * groups + g, first)
        store(lanes, (_IMAGE + 1) * groups + g, second)


@jit
def covariances(
    steps: Array,
    waves: Array,
    squares: Array,
    blocks: Array,
    shears: Array,
    powers: Array,
    backward: bool,
    weights: Array,
    reads: Array,
    noise: Array,
    matrix: Array,
    gains: Array,
    variances: Array,
    images: Array,
    work: Array,
) -> None:
    """Carry a covariance (blocks, 4, width) of the states along the rows, in place.

    Forward, it is the part P that earlier rows explain. This sets each row's gain
    ``g = w - P h``, and its variance ``h' g`` given those rows. Any ``reads``
    (points, 4, blocks) replace h and w in the gains of the rows of infinite noise.

    Backward, it is the covariance N of the sums of the later duals. Its width may take
    in extended blocks, which have no gains. This replaces each variance by ``g' N g``.
    The last of the ``images`` gains the sum of ``N g`` over the pivots and times the
    powers; if there are n more, they get each ``N g``. ``work`` (WORK_ROWS, width)
    starts as zeros.
    """
    count, n_rows, width = len(blocks), len(noise), matrix.shape[2]
    groups = width // BUNDLE
    lanes, bundles = work.reshape(-1, BUNDLE), matrix.reshape(-1, BUNDLE)
    flat_work, flat = work.reshape(-1), matrix.reshape(-1)
    pivots, point = variances + noise if backward else variances, 0
    for position in range(n_rows):
        i = n_rows - 1 - position if backward else position
        row = min(i + 1, n_rows - 1) if backward else i
        for ahead in range(0 if position % _AHEAD else min(_AHEAD, n_rows - position)):
            at = _TURNS + 3 * ahead
            then = min(i + 1 - ahead, n_rows - 1) if backward else i + ahead
            for b in range(count):
                turn = _turn(waves, squares, blocks[b, 0], then, backward)
                work[at, b], work[at + 1, b], work[at + 2, b] = turn
        if backward:
            for b in range(len(matrix)):
                work[_VECTOR, b], work[_VECTOR + 1, b] = gains[i, 0, b], gains[i, 1, b]
        elif len(reads) and noise[i] == np.inf:
            for b in range(count):
                for k in range(2):
                    work[_VECTOR + k, b] = reads[point, k, b]
                    work[_WEIGHTS + k, b] = reads[point, 2 + k, b]
            point += 1
        elif position == 0 or powers.shape[1] > 1 or len(reads):
            for b in range(count):
                power = powers[i, blocks[b, 2]]
                work[_VECTOR, b], work[_VECTOR + 1, b] = power * blocks[b, 1], 0.0
                work[_WEIGHTS, b] = power * weights[0, b]
                work[_WEIGHTS + 1, b] = power * weights[1, b]
        for index in range(len(shears)):
            target, source, run, factor = _shear(shears, index, steps[row], backward)
            for k in range(_LEFT, _VECTOR):
                _add_run(flat_work, k * width + target, k * width + source, run, factor)
            if target < len(matrix):
                size = 4 * width
                _add_run(flat, size * target, size * source, size * run, factor)
            for k in range(4 * len(matrix)):
                _add_run(flat, k * width + target, k * width + source, run, factor)
        _turn_matrix(
            bundles, work, lanes, len(matrix), _TURNS + 3 * (position % _AHEAD)
        )
        total = 0.0
        if backward:
            for b in range(count):
                total += work[_VECTOR, b] * work[_IMAGE, b]
                total += work[_VECTOR + 1, b] * work[_IMAGE + 1, b]
            precision = 1 / pivots[i]
            own = precision + precision * precision * total
            for b in range(count):
                power = powers[i, blocks[b, 2]]
                work[_LEFT, b], work[_LEFT + 1, b] = blocks[b, 1] * power, 0.0
                for k in range(2):
                    pull = precision * work[_IMAGE + k, b]
                    work[_RIGHT + k, b] = own / 2 * work[_LEFT + k, b] - pull
                    if len(images) == n_rows + 1:
                        images[i, k, b] = work[_IMAGE + k, b]
                    images[-1, k, b] += power * pull
        else:
            for k in range(2 * groups):
                prior = load(lanes, _WEIGHTS * groups + k)
                image = load(lanes, _IMAGE * groups + k)
                store(lanes, _LEFT * groups + k, plus(prior, -1.0, image))
            for b in range(count):
                gains[i, 0, b], gains[i, 1, b] = work[_LEFT, b], work[_LEFT + 1, b]
                total += work[_VECTOR, b] * work[_LEFT, b]
            half = 0.5 / (total + noise[i])
            for k in range(2 * groups):
                right = plus(zero(lanes), half, load(lanes, _LEFT * groups + k))
                store(lanes, _RIGHT * groups + k, right)
        variances[i] = total
    for a in range(len(matrix)):
        for k in range(4):
            for b in range(count):
                matrix[a, k, b] += work[_LEFT + k // 2, a] * work[_RIGHT + k % 2, b]
                matrix[a, k, b] += work[_RIGHT + k // 2, a] * work[_LEFT + k % 2, b]


@inlined
def _shear_columns(
    means: Array, width: int, shears: Array, step: float, transposed: bool
) -> None:
    """Shear the bundles of the states' means, ``width`` for each state."""
    for index in range(len(shears)):
        target, source, run, factor = _shear(shears, index, step, transposed)
        for k in range(2 * width * run):
            at, gained = 2 * width * target + k, load(means, 2 * width * source + k)
            store(means, at, plus(load(means, at), factor, gained))


@jit
def whiten(
    steps: Array,
    waves: Array,
    squares: Array,
    blocks: Array,
    shears: Array,
    powers: Array,
    gains: Array,
    scales: Array,
    inverse: bool,
    columns: Array,
    means: Array,
    errors: Array,
) -> None:
    """Solve with the Cholesky factor in place, or else multiply by it.

    ``scales`` (n,) are the pivots to the power -1/2. A row whose scale is zero is only
    predicted, and is left with its error. The last three are bundles: as many for each
    row, for each state, and in all.
    """
    width, nothing = len(errors), zero(errors)
    for i in range(len(scales)):
        _shear_columns(means, width, shears, steps[i], False)
        for k in range(width):
            store(errors, k, nothing)
        for b in range(len(blocks)):
            own, upper, lower = _turn(waves, squares, blocks[b, 0], i, False)
            read = blocks[b, 1] * powers[i, blocks[b, 2]]
            for k in range(width):
                at = 2 * width * b + k
                first, second = load(means, at), load(means, at + width)
                turned = plus(plus(nothing, own, first), upper, second)
                store(means, at, turned)
                store(means, at + width, plus(plus(nothing, lower, first), own, second))
                store(errors, k, plus(load(errors, k), read, turned))
        scale = scales[i]
        shown = scale if scale else 1.0
        for k in range(width):
            given, predicted = load(columns, width * i + k), load(errors, k)
            if inverse:
                white = result = plus(plus(nothing, shown, given), -shown, predicted)
            else:
                white, result = given, plus(predicted, 1 / scale, given)
            store(columns, width * i + k, result)
            store(errors, k, white)
        for b in range(len(blocks)):
            g0, g1 = scale * gains[i, 0, b], scale * gains[i, 1, b]
            for k in range(width):
                at, white = 2 * width * b + k, load(errors, k)
                store(means, at, plus(load(means, at), g0, white))
                store(means, at + width, plus(load(means, at + width), g1, white))


@jit
def smooth(
    steps: Array,
    waves: Array,
    squares: Array,
    blocks: Array,
    shears: Array,
    powers: Array,
    gains: Array,
    scales: Array,
    columns: Array,
    sums: Array,
    later: Array,
    moments: Array,
) -> None:
    """Solve with the factor's transpose for whitened columns, in place; see `whiten`.

    A row whose scale is zero is left with its error given all the others. ``moments``,
    a bundle for each state, gain the sum over pairs i > j of ``u_i u_j A(lag)' h``.
    """
    n_rows, width, nothing = len(scales), len(later), zero(later)
    for i in range(n_rows - 1, -1, -1):
        row, scale = min(i + 1, n_rows - 1), scales[i]
        _shear_columns(sums, width, shears, steps[row], True)
        for k in range(width):
            store(later, k, nothing)
        for b in range(len(blocks)):
            own, upper, lower = _turn(waves, squares, blocks[b, 0], row, True)
            g0 = gains[i, 0, b] if b < gains.shape[2] else 0.0
            g1 = gains[i, 1, b] if b < gains.shape[2] else 0.0
            for k in range(width):
                at = 2 * width * b + k
                one, two = load(sums, at), load(sums, at + width)
                first = plus(plus(nothing, own, one), upper, two)
                second = plus(plus(nothing, lower, one), own, two)
                store(sums, at, first)
                store(sums, at + width, second)
                store(later, k, plus(plus(load(later, k), g0, first), g1, second))
        shown = scale if scale else 1.0
        for k in range(width):
            result = plus(nothing, shown, load(columns, width * i + k))
            result = plus(result, -shown * shown, load(later, k))
            store(columns, width * i + k, result)
            store(later, k, result)
        for b in range(len(blocks) if scale else 0):
            power, first, second = powers[i, blocks[b, 2]], nothing, nothing
            for k in range(width):
                at, dual = 2 * width * b + k, load(later, k)
                first = plus(first, dual, load(sums, at))
                second = plus(second, dual, load(sums, at + width))
                store(sums, at, plus(load(sums, at), blocks[b, 1] * power, dual))
            store(moments, 2 * b, plus(load(moments, 2 * b), power, first))
            store(moments, 2 * b + 1, plus(load(moments, 2 * b + 1), power, second))


@jit
def lag_sums(
    steps: Array,
    waves: Array,
    squares: Array,
    blocks: Array,
    shears: Array,
    powers: Array,
    backward: bool,
    values: Array,
    sums: Array,
) -> None:
    """Set (n, 2, blocks) the sums of ``value A(lag)' h`` up to or from each row."""
    n_rows, carried = len(values), np.zeros(2 * len(blocks))
    for position in range(n_rows):
        i = n_rows - 1 - position if backward else position
        row = min(i + 1, n_rows - 1) if backward else i
        _shear_columns(carried, np.int64(1), shears, steps[row], True)
        for b in range(len(blocks)):
            own, upper, lower = _turn(waves, squares, blocks[b, 0], row, True)
            first, second = carried[2 * b], carried[2 * b + 1]
            added = blocks[b, 1] * powers[i, blocks[b, 2]] * values[i]
            sums[i, 0, b] = carried[2 * b] = own * first + upper * second + added
            sums[i, 1, b] = carried[2 * b + 1] = lower * first + own * second


@jit
def paired_columns(
    left: Array, right: Array, pairs: Array, sizes: Array, first: int, result: Array
) -> None:
    """Set a run of columns to sizes (f,) times products of pairs (2, f) of columns."""
    for i in range(len(left)):
        for k in range(len(sizes)):
            own = left[i, pairs[0, k]] * right[i, pairs[1, k]]
            result[i, np.uint64(first + k)] = sizes[k] * own
