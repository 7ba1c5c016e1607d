"""Sums between scattered points and Hartley series. Only this module uses FINUFFT.

Every plan is single-threaded and short-lived: FINUFFT's OpenMP runtime does not
survive a fork, and plans cannot be pickled. Callers share chunks among threads.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import finufft
import numpy as np

from .hartley import Array, Modes, mirror, n_active_dims, shape_of, size_of, to_complex

# Below the first size a grid stays in the cache, so sorting the points gains nothing.
# Above the second, its FFT outweighs the spreading of any chunk.
_CACHED_MODES, _LARGE_GRID = 40_000, 1_000_000


def finest_tolerance(modes: Modes) -> float:
    """Return the best accuracy that rounding allows; FINUFFT refuses finer ones."""
    return max(1e-14, 5e-16 * max(shape_of(modes)))


def _split_axes(modes: Modes) -> tuple[list[int], list[int]]:
    """Return the (at most three) axes for FINUFFT, and the axes to loop over."""
    by_size = sorted(range(len(modes)), key=lambda axis: -modes[axis])
    count = min(3, n_active_dims(modes))
    return sorted(by_size[:count]), sorted(by_size[count:])


def upsampling(modes: Modes, points: int, eps: float) -> float:
    """Return the fine grid's size over the modes', on each axis.

    Less upsampling shrinks the FFT but widens the stencil, and gives fewer digits.
    """
    axes, _ = _split_axes(modes)
    size = size_of([modes[axis] for axis in axes])
    fft_bound = size > min(points * (0.1 if len(axes) < 3 else 0.5), _LARGE_GRID)
    return (
        1.25 if fft_bound and eps >= max(1e-8, 1e4 * finest_tolerance(modes)) else 2.0
    )


def _plan(kind: int, phases: Sequence[Array], modes: Modes, eps: float) -> Any:
    axes, _ = _split_axes(modes)
    inner = tuple(modes[axis] for axis in axes)
    eps = min(max(eps, finest_tolerance(modes)), 1e-2)
    size = size_of(inner)
    plan = finufft.Plan(
        kind,
        shape_of(inner),
        eps=eps,
        isign=1,
        nthreads=1,
        upsampfac=upsampling(modes, len(phases[0]), eps),
        spread_sort=int(size > _CACHED_MODES or (len(axes) == 3 and size > 8000)),
    )
    plan.setpts(*(phases[axis] for axis in axes))
    return plan


def _slabs(
    phases: Sequence[Array], modes: Modes
) -> Iterator[tuple[tuple[int | slice, ...], Array | None]]:
    """Yield each slab of modes that FINUFFT can take, and the other axes' phase."""
    _, looped = _split_axes(modes)
    for steps in product(*(range(-modes[a], modes[a] + 1) for a in looped)):
        index: list[int | slice] = [slice(None)] * len(modes)
        for axis, step in zip(looped, steps, strict=True):
            index[axis] = step + modes[axis]
        angles = [s * phases[a] for a, s in zip(looped, steps, strict=True) if s]
        yield tuple(index), np.exp(1j * sum(angles)) if angles else None


def analyse(
    phases: Sequence[Array], strengths: Sequence[Array], modes: Modes, eps: float
) -> Array:
    """Return ``sum_n strength[n] cas(j . phase[n])`` for each real strength (n,).

    Two strengths share a complex transform, so they should be of like size.
    """
    plan = _plan(1, phases, modes, eps)
    ndim = len(modes)
    result = np.empty((len(strengths), *shape_of(modes)))
    sums = np.empty(shape_of(modes), dtype=complex)
    packed = np.empty(len(phases[0]), dtype=complex)
    for first in range(0, len(strengths), 2):
        paired = first + 1 < len(strengths)
        packed.real = strengths[first]
        packed.imag = strengths[first + 1] if paired else 0
        for index, phase in _slabs(phases, modes):
            if sums[index].size == sums.size:
                plan.execute(packed, out=sums[index])
            else:
                sums[index] = plan.execute(packed if phase is None else packed * phase)
        # Cosine sums are even in j and sine sums odd, which tells the two apart.
        plus, minus = result[first], sums.imag
        np.add(sums.real, sums.imag, out=plus)
        np.subtract(sums.real, sums.imag, out=minus)
        if paired:
            np.subtract(mirror(plus, ndim), minus, out=result[first + 1])
        plus += mirror(minus, ndim)
    result *= 0.5
    return result


def synthesise(phases: Sequence[Array], series: Array, eps: float) -> Array:
    """Evaluate series (k, *shape) at n points; return (n, k)."""
    modes = tuple(n // 2 for n in series.shape[1:])
    values = np.zeros((len(phases[0]), len(series)))
    if len(values) == 0:
        return values
    plan = _plan(2, phases, modes, eps)
    for column, one in zip(values.T, series, strict=True):
        coefficients = to_complex(one, len(modes))
        for index, phase in _slabs(phases, modes):
            part = plan.execute(np.ascontiguousarray(coefficients[index]))
            column += (part if phase is None else part * phase).real
    return values
