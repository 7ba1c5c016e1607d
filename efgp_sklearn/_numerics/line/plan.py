"""Choose states or features for each product, and how many, from a relative error.

That error bounds the change in the variance of any combination of the rows, so it moves
a log likelihood by at most as many nats a row, and a variance by as large a share.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..fourier.hartley import Array
from ..kernel.on_line import LineKernel, Product
from ..support.bundles import BUNDLE
from ..support.lazy import Lazy, lazy
from ..support.resources import Settings, TooLargeError, format_bytes
from .exponentials import is_exact
from .features import Features, FeatureTerm, half_width_for
from .fitting import fit_exponentials
from .seasons import Comb
from .states import States, StateTerm
from .timeline import Timeline, rounded_up

# Past these, a thousand rows take a second.
_MOST_BLOCKS, _MOST_FEATURES = 600, 6000
# A fit of an RBF has at least about so many blocks.
_LEAST_RBF_BLOCKS = 4
# The relative error of a likelihood's plan for a typical y, and of a search's, which
# moves an optimum by far under a nat.
LIKELIHOOD_ERROR, SEARCH_ERROR = 1e-5, 5e-4


@dataclass(frozen=True)
class Accuracy:
    """The relative error to plan for, and whether points matter or only the rows."""

    error: float
    extrapolates: bool = False


def row_seconds(blocks: float, features: float) -> float:
    """Return the rough time that a likelihood takes for each row."""
    groups = np.ceil(blocks / BUNDLE)
    sweeps = 30 + blocks * (10 + 5 * groups + 0.5 * features)
    return float(1e-9 * (sweeps + 4 * features + 0.025 * features**2))


@dataclass(frozen=True)
class LinePlan(Lazy):
    """The terms for a kernel's products, by their places in it."""

    products: tuple[Product, ...]
    state_terms: dict[int, StateTerm]
    feature_terms: dict[int, FeatureTerm]
    error: float

    @lazy
    def states(self) -> States:
        """What the sweeps carry."""
        return States.of(self.state_terms, self.products)

    @property
    def features(self) -> Features:
        """What Woodbury's identity adds."""
        return Features(self.feature_terms, self.products)

    @property
    def key(self) -> tuple:
        """Equal for plans that have the same states and features."""
        states = self.states
        arrays = [states.rates, states.squares, states.weights]
        arrays += [
            a
            for t in self.feature_terms.values()
            for a in (t.comb.orders, t.functions, t.pairs)
        ]
        places = [
            (t.origin, t.centre, t.comb.phases) for t in self.feature_terms.values()
        ]
        return self.products, places, [array.tobytes() for array in arrays]

    def rounding(self, farthest: float) -> float:
        """Return that of a variance, at times up to some distance from zero."""
        # The features of a polynomial are exact.
        own = (self.products[i] for i in self.feature_terms if self.products[i].shapes)
        variance = sum(p.variance * farthest ** (2 * p.degree) for p in own)
        return self.states.rounding(farthest) + 2e-16 * variance

    def for_kernel(self, kernel: LineKernel) -> LinePlan:
        """Return the same terms for a kernel a small step away."""
        return replace(self, products=kernel.products)

    def seconds(self, count: float) -> float:
        """Return the rough time of a likelihood of so many rows."""
        size = len(self.features)
        return count * row_seconds(len(self.states), size) + 1e-11 * size**3

    def bytes(self, count: float, n_columns: int, factors: bool = True) -> float:
        """Return the memory of a gradient or a std; without ``factors``, its rows'."""
        blocks, size = len(self.states), len(self.features)
        a_row = 16 + 4 * n_columns + (12 + 4 * n_columns) * blocks + 5 * size
        return 8.0 * (count * a_row + 4 * size**2 * factors)

    def require_room(self, count: int, n_columns: int, settings: Settings) -> None:
        """Raise unless so many rows fit in memory."""
        if (needed := self.bytes(count, n_columns)) > settings.dense_memory:
            raise TooLargeError(
                f"On a line these rows need {format_bytes(needed)} of memory, and "
                f"max_memory allows {format_bytes(settings.dense_memory)}."
            )


class _Planner:
    """Plans for rows with these noise variances (n,)."""

    def __init__(
        self, timeline: Timeline, noise: Array, accuracy: Accuracy, folds: bool
    ) -> None:
        self._timeline, self._noise, self._folds = timeline, noise, folds
        self._error, self._extrapolates = accuracy.error, accuracy.extrapolates
        self._precision = 0.0

    def _variance(self, product: Product) -> float:
        return product.variance * rounded_up(self._timeline.farthest, 2) ** (
            2 * product.degree
        )

    def snr(self, product: Product) -> float:
        """Return a product's variance times the precision of all the rows."""
        self._precision = self._precision or rounded_up(np.sum(1 / self._noise), 2)
        # Beyond this, the noise is far below the kernel's rounding.
        return min(self._variance(product) * self._precision, 1e16 * len(self._noise))

    def comb(self, product: Product, folds: bool) -> Comb:
        seasons, phases = product.seasons, np.inf
        if folds and self._folds and len(seasons) == 1:
            phases = self._timeline.phases(seasons[0].scale)
        return Comb.of(seasons, min(self._error / self.snr(product), 0.1), phases)

    def as_states(self, product: Product) -> tuple[StateTerm, float]:
        """Return a product's term, and its error."""
        comb, fit, error = None, None, 0.0
        if product.seasons:
            comb = self.comb(product, folds=False)
            error = comb.error * self.snr(product)
        if shapes := [shape for shape in product.envelope if not is_exact(shape)]:
            timeline = self._timeline
            snr = self._variance(product) * timeline.most_within(
                1 / self._noise, shapes[0].scale
            )
            fit = fit_exponentials(shapes, timeline.extent, snr, self._error)
            error += fit.error
        return StateTerm(product, comb, fit), error

    def count_features(self, product: Product) -> float:
        """Forecast those of an RBF times any seasons."""
        depth = np.log(max(self.snr(product) / self._error, 3))
        width = half_width_for(self._timeline.extent, product.envelope[0].scale)
        functions = 3 + 2 * width * np.sqrt(2 * depth) / np.pi + np.sqrt(depth * width)
        return float(functions * max(1, 0.7 * self.comb(product, folds=True).size))

    def as_features(self, product: Product) -> FeatureTerm:
        times = self._timeline.times
        given = self.comb(product, folds=True), (times[0], times[-1]), self.snr(product)
        return FeatureTerm.of(product, *given, self._error, self._extrapolates)

    def prefers_features(
        self, product: Product, blocks: float, features: float
    ) -> bool:
        """Return whether features are quicker for an RBF, beside so many of each."""
        if (own := self.count_features(product)) > _MOST_FEATURES:
            return False
        seconds = row_seconds(blocks, features + own)
        least = _LEAST_RBF_BLOCKS * self.comb(product, folds=True).size
        if seconds <= row_seconds(blocks + least, features):
            return True
        try:
            term = self.as_states(product)[0]
        except TooLargeError:
            return True
        assert term.fit is not None
        blocks += len(States.of({0: term}, (product,)))
        # At low noise, rounding keeps a fit by exponentials from the error.
        unfit = term.fit.error > 10 * self._error or blocks > _MOST_BLOCKS
        return unfit or seconds <= row_seconds(blocks, features)


def plan_line(
    kernel: LineKernel,
    timeline: Timeline,
    noise: Array,
    accuracy: Accuracy,
    folds: bool,
) -> LinePlan:
    """Return the plan for rows of these noise variances (n,), or raise if none serves.

    ``folds`` is whether the seasons' periods stay as they are.
    """
    planner, products = _Planner(timeline, noise, accuracy, folds), kernel.products
    states: dict[int, StateTerm] = {}
    features: dict[int, FeatureTerm] = {}
    envelopes = {i: p.envelope for i, p in enumerate(products) if p.variance}
    either = [i for i, own in envelopes.items() if len(own) == 1 and own[0].is_rbf]
    either.sort(key=lambda i: -envelopes[i][0].scale)
    error = 0.0
    for i in [*(i for i in envelopes if i not in either), *either]:
        by_features = not envelopes[i]
        if i in either:
            so_far = len(States.of(states, products)), sum(map(len, features.values()))
            by_features = planner.prefers_features(products[i], *so_far)
        if by_features:
            features[i] = planner.as_features(products[i])
            error += features[i].error
        else:
            states[i], own = planner.as_states(products[i])
            error += own
    plan = LinePlan(products, states, features, error)
    if len(plan.states) > _MOST_BLOCKS or len(plan.features) > _MOST_FEATURES:
        raise TooLargeError(
            f"On a line this kernel needs {2 * len(plan.states):,} states and "
            f"{len(plan.features):,} features, which are too many. Use longer length "
            "scales in its periodic terms, or fewer factors in its products."
        )
    return plan
