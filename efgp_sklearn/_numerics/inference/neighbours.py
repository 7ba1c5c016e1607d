"""A search's likelihood by Vecchia's approximation, row by row.

It takes microseconds a row for any kernel, and each row's term is a true conditional
density, so its optimum is consistent. Its value is too rough to report. The gradient
and the information follow Guinness (2021), *Gaussian process learning via Fisher
scoring of Vecchia's approximation*.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import compiled
from ..data.rows import add, chunks
from ..fourier.grid import Box
from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel, Spectrum
from ..plan.problem import Problem
from ..solver.base import Slopes
from ..solver.places import Places
from ..split.conditionals import LEAST_NOISE, Batch
from ..split.metric import Metric
from ..split.neighbours import CoarseToFine, PointTree
from ..support.threads import map_in_threads
from .likelihood import Evaluation, with_effects

# The step in theta for differences of the kernel.
_STEP = 1e-5
_TASK_ROWS = 1024


class OrderedRows:
    """The rows of a problem, repeats merged, with a coarse-to-fine order in a metric.

    Attributes
    ----------
    places : Places
        In the tree's order.
    """

    def __init__(self, problem: Problem, metric: Metric) -> None:
        places = Places.of(problem.dataset.scaled_rows())
        rows = places.rows
        self.tree = PointTree(rows.X, Box.around(rows.X), metric.units, metric.slant)
        self.places = places.in_order(self.tree.order)
        self.order = CoarseToFine(
            self.tree, self.places.rows.variances(problem.total_noise)
        )
        # With the order's own seed, sorted rows would be sampled by their rank.
        # Each row keeps its draw in every metric, so that rival climbs share a sample.
        self._chance = np.random.default_rng(1).random(len(rows))[self.tree.order]
        self._samples: dict[tuple[float, int], Conditionals] = {}

    def conditionals(self, most_rows: float, neighbours: int) -> Conditionals:
        """Return the terms of all rows, or of a sample that favours the early ones.

        Those few tell all that is known about the largest scales.
        """
        if (key := (most_rows, neighbours)) not in self._samples:
            count, chances = len(self.places), np.ones(len(self.places))
            if count > most_rows:
                early = 1 / (np.log(count / 10) * (self.order.ranks + 1))
                chances = np.minimum(most_rows * (0.7 / count + 0.3 * early), 1)
            which = np.flatnonzero(self._chance < chances)
            near = self.order.earlier_neighbours(min(neighbours, count), which)
            self._samples[key] = Conditionals(which, near, 1 / chances[which])
        return self._samples[key]


@dataclass(frozen=True)
class Conditionals:
    """Some rows (n,), their neighbours (n, m), and how many rows each stands for."""

    rows: Array
    neighbours: Array
    weights: Array

    @property
    def sampling_error(self) -> float:
        """The standard error in nats of the weighted sum; a term scatters by one."""
        return float(np.sqrt(self.weights @ (self.weights - 1)))


class NeighbourLikelihood:
    """The likelihood of stationary built-in kernels, for a fixed set of terms."""

    name = "neighbours"

    def __init__(
        self, ordered: OrderedRows, conditionals: Conditionals, noise: float
    ) -> None:
        self._ordered, self._terms, self._noise = ordered, conditionals, noise

    def _conditioned(self, piece: slice, noise: Array, here: Spectrum) -> tuple:
        """Return a batch, its terms' weights, its factors and its rows of W."""
        terms = self._terms
        batch = Batch(self._ordered.tree.X, terms.rows[piece], terms.neighbours[piece])
        weights = np.zeros(batch.members[:, 0].shape)
        weights.flat[: batch.count] = terms.weights[piece]
        factors = batch.matrices(here.terms)
        factors += here.constant
        batch.factor(factors, noise)
        return batch, weights, factors, batch.last_rows(factors)

    def _batch_gram(
        self, piece: slice, noise: Array, here: Spectrum, mixing: Array
    ) -> Array:
        """Return the terms' Gram matrix of the mixed columns."""
        batch, weights, _, last = self._conditioned(piece, noise, here)
        columns = self._ordered.places.rows.y.take(batch.members, axis=0)
        root = np.einsum("gml,gmlk->glk", last, columns) * np.sqrt(weights)[..., None]
        root = root.reshape(weights.size, -1) @ mixing
        return root.T @ root

    def _batch_sums(
        self,
        piece: slice,
        noise: Array,
        here: Spectrum,
        mixing: Array | None,
        moved: list[Spectrum],
        by_white: Array,
    ) -> Array:
        """Return the deviance, the misfit, then the gradient and the information."""
        rows, solve = self._ordered.places.rows, compiled.batches.solve
        batch, weights, factors, last = self._conditioned(piece, noise, here)
        columns, n_outputs = rows.y.take(batch.members, axis=0), rows.n_outputs
        residuals = np.einsum("gml,gmlk->glk", last, columns)
        residuals = residuals if mixing is None else residuals @ mixing
        squares = np.sum(residuals**2, axis=2)
        misfit = np.vdot(weights, squares)
        deviance = misfit - 2 * n_outputs * np.vdot(weights, np.log(factors[:, -1]))
        if not moved:
            return np.array([deviance, misfit])
        residuals = residuals if mixing is None else residuals @ mixing.T
        pull = np.einsum(
            "gmlk,glk->gml", columns, residuals * weights[..., None], order="C"
        )
        solve(factors, pull, False)
        known: dict[tuple, Array] = {}

        def image(spectrum: Spectrum) -> Array:
            constant = spectrum.constant * last.sum(axis=1, keepdims=True)
            return batch.product(spectrum.terms, last, known) + constant

        before = image(here)
        by_noise = last if rows.counts is None else last / rows.counts[batch.members]
        changes = by_white[:, None, None, None] * by_noise
        for spectrum, change in zip(moved, changes, strict=True):
            change += (image(spectrum) - before) / _STEP
            solve(factors, change, False)
        own = changes[:, :, -1]
        gradient = np.tensordot(own, weights * (n_outputs + squares), 2)
        gradient -= 2 * np.tensordot(changes, pull, 3)
        own /= np.sqrt(2)
        flat = (changes * np.sqrt(weights)[:, None]).reshape(len(moved), -1)
        return np.r_[deviance, misfit, gradient, n_outputs * (flat @ flat.T).ravel()]

    def __call__(self, kernel: Kernel, order: int) -> Evaluation:
        theta = kernel.theta
        here = kernel.spectrum
        steps = _STEP * np.eye(len(theta))[: len(theta) * bool(order)]
        moved = [kernel.with_theta(theta + step).spectrum for step in steps]
        by_white = np.array([(each.white - here.white) / _STEP for each in moved])
        total = self._noise + here.white
        noise = self._ordered.places.rows.variances(total)
        floor = LEAST_NOISE * (here.stationary_variance + here.constant)
        floored, width = np.maximum(noise, floor), self._terms.neighbours.shape[1]

        def summed(function: Callable[..., Array], *rest: Any) -> Array:
            def task(run: slice) -> Array:
                pieces = Batch.pieces(run, width)
                return add(function(piece, floored, here, *rest) for piece in pieces)

            return add(map_in_threads(task, chunks(len(self._terms.rows), _TASK_ROWS)))

        places, effects = self._ordered.places, None
        mixing, n_outputs = np.eye(places.rows.y.shape[1]), places.rows.n_outputs
        if places.moments:
            guess = places.least_squares(kernel, max(total, floor))
            gram = summed(self._batch_gram, guess.mixing)
            effects = guess.updated(gram + places.within(guess.mixing, total))[0]
            mixing = effects.mixing * effects.multiplicity
        sums = summed(self._batch_sums, effects and mixing, moved, by_white)
        within, size = places.within(mixing, total), len(moved)
        slopes = Slopes(-sums[2 : 2 + size] / 2, sums[2 + size :].reshape(size, size))
        slopes += places.slopes(within, total, by_white)
        found = Evaluation(
            -(sums[0] + np.trace(within) + n_outputs * places.log_determinant(total))
            / 2,
            slopes.gradient,
            slopes.information,
            sums[1],
            bool(noise.min() >= floor),
        )
        return with_effects(found, effects, kernel, order)
