"""Turn a result's error, and what was said of it, into a verdict."""

import re
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning


@dataclass(frozen=True)
class Finding:
    """A verdict on one quantity. ``excess`` is its error over what is promised.

    ``route`` names the algorithm that answered.
    """

    quantity: str
    verdict: str
    excess: float = np.nan
    seconds: float = np.nan
    said: str = ""
    route: str = ""


def watched(action: Callable[[], Any]) -> tuple[Any, str, float]:
    """Return a result, the warnings about its accuracy, and its seconds."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        start = time.perf_counter()
        result = action()
    said = [str(w.message) for w in caught if w.category is ConvergenceWarning]
    return result, " | ".join(dict.fromkeys(said)), time.perf_counter() - start


def finding(
    quantity: str, excess: float, said: str, seconds: float, stated: float = np.inf
) -> Finding:
    """``stated`` is the excess that a warning owns up to."""
    if excess <= 1:
        verdict = "false alarm" if said else "right"
    elif said:
        verdict = "understated" if stated < excess / 2 else "warned"
    else:
        verdict = "silent miss"
    return Finding(quantity, verdict, float(excess), seconds, said)


def stated_in(unit: str, said: str) -> float:
    """Return the largest figure in a unit among some warnings; infinite if none."""
    return max(
        map(float, re.findall(rf"(\d[\d.e+-]*|inf){unit}", said)), default=np.inf
    )


def std_excess(found: np.ndarray, expected: np.ndarray) -> float:
    """Return the errors of standard deviations, over the promised ones."""
    errors = np.abs(found / expected - 1)
    return np.max([np.median(errors) / 0.02, errors.max() / 0.1])


def without_mean(said: str) -> str:
    """Leave out warnings about the mean, which excuse nothing else."""
    return " | ".join(text for text in said.split(" | ") if "std(y)" not in text)
