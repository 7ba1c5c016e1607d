"""A kernel's constant as the effect of one more covariate, which is all ones.

Among noisy rows, neighbours cannot tell a large constant from the field. The split's
solves then take several times the steps, and its probes scatter widely.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel, Spectrum, by_theta
from ..support.lazy import Lazy, lazy


@dataclass(frozen=True)
class _ConstantAsEffect(Lazy):
    """It differs from the whole kernel only in what the split reads."""

    whole: Kernel
    n_covariates: int

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)

    def _effects_of(self, kernel: Kernel) -> Array:
        own = np.broadcast_to(kernel.effects, self.n_covariates)
        return np.r_[own, kernel.spectrum.constant]

    @lazy
    def effects(self) -> Array:
        return self._effects_of(self.whole)

    @lazy
    def effect_slopes(self) -> Array:
        stepped = map(self._effects_of, self.whole.stepped)
        return by_theta([np.log(effects + 1e-300) for effects in stepped])

    @lazy
    def spectrum(self) -> Spectrum:
        return replace(self.whole.spectrum, constant=0.0, effects=self.effects)

    def with_theta(self, theta: Array) -> Kernel:
        return with_constant_as_effect(self.whole.with_theta(theta), self.n_covariates)


def with_constant_as_effect(kernel: Kernel, n_covariates: int) -> Kernel:
    """Return the kernel for the split, on rows with ones after so many covariates."""
    return cast(Kernel, _ConstantAsEffect(kernel, n_covariates))
