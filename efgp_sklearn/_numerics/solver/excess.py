"""Decide which predictors pass, when a few probes estimate their excess variances.

An estimate is the true excess times chi-squared over its degrees of freedom, one for
each probe. Among thousands of poor predictors, some therefore look good by chance. So
the more of them are seen to be poor, the less excess the others may show.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..fourier.hartley import Array

# The chance that any of the poor predictors passes.
_CHANCE = 0.01


def passes(
    excess: Array, most: Array | float, worst: Array | float, n_probes: int
) -> Array:
    """Return whether each estimate (n,) is small enough to correct its predictor.

    It may be up to ``most``, and may fall short of the truth by up to ``worst``. Of m
    poor predictors, the luckiest shows about the quantile ``chance / m`` of its excess.
    """
    poor = max(1, int(np.count_nonzero(excess > worst)))
    least_share = special.chdtri(n_probes, 1 - _CHANCE / poor) / n_probes
    return (excess <= most) & (excess / least_share - excess <= worst)
