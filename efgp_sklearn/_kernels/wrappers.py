"""Kernels that hand other coordinates to an inner kernel."""

from __future__ import annotations

from abc import abstractmethod
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.gaussian_process.kernels import Hyperparameter, Kernel

from .._numerics.data.sphere import unit_vectors

# The step in radians for differences by the angle.
_ANGLE_STEP = 1e-6


def _matrix(X: ArrayLike) -> NDArray[Any]:
    return np.atleast_2d(np.asarray(X, dtype=float))


class Wrapper(Kernel):
    """A kernel of mapped points, with the inner kernel's hyperparameters."""

    kernel: Kernel

    @abstractmethod
    def _mapped(self, X: NDArray[Any]) -> NDArray[Any]:
        """Return the points that the inner kernel sees."""

    def _require_two(self, n_features: int, meaning: str) -> None:
        if n_features != 2:
            name = type(self).__name__
            raise ValueError(
                f"{name} takes two features, {meaning}, and got {n_features}. Choose "
                f"them with Columns({name}(...), [0, 1])."
            )

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters, and with ``deep`` the inner kernel's too."""
        params = super().get_params(deep)
        inner = self.kernel.get_params() if deep else {}
        return params | {f"kernel__{name}": value for name, value in inner.items()}

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        """The specifications of all hyperparameters, in the order of `theta`."""
        return [
            Hyperparameter(f"kernel__{p.name}", p.value_type, p.bounds, p.n_elements)
            for p in self.kernel.hyperparameters
        ]

    @property
    def theta(self) -> NDArray[Any]:
        """The logs of the free hyperparameters, of shape (n_dims,)."""
        return self.kernel.theta

    @theta.setter
    def theta(self, theta: NDArray[Any]) -> None:
        self.kernel.theta = theta

    @property
    def bounds(self) -> NDArray[Any]:
        """The bounds on `theta`, of shape (n_dims, 2)."""
        return self.kernel.bounds

    def __call__(
        self, X: ArrayLike, Y: ArrayLike | None = None, eval_gradient: bool = False
    ) -> Any:
        """Return the kernel k(X, Y), and its gradient if asked.

        Parameters
        ----------
        X : array-like of shape (n_samples_X, n_features)
        Y : array-like of shape (n_samples_Y, n_features), default=None
            None means X.
        eval_gradient : bool, default=False
            Whether to return the gradient by `theta` too. Y must be None.

        Returns
        -------
        K : ndarray of shape (n_samples_X, n_samples_Y)
        K_gradient : ndarray of shape (n_samples_X, n_samples_X, n_dims)
            Only with `eval_gradient`.
        """
        other = None if Y is None else self._mapped(_matrix(Y))
        return self.kernel(self._mapped(_matrix(X)), other, eval_gradient=eval_gradient)

    def diag(self, X: ArrayLike) -> NDArray[Any]:
        """Return the diagonal (n_samples,) of k(X), for X (n_samples, n_features)."""
        return self.kernel.diag(self._mapped(_matrix(X)))

    def is_stationary(self) -> bool:
        """Return whether the kernel depends on differences of the features alone."""
        return self.kernel.is_stationary()

    def __eq__(self, other: object) -> bool:
        if type(self) is not type(other):
            return False
        assert isinstance(other, Wrapper)
        theirs = other.get_params(deep=False)
        return all(
            np.array_equal(value, theirs[name])
            for name, value in self.get_params(deep=False).items()
        )


class Columns(Wrapper):
    """A kernel on some columns of X alone.

    Only columns under a stationary kernel count towards the Fourier path's limit of
    five. Those under a ``DotProduct`` are covariates, with a linear effect each.

    Parameters
    ----------
    kernel : Kernel
        The kernel for the chosen columns.
    columns : int, slice or array-like of shape (n_columns,)
        Their positions in X, in the order that `kernel` takes them.

    Examples
    --------
    >>> from sklearn.gaussian_process.kernels import DotProduct
    >>> from efgp_sklearn import Columns, Matern
    >>> kernel = Columns(Matern(), [0, 1]) + Columns(DotProduct(), [2, 3, 4])
    >>> kernel([[0, 0, 1, 2, 3]])
    array([[16.]])
    """

    # Saved models name the class by its public path.
    __module__ = "efgp_sklearn.kernels"

    def __init__(self, kernel: Kernel, columns: Any) -> None:
        self.kernel = kernel
        self.columns = columns

    def _positions(self, n_features: int) -> NDArray[np.intp]:
        chosen = self.columns
        if not isinstance(chosen, slice):
            chosen = np.atleast_1d(chosen)
            if chosen.size and (chosen.dtype.kind not in "iub" or chosen.ndim > 1):
                raise ValueError(
                    f"Columns takes integer positions; got {self.columns!r}. For the "
                    "names in a pandas frame, pass X.columns.get_indexer(names)."
                )
        try:
            positions = np.arange(n_features)[chosen]
        except IndexError:
            positions = np.arange(0)
        if not 0 < len(positions) == len(set(positions)):
            raise ValueError(
                f"Columns needs one or more distinct positions among the {n_features} "
                f"features that it is given, counted from 0; got {self.columns!r}."
            )
        return positions

    def _mapped(self, X: NDArray[Any]) -> NDArray[Any]:
        return X[:, self._positions(X.shape[1])]

    def __repr__(self) -> str:
        shown = self.columns
        if isinstance(shown, np.ndarray):
            shown = shown.tolist()
        return f"Columns({self.kernel}, {shown})"


class LonLat(Wrapper):
    """A kernel of the chord between points given as (longitude, latitude) in degrees.

    The chord keeps every kernel positive definite on the globe. It is shorter than the
    great circle by 0.1% at 1,000 km. Longitudes may lie in any range.

    Parameters
    ----------
    kernel : Kernel
        A kernel of distance, with length scales in the unit of `radius`.
    radius : float, default=6371.0
        The radius of the globe; by default the Earth's, in kilometres.

    Examples
    --------
    >>> from efgp_sklearn import LonLat, Matern
    >>> kernel = LonLat(Matern(500.0))
    >>> kernel([[179.0, 0.0]], [[-179.0, 0.0]]).round(2)
    array([[0.82]])
    """

    __module__ = "efgp_sklearn.kernels"

    def __init__(self, kernel: Kernel, radius: float = 6371.0) -> None:
        self.kernel = kernel
        self.radius = radius

    def _check(self, n_features: int) -> None:
        self._require_two(n_features, "longitude and latitude")
        if not (isinstance(self.radius, Real) and 0 < self.radius < np.inf):
            raise ValueError(
                f"radius of LonLat must be finite and positive, not {self.radius!r}."
            )
        if any(
            p.name.endswith("length_scale") and p.n_elements > 1
            for p in self.kernel.hyperparameters
        ):
            raise ValueError(
                "LonLat is a kernel of the chord alone, so its kernel takes one length "
                "scale, in kilometres, and not one for each feature."
            )

    def _mapped(self, X: NDArray[Any]) -> NDArray[Any]:
        self._check(X.shape[1])
        return self.radius * unit_vectors(*X.T)

    def is_stationary(self) -> bool:
        """Return False: a degree of longitude shrinks towards the poles."""
        return False

    def __repr__(self) -> str:
        return f"LonLat({self.kernel}, radius={self.radius:g})"


class Rotated(Wrapper):
    """A kernel in two dimensions, turned by an angle.

    The angle is the last entry of `theta`, in radians and not as a logarithm. Angles
    180 degrees apart give the same stationary kernel, and so do angles 90 degrees
    apart if the two length scales change places.

    Parameters
    ----------
    kernel : Kernel
        Usually one with a length scale for each of its two axes.
    angle : float, default=0.0
        The degrees by which the kernel's first axis lies anticlockwise from the first
        feature's.
    angle_bounds : pair of floats or "fixed", default=(-720.0, 720.0)
        The degrees within which the angle is learned.

    Examples
    --------
    >>> from efgp_sklearn import RBF, Rotated
    >>> kernel = Rotated(RBF([10.0, 1.0]), 45.0)
    >>> kernel([[0.0, 0.0]], [[1.0, 1.0], [1.0, -1.0]]).round(2)
    array([[0.99, 0.37]])
    """

    __module__ = "efgp_sklearn.kernels"

    def __init__(
        self, kernel: Kernel, angle: float = 0.0, angle_bounds: Any = (-720.0, 720.0)
    ) -> None:
        self.kernel = kernel
        self.angle = angle
        self.angle_bounds = angle_bounds

    @property
    def hyperparameter_angle(self) -> Hyperparameter:
        """The specification of the angle."""
        return Hyperparameter("angle", "numeric", self.angle_bounds)

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        """The specifications of all hyperparameters, in the order of `theta`."""
        return [*super().hyperparameters, self.hyperparameter_angle]

    @property
    def theta(self) -> NDArray[Any]:
        """The inner kernel's theta, then the angle in radians unless it is fixed."""
        own = [] if self.hyperparameter_angle.fixed else [np.deg2rad(self.angle)]
        return np.append(self.kernel.theta, own)

    @theta.setter
    def theta(self, theta: NDArray[Any]) -> None:
        if self.hyperparameter_angle.fixed:
            self.kernel.theta = theta
        else:
            self.kernel.theta, self.angle = theta[:-1], float(np.rad2deg(theta[-1]))

    @property
    def bounds(self) -> NDArray[Any]:
        """The bounds on `theta`, of shape (n_dims, 2)."""
        if (own := self.hyperparameter_angle).fixed:
            return self.kernel.bounds
        return np.vstack([self.kernel.bounds.reshape(-1, 2), np.deg2rad(own.bounds)])

    def _radians(self, n_features: int) -> float:
        self._require_two(n_features, "the coordinates of a plane")
        if not (isinstance(self.angle, Real) and np.isfinite(self.angle)):
            raise ValueError(f"angle of Rotated must be finite, not {self.angle!r}.")
        return float(np.deg2rad(self.angle))

    def _mapped(self, X: NDArray[Any], more: float = 0.0) -> NDArray[Any]:
        angle = self._radians(X.shape[1]) + more
        (east, north), cos, sin = X.T, np.cos(angle), np.sin(angle)
        return np.column_stack([cos * east + sin * north, cos * north - sin * east])

    def _by_angle(self, X: NDArray[Any], matrix_of: Any) -> NDArray[Any]:
        """Return the derivative by the angle of a function of the mapped points."""
        # A far origin would round the differences away.
        X = X - X[0] if self.is_stationary() else X
        ahead, behind = (matrix_of(self._mapped(X, s * _ANGLE_STEP)) for s in (1, -1))
        return (ahead - behind) / (2 * _ANGLE_STEP)

    def __call__(
        self, X: ArrayLike, Y: ArrayLike | None = None, eval_gradient: bool = False
    ) -> Any:
        found = super().__call__(X, Y, eval_gradient)
        if not eval_gradient or self.hyperparameter_angle.fixed:
            return found
        return found[0], np.dstack([found[1], self._by_angle(_matrix(X), self.kernel)])

    __call__.__doc__ = Wrapper.__call__.__doc__

    def __repr__(self) -> str:
        return f"Rotated({self.kernel}, angle={self.angle:.3g})"
