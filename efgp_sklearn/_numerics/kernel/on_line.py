"""A built-in kernel of one axis, as a sum of products of plain numbers.

Unlike a `Spectrum` it approximates nothing, and takes microseconds to make.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..fourier.hartley import Array
from .mixture import UnsupportedKernelError


class Shape(NamedTuple):
    """One stationary factor of unit variance.

    Attributes
    ----------
    scale : float
        Its length scale, or its period.
    form : float
        What has no unit: nu, alpha, the quality, or a season's length scale.
    """

    kind: Literal["matern", "rational", "oscillator", "season"]
    scale: float
    form: float

    @property
    def is_rbf(self) -> bool:
        """Whether it is one Gaussian."""
        return self.kind == "matern" and self.form == np.inf


class Product(NamedTuple):
    """``variance * (t t')**degree`` times some shapes of the lag."""

    variance: float
    shapes: tuple[Shape, ...] = ()
    degree: int = 0

    def times(self, other: Product) -> Product:
        """Return the product of the two."""
        return Product(
            self.variance * other.variance,
            self.shapes + other.shapes,
            self.degree + other.degree,
        )

    @property
    def seasons(self) -> list[Shape]:
        """The shapes that never decay."""
        return [shape for shape in self.shapes if shape.kind == "season"]

    @property
    def envelope(self) -> list[Shape]:
        """The other shapes, with any RBFs as one."""
        others = [s for s in self.shapes if not (s.kind == "season" or s.is_rbf)]
        rate = sum(shape.scale**-2 for shape in self.shapes if shape.is_rbf)
        return [Shape("matern", rate**-0.5, np.inf), *others] if rate else others


@dataclass(frozen=True)
class LineKernel:
    """Products, white noise, and the prior variances (p,) of covariates' effects."""

    products: tuple[Product, ...] = ()
    white: float = 0.0
    effects: Array | float = 0.0

    @property
    def _is_stationary(self) -> bool:
        return not (np.ndim(self.effects) or any(p.degree for p in self.products))

    @property
    def _is_constant(self) -> bool:
        varies = any(product.shapes for product in self.products)
        return not (varies or self.white) and self._is_stationary

    def __add__(self, other: LineKernel) -> LineKernel:
        return LineKernel(
            self.products + other.products,
            self.white + other.white,
            self.effects + other.effects,
        )

    def __mul__(self, other: LineKernel) -> LineKernel:
        for one, two in (self, other), (other, self):
            if isinstance(one.effects, np.ndarray) and not two._is_constant:
                raise UnsupportedKernelError("only a constant can multiply covariates")
            if one.white and not two._is_stationary:
                raise UnsupportedKernelError("a DotProduct cannot multiply white noise")
        mine, theirs = (sum(p.variance for p in k.products) for k in (self, other))
        return LineKernel(
            tuple(a.times(b) for a in self.products for b in other.products),
            self.white * (theirs + other.white) + other.white * mine,
            self.effects * theirs + other.effects * mine,
        )

    def __pow__(self, exponent: float) -> LineKernel:
        if self._is_constant:
            total = sum(product.variance for product in self.products)
            return LineKernel((Product(total**exponent),))
        if exponent >= 1 and exponent == int(exponent):
            return self if exponent == 1 else self * self ** (exponent - 1)
        alone = len(self.products) == 1 and self._is_stationary and not self.white
        if not (alone and exponent > 0 and all(s.is_rbf for s in self.products[0][1])):
            raise UnsupportedKernelError("only an RBF takes a power that is not whole")
        (product,) = self.products
        (shape,) = product.envelope
        narrower = shape._replace(scale=shape.scale / exponent**0.5)
        return LineKernel((Product(product.variance**exponent, (narrower,)),))
