"""Longitudes and latitudes as points in space, where distance is the chord."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..fourier.grid import Box
from ..fourier.hartley import Array

# Points along each side of a patch of the globe, to find the box around it.
_PATCH_POINTS = 129


def unit_vectors(lon: Array, lat: Array) -> Array:
    """Return points (n, 3) on the unit sphere, for degrees (n,)."""
    if len(lat) and (worst := np.abs(lat).max()) > 90:
        raise ValueError(
            f"LonLat got a latitude of ±{worst:g} degrees, beyond the poles. The "
            "columns may be swapped: it takes (longitude, latitude), in that order. "
            "To swap them, use Columns(LonLat(kernel), [1, 0])."
        )
    # One place has to be one point, whichever way its longitude is written.
    east = np.deg2rad(np.remainder(lon, 360))
    from_axis = np.sin(np.deg2rad(90 - np.abs(lat)))
    return np.column_stack(
        [from_axis * np.cos(east), from_axis * np.sin(east), np.sin(np.deg2rad(lat))]
    )


def unit_tangents(degrees: Array, moves: Array) -> Array:
    """Return the derivative (n, 3) of `unit_vectors`, for moves (n, 2) in degrees."""
    (lon, lat), (east, north) = np.deg2rad(degrees.T), np.deg2rad(moves.T)
    around, outward = east * np.cos(lat), -north * np.sin(lat)
    cos, sin = np.cos(lon), np.sin(lon)
    return np.column_stack(
        [
            outward * cos - around * sin,
            outward * sin + around * cos,
            north * np.cos(lat),
        ]
    )


def patch_points(lower: Array, upper: Array) -> Array:
    """Return a lattice (n, 2) over the degrees between two corners (2,)."""
    west = lower[0] if np.isfinite(lower[0]) else 0.0
    east = west + min(upper[0] - lower[0], 360)
    lon = np.linspace(west, east, _PATCH_POINTS)
    south, north = np.clip([lower[1], upper[1]], -90, 90)
    lat = np.linspace(south, north, _PATCH_POINTS)
    return np.stack(np.meshgrid(lon, lat), axis=-1).reshape(-1, 2)


@dataclass(frozen=True)
class Sphere:
    """Two columns of degrees as three axes.

    Attributes
    ----------
    columns : tuple of int
        The positions of the longitude and the latitude.
    turn : ndarray of shape (3, 3)
        A rotation of the globe.
    """

    columns: tuple[int, ...]
    radius: float
    turn: Array

    @classmethod
    def facing(cls, columns: tuple[int, ...], radius: float, degrees: Array) -> Sphere:
        """Turn the globe so that some places (n, 2) lie in a thin box."""
        points = unit_vectors(*degrees.T)
        points -= points.mean(axis=0)
        return cls(columns, radius, np.linalg.eigh(points.T @ points)[1])

    def at(self, degrees: Array) -> Array:
        """Return the points (n, 3) for longitudes and latitudes (n, 2)."""
        points = self.radius * unit_vectors(*degrees.T)
        # BLAS would round a point differently at different places in an array.
        return np.sum(points[:, :, None] * self.turn, axis=1)

    def tangents(self, degrees: Array, column: int) -> Array:
        """Return the derivative (n, 3) of `at` by one of the user's columns."""
        moves = np.broadcast_to(np.equal(self.columns, column) * 1.0, degrees.shape)
        return self.radius * unit_tangents(degrees, moves) @ self.turn

    def box(self, lower: Array, upper: Array) -> Box:
        """Return a box around the patch between two corners (2,) in degrees."""
        degrees = patch_points(lower, upper)
        box = Box.around(self.at(degrees))
        steps = np.deg2rad(np.ptp(degrees, axis=0)) / (_PATCH_POINTS - 1)
        # The globe bulges between the lattice's points.
        bulge = self.radius * (steps.sum() ** 2 / 8 + 1e-14)
        return Box(box.lower - bulge, box.upper + bulge)
