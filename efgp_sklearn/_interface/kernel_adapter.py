"""A scikit-learn kernel as the numerical core's `Kernel`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels as sk

from .._numerics.data.frame import Frame
from .._numerics.fourier.hartley import Array
from .._numerics.kernel.mixture import UnsupportedKernelError
from .._numerics.kernel.on_line import LineKernel
from .._numerics.kernel.spectrum import THETA_STEP, Spectrum, by_theta
from .._numerics.support.lazy import Lazy, lazy
from ..kernels import Columns
from .kernel_blocks import Silenced, block, own_gradient
from .kernel_frame import frame_of, leaves, on_frame, summands
from .kernel_line import line_of
from .kernel_parts import without_white
from .kernel_slopes import jet, slope_block
from .kernel_spectrum import spectrum_of
from .kernel_theta import ThetaLayout
from .leaf_blocks import Backward
from .leaf_kernels import is_smooth, reach_of
from .subclasses import is_a, require_whole_gradient


def _reaches_far(leaf: sk.Kernel) -> bool:
    return reach_of(leaf) == "far"


def _decays(kernel: sk.Kernel, ndim: int) -> Array:
    """Return the axes (ndim,) along which all of a kernel on a frame falls to zero."""
    if is_a(kernel, sk.Sum) or is_a(kernel, sk.Product):
        one, two = _decays(kernel.k1, ndim), _decays(kernel.k2, ndim)
        return one & two if is_a(kernel, sk.Sum) else one | two
    if is_a(kernel, sk.Exponentiation):
        return _decays(kernel.kernel, ndim)
    leaf = kernel.kernel if is_a(kernel, Columns) else kernel
    axes = np.zeros(ndim, dtype=bool)
    if reach_of(leaf) in ("local", "white"):
        axes[slice(None) if leaf is kernel else kernel.columns] = True
    return axes


def _only(kernel: sk.Kernel, trend: bool, envelope: Array) -> sk.Kernel:
    """Return the terms of a kernel that reach past any neighbourhood, or else the rest.

    Those are linear trends, smooth seasons, and terms that decay along some axes alone.
    ``envelope`` (ndim,) has the axes along which a factor outside the kernel decays.
    """
    if is_a(kernel, sk.Sum):
        return sk.Sum(
            _only(kernel.k1, trend, envelope), _only(kernel.k2, trend, envelope)
        )
    if is_a(kernel, sk.Product):
        # An amplitude or a smooth envelope applies to each term of a sum.
        one, two = (
            envelope | _decays(k, len(envelope)) for k in (kernel.k1, kernel.k2)
        )
        if all(map(is_smooth, leaves(kernel.k1))):
            return sk.Product(kernel.k1, _only(kernel.k2, trend, one))
        if all(map(is_smooth, leaves(kernel.k2))):
            return sk.Product(_only(kernel.k1, trend, two), kernel.k2)
    own, axes = leaves(kernel), envelope | _decays(kernel, len(envelope))
    is_trend = axes.any() != axes.all() or (
        any(map(_reaches_far, own))
        and all(_reaches_far(leaf) or is_smooth(leaf) for leaf in own)
    )
    # Multiplying by zero keeps the layout of theta.
    zero = sk.ConstantKernel(0.0, "fixed")
    return kernel if is_trend == trend else Silenced(zero, kernel)


def _is_silent(kernel: sk.Kernel) -> bool:
    if isinstance(kernel, Silenced):
        return True
    if is_a(kernel, sk.Sum):
        return _is_silent(kernel.k1) and _is_silent(kernel.k2)
    return is_a(kernel, sk.Product) and (_is_silent(kernel.k1) or _is_silent(kernel.k2))


def _is_nothing(kernel: sk.Kernel) -> bool:
    if is_a(kernel, sk.Product):
        return _is_nothing(kernel.k1) or _is_nothing(kernel.k2)
    if is_a(kernel, Columns):
        return _is_nothing(kernel.kernel)
    return is_a(kernel, sk.WhiteKernel) and not kernel.noise_level


def _free_parameters(
    kernel: sk.Kernel, axes: Array
) -> Iterator[tuple[str, int, Array]]:
    """Yield each one's own name, its length and its kernel's axes, in theta's order."""
    if isinstance(kernel, sk.KernelOperator):
        for part in kernel.k1, kernel.k2:
            yield from _free_parameters(part, axes)
    elif isinstance(kernel, sk.Exponentiation):
        yield from _free_parameters(kernel.kernel, axes)
    elif isinstance(kernel, Columns):
        yield from _free_parameters(kernel.kernel, axes[kernel._positions(len(axes))])
    else:
        for parameter in kernel.hyperparameters:
            name = parameter.name.split("__")[-1]
            if name == "length_scale" and isinstance(kernel, sk.ExpSineSquared):
                # It has no unit, and so is no distance.
                name = "season_shape"
            if not parameter.fixed:
                yield name, parameter.n_elements, axes


def _full(values: Any, rows: int, columns: int) -> Array:
    return values if np.ndim(values) else np.full((rows, columns), values)


@dataclass(frozen=True)
class KernelAdapter(Lazy):
    """A scikit-learn kernel on ``ndim`` axes. See `Kernel` for the methods.

    The axes are a frame's, or else the kernel's own features.
    """

    wrapped: sk.Kernel
    ndim: int
    frame: Frame | None = None
    # scikit-learn takes a millisecond to gather theta, and rounds it. The kernel that
    # goes with it shows whether it is still this one's.
    known_theta: tuple[sk.Kernel, Array, ThetaLayout] | None = None

    @classmethod
    def of(
        cls, kernel: sk.Kernel, n_columns: int, places: Callable[[list[int]], Array]
    ) -> KernelAdapter:
        """Return the kernel on the frame that it needs; see `frame_of`."""
        frame = frame_of(kernel, n_columns, places)
        return cls(kernel, frame.ndim if frame else n_columns, frame)

    @lazy
    def _on_axes(self) -> sk.Kernel:
        return on_frame(self.wrapped, self.frame) if self.frame else self.wrapped

    def points(self, X: Array) -> tuple[Array, Array | None]:
        """Return rows of the user's columns on the axes, and any covariates."""
        if (frame := self.frame) is None:
            return X, None
        return frame.on_axes(X), frame.covariates_of(X) if frame.covariates else None

    def tangents(self, X: Array, column: int) -> tuple[Array, Array | None]:
        """Return the derivatives of `points` by one column."""
        if (frame := self.frame) is None:
            return np.tile(np.eye(self.ndim)[column], (len(X), 1)), None
        on_axes, of_covariates = frame.tangents(X, column)
        return on_axes, of_covariates if frame.covariates else None

    def framed(self, X: Array) -> tuple[KernelAdapter, Array, Array | None]:
        return self, X, None

    def without_white(self) -> KernelAdapter:
        """Return the kernel without its white noise; itself if it has none."""
        clean = without_white(self.wrapped)
        return self if clean is self.wrapped else replace(self, wrapped=clean)

    @property
    def terms(self) -> list[KernelAdapter]:
        """The terms of the top-level sum."""
        return [replace(self, wrapped=term) for term in summands(self.wrapped)]

    @property
    def is_nothing(self) -> bool:
        """Whether it is a white noise of zero, perhaps times other kernels."""
        return _is_nothing(self.wrapped)

    def places_of(self, name: str) -> list[tuple[slice, Array]]:
        """Return each free hyperparameter of a name: its run of theta, and its axes."""
        found, start = [], 0
        for own, size, axes in _free_parameters(
            self._on_axes, np.arange(self.ndim, dtype=np.intp)
        ):
            place = slice(start, start := start + size)
            if own.endswith(name):
                found.append((place, axes))
        return found

    @lazy
    def has_free_period(self) -> bool:
        return any(
            is_a(leaf, sk.ExpSineSquared) and not leaf.hyperparameter_periodicity.fixed
            for leaf in leaves(self.wrapped)
        )

    @lazy
    def theta(self) -> Array:
        if self.known_theta and self.known_theta[0] is self.wrapped:
            return self.known_theta[1]
        with np.errstate(divide="ignore"):
            return self.wrapped.theta

    @lazy
    def spectrum(self) -> Spectrum:
        return spectrum_of(self._on_axes, self.ndim)

    @lazy
    def on_line(self) -> LineKernel | None:
        with suppress(UnsupportedKernelError):
            return line_of(self._on_axes) if self.ndim == 1 else None
        return None

    @property
    def effects(self) -> Array | float:
        return (self.on_line or self.spectrum).effects

    @property
    def white(self) -> float:
        return (self.on_line or self.spectrum).white

    @lazy
    def stepped(self) -> list[KernelAdapter]:
        steps = THETA_STEP * np.eye(len(self.theta))
        return [
            self.with_theta(self.theta + s * step) for step in steps for s in (1, -1)
        ]

    @lazy
    def effect_slopes(self) -> Array:
        least = np.full(np.shape(self.effects), 1e-300)
        return by_theta([np.log(each.effects + least) for each in self.stepped])

    @lazy
    def _layout(self) -> ThetaLayout:
        if self.known_theta and self.known_theta[0] is self.wrapped:
            return self.known_theta[2]
        return ThetaLayout.of(self.wrapped)

    def with_theta(self, theta: Array) -> KernelAdapter:
        theta, layout = np.array(theta, float), self._layout
        moved = layout.moved(self.wrapped, iter(theta.tolist()))
        return type(self)(moved, self.ndim, self.frame, (moved, theta, layout))

    def _part(self, trend: bool) -> KernelAdapter | None:
        kernel, none = self._on_axes, np.zeros(self.ndim, dtype=bool)
        if _is_silent(_only(kernel, True, none)):
            return None
        return KernelAdapter(_only(kernel, trend, none), self.ndim)

    def local_part(self) -> KernelAdapter | None:
        return self._part(trend=False)

    def trend_part(self) -> KernelAdapter | None:
        return self._part(trend=True)

    def between(self, X: Array, Y: Array | None = None) -> Array:
        Y = X if Y is None else Y
        return _full(block(self._on_axes, X, Y, None)[0], len(X), len(Y))

    def variance(self, X: Array) -> Array:
        return self.spectrum.variance(X)

    def slope_variance(self, X: Array, directions: Array) -> Array:
        return np.zeros(len(X)) + jet(self._on_axes, X, directions).of_slope

    def slope_between(self, X: Array, directions: Array, Y: Array) -> Array:
        return _full(slope_block(self._on_axes, X, directions, Y), len(X), len(Y))

    def shortest_scales(self, point: Array) -> Array:
        """Return the shortest length scale (d,) along each axis, at a point (d,).

        Raises `ValueError` if the kernel is too rough for a slope along any of them.
        """
        X, directions = np.tile(point, (self.ndim, 1)), np.eye(self.ndim)
        return 1 / (jet(self._on_axes, X, directions).rate + np.full(self.ndim, 1e-100))

    def gradients(self, X: Array) -> Array:
        found = self._on_axes(X, eval_gradient=True)[1]
        require_whole_gradient(found[0, 0], len(self.theta), self.wrapped)
        return found

    def with_gradient(
        self, X: Array, white: Array | None = None
    ) -> tuple[Array, Backward]:
        values, backward = block(self._on_axes, X, X, white)
        return _full(values, len(X), len(X)), backward


class VerbatimKernel(KernelAdapter):
    """Calls the kernel just as scikit-learn does, for the exact path.

    Any kernel may have noise of its own on the diagonal, so here `between` with one
    argument and `variance` include it.
    """

    def framed(self, X: Array) -> tuple[KernelAdapter, Array, Array | None]:
        kernel = KernelAdapter.of(self.wrapped, self.ndim, lambda which: X[:, which])
        return kernel, *kernel.points(X)

    def between(self, X: Array, Y: Array | None = None) -> Array:
        return np.asarray(self.wrapped(X, Y), dtype=float)

    def variance(self, X: Array) -> Array:
        return np.asarray(self.wrapped.diag(X), dtype=float)

    def with_gradient(
        self, X: Array, white: Array | None = None
    ) -> tuple[Array, Backward]:
        if white is None or (white != 1).any():
            return super().with_gradient(X, white)
        return self.between(X), lambda adjoint: own_gradient(self.wrapped, X, adjoint)
