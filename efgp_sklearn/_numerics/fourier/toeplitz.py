"""The Gram matrix of the Hartley basis over the data, read off the summary.

This is the paper's F* F (eq. 19), and its product is Algorithm 5 with real FFTs.
"""

from typing import Any

import numpy as np
from scipy import fft

from ..support.threads import map_in_threads, shares, thread_count
from .hartley import Array, Modes, crop, mirror, outer_sum, shape_of

# Smaller FFTs are quicker on one thread.
_THREADED_SIZE = 100_000
# Samples that are transformed, multiplied and transformed back within the cache.
_BLOCK_SAMPLES = 2**15
_NANOSECONDS_A_SAMPLE = 12


def fft_shape(modes: Modes) -> Modes:
    """Return the smallest fast grid on which products of two series do not alias."""
    return tuple(fft.next_fast_len(4 * m + 1, real=True) for m in modes)


def _workers(array: Array) -> int:
    return thread_count() if array.size > _THREADED_SIZE else 1


def _along(axis: int, part: slice) -> Any:
    return (..., part, *[slice(None)] * (-axis - 1))


def _to_lines(series: Array, shape: Modes) -> Array:
    """Evaluate all axes but the last, which keeps its complex modes from zero up."""
    ndim, last = len(shape), series.shape[-1] // 2
    positive, negative = series[..., last:], mirror(series, ndim)[..., last:]
    half = np.empty(positive.shape, np.result_type(series, np.complex64))
    np.add(positive, negative, out=half.real)
    np.subtract(negative, positive, out=half.imag)
    half *= 0.5
    for axis in range(-ndim, -1):
        m, n = half.shape[axis] // 2, shape[axis]
        padded = np.zeros((*half.shape[:axis], n, *half.shape[axis + 1 :]), half.dtype)
        padded[_along(axis, slice(m + 1))] = half[_along(axis, slice(m, None))]
        padded[_along(axis, slice(n - m, n))] = half[_along(axis, slice(m))]
        half = fft.ifft(
            padded,
            axis=axis,
            norm="forward",
            overwrite_x=True,
            workers=_workers(padded),
        )
    return half


def _from_lines(half: Array, modes: Modes) -> Array:
    """Invert `_to_lines`, up to ``modes``; the lines are overwritten."""
    ndim, last = len(modes), modes[-1]
    for axis in range(-2, -ndim - 1, -1):
        m, n = modes[axis], half.shape[axis]
        half = fft.fft(
            half, axis=axis, norm="forward", overwrite_x=True, workers=_workers(half)
        )
        ends = half[_along(axis, slice(n - m, n))], half[_along(axis, slice(m + 1))]
        half = np.concatenate(ends, axis=axis)
    series = np.empty(half.shape[:-ndim] + shape_of(modes), half.real.dtype)
    np.add(half.real, half.imag, out=mirror(series, ndim)[..., last:])
    np.subtract(half.real, half.imag, out=series[..., last:])
    return series


def to_samples(series: Array, shape: Modes) -> Array:
    """Evaluate series at the angles ``2 pi n / shape``, skipping the zero padding."""
    half = _to_lines(series, shape)
    return fft.irfft(half, shape[-1], norm="forward", workers=_workers(half))


def from_samples(samples: Array, modes: Modes) -> Array:
    """Return the Hartley coefficients, up to ``modes``, of sampled functions."""
    half = fft.rfft(samples, norm="forward", workers=_workers(samples))
    return _from_lines(half[..., : modes[-1] + 1], modes)


class Toeplitz:
    """``T[j, k] = sum_n w_n cas(j . t_n) cas(k . t_n)`` for modes up to ``modes``."""

    def __init__(self, toeplitz_vector: Array, modes: Modes) -> None:
        self.modes = modes
        self._shape = fft_shape(modes)
        self._samples = to_samples(
            crop(toeplitz_vector, [2 * m for m in modes]), self._shape
        )

    def __call__(self, series: Array, modes: Modes | None = None) -> Array:
        """Multiply series (k, *shape) by T; rows past its own modes are approximate."""
        step = max(1, 2**17 // self._samples.size)
        if len(series) > step:
            starts = range(0, len(series), step)
            return np.concatenate([self(series[i : i + step], modes) for i in starts])
        modes, length = modes or self.modes, self._shape[-1]
        half = _to_lines(series, self._shape)
        factors = self._samples.reshape(-1, length)
        lines, kept = half.reshape(len(series), len(factors), -1), modes[-1] + 1
        product = lines
        if kept != lines.shape[-1]:
            product = np.empty((*lines.shape[:-1], kept), lines.dtype)
        step = max(4, _BLOCK_SAMPLES // (len(series) * length))

        def multiply(run: slice) -> None:
            for start in range(run.start, run.stop, step):
                own = slice(start, min(start + step, run.stop))
                samples = fft.irfft(lines[:, own], length, norm="forward")
                samples *= factors[own]
                product[:, own] = fft.rfft(samples, norm="forward")[..., :kept]

        map_in_threads(
            multiply, shares(len(factors), _NANOSECONDS_A_SAMPLE * factors.size)
        )
        return _from_lines(product.reshape(*half.shape[:-1], kept), modes)


def peak_density(toeplitz_vector: Array, modes: Modes) -> float:
    """Return the rows' peak density at this resolution, about the norm of T."""
    near = crop(toeplitz_vector, modes)
    samples = to_samples(
        near, tuple(fft.next_fast_len(n, real=True) for n in near.shape)
    )
    return float(samples.max())


def _fejer_taper(modes: Modes) -> Array:
    """Return the coefficients of Fejer's kernel F, with F(0) = 1."""
    tapers = [
        (2 * m + 1 - np.abs(np.arange(-2 * m, 2 * m + 1, dtype=np.intp)))[None]
        / (2 * m + 1) ** 2
        for m in modes
    ]
    return outer_sum(np.ones(1), tapers)


def peak_cell_weight(toeplitz_vector: Array, modes: Modes) -> float:
    """Return the most weight that lies within one resolution cell of these modes.

    This is the maximum of ``sum_n w_n F(t - t_n)``, for Fejer's kernel.
    """
    smoothed = crop(toeplitz_vector, [2 * m for m in modes]) * _fejer_taper(modes)
    return float(to_samples(smoothed, fft_shape(modes)).max())


def cell_pairs_weight(toeplitz_vector: Array, modes: Modes) -> float:
    """Return the weight of the pairs of rows that share such a cell.

    This is ``sum_mn w_m w_n F(t_m - t_n)``, by Parseval's identity.
    """
    near = crop(toeplitz_vector, [2 * m for m in modes])
    return float(np.sum(near**2 * _fejer_taper(modes)))


def gram(toeplitz_vector: Array, indices: Array) -> Array:
    """Return the dense block of T for the modes ``indices`` (r, d)."""
    near = crop(toeplitz_vector, 2 * np.abs(indices).max(axis=0))
    values = near.ravel()
    cosines, sines = (values + values[::-1]) / 2, (values - values[::-1]) / 2
    strides = np.cumprod([1, *near.shape[:0:-1]], dtype=np.intp)[::-1]
    offsets = indices @ strides
    block = np.empty((len(offsets), len(offsets)))
    step = max(1, 2**15 // len(offsets))
    for start in range(0, len(offsets), step):
        rows = offsets[start : start + step, None] + len(values) // 2
        part = block[start : start + step]
        np.add(cosines.take(rows - offsets), sines.take(rows + offsets), out=part)
    return block
