"""Sums of damped waves as a state-space model, ``k(lag) = h' A(lag) w``.

A *block* is two states. With C = cos(d lag) and S = sin(d lag) / d, for d**2 of either
sign or zero, it moves by ``exp(-c lag) [[C, S], [-d**2 S, C]]``. A *chain* of blocks
shares c and d, and h reads the first state of its first block. Each block also gains
``lag**m / m!`` times the m-th after it, which is a *shear*. So a chain is the kernel

    exp(-c lag) sum over m of lag**m / m! (a_m C + b_m S),    w = (a, b).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from itertools import groupby
from math import factorial
from operator import mul
from typing import NamedTuple

import numpy as np

from ..fourier.hartley import Array
from ..kernel.on_line import Product
from .exponentials import Exponentials, damping_of, is_exact
from .fitting import Fit
from .seasons import Comb

# The slope by d**2 divides by it, so critical damping is missed by this much.
_LEAST_SQUARE = 1e-8
# Past this damping, the slow rate c - d would lose digits in a block.
_MOST_DAMPING = 2.0


class Chain(NamedTuple):
    """c, ``d**2``, and each block's (a, b)."""

    rate: float
    square: float
    weights: list[tuple[float, float]]


def _chains(terms: Exponentials, variance: float, pairs: bool) -> list[Chain]:
    """Return the chains of some terms; with ``pairs``, two real ones share a block."""
    chains, single = [], None
    factorials = [factorial(m) for m in range(terms.weights.shape[1])]
    weights = (variance * terms.weights * factorials).tolist()
    for rate, own, real in zip(terms.rates.tolist(), weights, terms.real, strict=True):
        if not real:
            waves = [(w.real, w.imag * rate.imag) for w in own]
            chains.append(Chain(rate.real, rate.imag**2, waves))
        elif len(own) > 1:
            # S is the lag itself, so the last block holds two powers.
            last = own[-2].real, own[-1].real / (len(own) - 1)
            chains.append(
                Chain(rate.real, 0.0, [*((w.real, 0.0) for w in own[:-2]), last])
            )
        elif single and pairs:
            first, half = single.weights[0][0], (rate.real - single.rate) / 2
            both = first + own[0].real, (first - own[0].real) * half
            chains[chains.index(single)] = Chain(single.rate + half, -(half**2), [both])
            single = None
        else:
            chains.append(Chain(rate.real, 0.0, [(own[0].real, 0.0)]))
            single = chains[-1] if len(chains) > 1 else None
    return chains


@dataclass(frozen=True)
class StateTerm:
    """How a product, and any near it, becomes chains.

    Attributes
    ----------
    fit : Fit or None
        That of the shapes which are no sums of exponentials.
    """

    like: Product
    comb: Comb | None = None
    fit: Fit | None = None

    def chains(self, product: Product) -> list[Chain]:
        """Return a product's chains."""
        shapes, likes = product.envelope, self.like.envelope
        if len(product.shapes) == 1 and shapes[0].kind == "oscillator":
            damping, square = damping_of(shapes[0])
            radians = 2 * np.pi / shapes[0].scale
            if damping_of(likes[0])[0] < _MOST_DAMPING:
                square = square if abs(square) > _LEAST_SQUARE else _LEAST_SQUARE
                weights = product.variance, product.variance * damping * radians
                return [Chain(damping * radians, square * radians**2, [weights])]
        pairs = zip(shapes, likes, strict=True)
        factors = [Exponentials.exact(*pair) for pair in pairs if is_exact(pair[1])]
        if self.fit:
            factors.append(
                self.fit.exponentials([s for s in shapes if not is_exact(s)])
            )
        if comb := self.comb:
            rates = 2j * np.pi * comb.frequencies(product.seasons)
            shares = comb.shares(product.seasons)[:, None].astype(complex)
            factors.append(Exponentials(rates, shares, ~comb.is_wave))
        alone = self.fit is not None and len(factors) == 1
        return _chains(reduce(mul, factors), product.variance, alone)


class Layout(NamedTuple):
    """The order of some chains' blocks.

    Like chains lie layer by layer, so that their shears are runs. One *extended* block
    for each chain comes last, and holds a derivative.

    Attributes
    ----------
    blocks, shears, extended_shears : ndarray
        See `Transitions`. The blocks include the extended ones.
    orders, following : ndarray of shape (blocks,)
        Each own block's m, and the next block of its chain.
    """

    blocks: Array
    shears: Array
    extended_shears: Array
    orders: Array
    following: Array

    @staticmethod
    @lru_cache(maxsize=256)
    def of(lengths: tuple[int, ...], degrees: tuple[int, ...]) -> Layout:
        """Return that for chains of these lengths and powers of time."""
        size, shears = sum(lengths), []
        blocks: list[tuple[int, ...]] = []
        following: list[int] = []
        for length, group in groupby(range(len(lengths)), lengths.__getitem__):
            run = len(chains := list(group))
            layers = [
                *range(len(blocks), len(blocks) + length * run, run),
                size + chains[0],
            ]
            for m, target in enumerate(layers[:-1]):
                blocks += [(chain, m == 0, degrees[chain], m) for chain in chains]
                following += range(layers[m + 1], layers[m + 1] + run)
                shears += [
                    (target, source, gap, run)
                    for gap, source in enumerate(layers[m + 1 :], 1)
                ]
        blocks += [(chain, False, degree, 0) for chain, degree in enumerate(degrees)]
        table, moves = (np.array(x, np.int64).reshape(-1, 4) for x in (blocks, shears))
        own = moves[moves[:, 1] < size]
        return Layout(
            table[:, :3].copy(),
            own,
            moves,
            table[:size, 3],
            np.array(following, np.intp),
        )


@dataclass(frozen=True)
class States:
    """Chains side by side.

    Attributes
    ----------
    rates, squares : ndarray of shape (chains,)
    weights : ndarray of shape (2, blocks)
    products : tuple of int
        For each chain, the place of its product in the kernel.
    """

    rates: Array
    squares: Array
    weights: Array
    layout: Layout
    products: tuple[int, ...]

    @classmethod
    def of(cls, terms: dict[int, StateTerm], products: tuple[Product, ...]) -> States:
        """Return the states of the products at some places."""
        own = [
            (i, chain)
            for i, term in terms.items()
            for chain in term.chains(products[i])
        ]
        lengths = tuple(len(chain.weights) for _, chain in own)
        degrees = tuple(products[i].degree for i, _ in own)
        layout = Layout.of(lengths, degrees)
        places = zip(layout.blocks[:, 0].tolist(), layout.orders.tolist(), strict=False)
        weights = [own[chain][1].weights[m] for chain, m in places]
        return cls(
            np.array([chain.rate for _, chain in own]),
            np.array([chain.square for _, chain in own]),
            np.array(weights).reshape(-1, 2).T.copy(),
            layout,
            tuple(i for i, _ in own),
        )

    def __len__(self) -> int:
        return self.weights.shape[1]

    @property
    def blocks(self) -> Array:
        """The layout's, without the extended ones."""
        return self.layout.blocks[: len(self)]

    def only(self, products: range) -> States:
        """Return the same states, with no weight on other products than these."""
        kept = np.array([i in products for i in self.products], dtype=bool)
        return replace(self, weights=self.weights * kept[self.blocks[:, 0]])

    def rates_of_change(self) -> tuple[Array, Array]:
        """Return (2, blocks) ``G' h`` and ``G w``, where ``A(lag) = exp(G lag)``."""
        (chain, is_read, _), size = self.blocks.T, len(self)
        rates, (a, b) = self.rates[chain], self.weights
        reads = np.zeros((2, len(self.layout.blocks)))
        reads[:, :size] = -rates * is_read, is_read
        reads[0, self.layout.following] += is_read
        weights = np.zeros(reads.shape)
        weights[:, :size] = self.weights
        moved = np.array([b - rates * a, -self.squares[chain] * a - rates * b])
        return reads[:, :size], moved + weights[:, self.layout.following]

    def rounding(self, farthest: float) -> float:
        """Return that of a variance in a sweep, which squares any cancellation."""
        _, is_read, degrees = self.blocks.T
        weights = self.weights[0] * is_read * farthest ** (2 * degrees)
        return float(2e-16 * np.abs(weights).sum() ** 2 / (abs(weights.sum()) + 1e-300))

    def slopes(self, by_weights: Array, by_rates: Array, by_squares: Array) -> Array:
        """Return the kernel's derivatives as weights (p, 2, ...) of all the blocks.

        The arguments are those of the attributes, each with a first axis of length p.
        """
        chain, size = self.blocks[:, 0], len(self)
        order, following = self.layout.orders + 1, self.layout.following
        (a, b), squares = self.weights, self.squares[chain]
        rate, square = by_rates[:, chain], by_squares[:, chain]
        # By d**2, C changes by -lag S / 2, and S by (lag C - S) / (2 d**2).
        share = b * square / (2 * np.where(squares, squares, np.inf))
        slopes = np.zeros((len(by_rates), 2, len(self.layout.blocks)))
        slopes[:, :, :size] = by_weights
        slopes[:, 1, :size] -= share
        slopes[:, 0, following] += order * (share - rate * a)
        slopes[:, 1, following] -= order * (rate * b + square * a / 2)
        return slopes
