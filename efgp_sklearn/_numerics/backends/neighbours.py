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
from ..split.conditionals import LEAST_NOISE, Batch
from ..split.metric import Metric
from ..split.neighbours import CoarseToFine, PointTree
from ..support.threads import map_in_threads
from .base import Backend, Evaluation
from .effects import guess_effects, moments_of, with_effects
from .repeats import with_repeats

# The step in theta for differences of the kernel.
_STEP = 1e-5
_TASK_ROWS = 1024


class OrderedRows:
    """The rows of a problem, repeats merged, with a coarse-to-fine order in a metric.

    Attributes
    ----------
    rows : Rows
        In the tree's order.
    repeats : ndarray
        What merging took out of y; see `Rows.merged`.
    """

    def __init__(self, problem: Problem, metric: Metric) -> None:
        rows = problem.dataset.scaled_rows()
        self.moments = moments_of(rows) if rows.n_covariates else None
        rows, self.repeats = rows.merged_for_any_noise()
        self.tree = PointTree(rows.X, Box.around(rows.X), metric.units, metric.slant)
        self.rows = rows.load(self.tree.order)
        self.order = CoarseToFine(self.tree, self.rows.variances(problem.total_noise))
        # With the order's own seed, sorted rows would be sampled by their rank.
        self._chance = np.random.default_rng(1).random(len(rows))
        self._samples: dict[tuple[float, int], Conditionals] = {}

    def conditionals(self, most_rows: float, neighbours: int) -> Conditionals:
        """Return the terms of all rows, or of a sample that favours the early ones.

        Those few tell all that is known about the largest scales.
        """
        if (key := (most_rows, neighbours)) not in self._samples:
            count, chances = len(self.rows), np.ones(len(self.rows))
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


class NeighbourBackend(Backend):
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
        columns = self._ordered.rows.y.take(batch.members, axis=0)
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
        rows, solve = self._ordered.rows, compiled.batches.solve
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

    def likelihood(
        self, kernel: Kernel, order: int, start: Evaluation | None = None
    ) -> Evaluation:
        theta = kernel.theta
        here, steps = (
            kernel.spectrum,
            _STEP * np.eye(len(theta))[: len(theta) * bool(order)],
        )
        moved = [kernel.with_theta(theta + step).spectrum for step in steps]
        by_white = np.array([(each.white - here.white) / _STEP for each in moved])
        total = self._noise + here.white
        noise = self._ordered.rows.variances(total)
        floor = LEAST_NOISE * (here.stationary_variance + here.constant)
        floored, width = np.maximum(noise, floor), self._terms.neighbours.shape[1]

        def summed(function: Callable[..., Array], *rest: Any) -> Array:
            def task(run: slice) -> Array:
                pieces = Batch.pieces(run, width)
                return add(function(piece, floored, here, *rest) for piece in pieces)

            return add(map_in_threads(task, chunks(len(self._terms.rows), _TASK_ROWS)))

        effects, mixing, repeats = None, None, self._ordered.repeats
        if moments := self._ordered.moments:
            effects = guess_effects(kernel, moments, max(total, floor))
            gram, within = (
                summed(self._batch_gram, effects.mixing),
                repeats @ effects.mixing,
            )
            effects = effects.updated(gram + within.T @ within / total)[0]
            mixing = effects.mixing * effects.repeats
            repeats = repeats @ mixing
        sums = summed(self._batch_sums, mixing, moved, by_white)
        rows, size = self._ordered.rows, len(moved)
        found = Evaluation(
            -(sums[0] + rows.n_outputs * len(rows) * np.log(2 * np.pi)) / 2,
            -sums[2 : 2 + size] / 2,
            sums[2 + size :].reshape(size, size),
            sums[1],
            bool(noise.min() >= floor),
        )
        found = with_repeats(found, rows, np.sum(repeats**2), total, by_white)
        return with_effects(found, effects, kernel, order)
