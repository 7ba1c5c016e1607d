"""Do what ``clone_with_theta`` does, in a hundredth of its time."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from math import degrees

import numpy as np
from sklearn.gaussian_process import kernels as sk

from .._numerics.fourier.hartley import Array
from .._wrapper import Wrapper
from ..kernels import Rotated
from .subclasses import is_a, is_built_in


@dataclass(frozen=True)
class ThetaLayout:
    """Where theta goes in a kernel: to its parts by name, then to its own parameters.

    Attributes
    ----------
    parameters : tuple of (str, int)
        The name and length of each free one.
    foreign : int or None
        For a kernel that has to set its own theta, the length of that.
    """

    parts: tuple[tuple[str, ThetaLayout], ...] = ()
    parameters: tuple[tuple[str, int], ...] = ()
    foreign: int | None = None

    @classmethod
    def of(cls, kernel: sk.Kernel) -> ThetaLayout:
        """Return a kernel's layout."""
        if is_a(kernel, sk.Sum) or is_a(kernel, sk.Product):
            return cls((("k1", cls.of(kernel.k1)), ("k2", cls.of(kernel.k2))))
        if not is_built_in(kernel):
            return cls(foreign=len(kernel.theta))
        if isinstance(kernel, Wrapper | sk.Exponentiation):
            turns = (
                isinstance(kernel, Rotated) and not kernel.hyperparameter_angle.fixed
            )
            return cls((("kernel", cls.of(kernel.kernel)),), (("angle", 1),) * turns)
        free = (each for each in kernel.hyperparameters if not each.fixed)
        return cls((), tuple((each.name, each.n_elements) for each in free))

    def moved(self, kernel: sk.Kernel, theta: Iterator[float]) -> sk.Kernel:
        """Return a copy of a kernel of this layout, with the next entries of theta."""
        if self.foreign is not None:
            own = [next(theta) for _ in range(self.foreign)]
            return kernel.clone_with_theta(np.array(own))
        clone = copy(kernel)
        for name, layout in self.parts:
            setattr(clone, name, layout.moved(getattr(kernel, name), theta))
        for name, size in self.parameters:
            if name == "angle":
                clone.angle = degrees(next(theta))
            elif size == 1:
                setattr(clone, name, np.exp(next(theta)))
            else:
                setattr(clone, name, np.exp([next(theta) for _ in range(size)]))
        return clone


def theta_names(kernel: sk.Kernel) -> list[str]:
    """Return the name of each entry of theta, as ``set_params`` knows it."""
    return [
        f"{each.name}[{index}]" if each.n_elements > 1 else each.name
        for each in kernel.hyperparameters
        if not each.fixed
        for index in range(each.n_elements)
    ]


def is_at_bound(kernel: sk.Kernel) -> Array:
    """Return which entries (p,) of theta are at a bound."""
    return np.isclose(kernel.bounds.reshape(-1, 2), kernel.theta[:, None]).any(axis=1)
