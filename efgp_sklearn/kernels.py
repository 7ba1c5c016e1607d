"""The public kernels. Saved models name them by this module.

`RBF` and `Matern` know their spectral density. The convention is
``k(r) = integral of S(f) exp(2 pi i f . r) df``, with frequencies ``f`` in cycles per
unit of X.
"""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.distance import cdist, pdist, squareform
from scipy.special import gammaln
from sklearn.gaussian_process import kernels
from sklearn.gaussian_process.kernels import (
    Hyperparameter,
    Kernel,
    NormalizedKernelMixin,
    StationaryKernelMixin,
)

from ._numerics.data.sphere import unit_vectors
from ._numerics.kernel import bessel
from ._numerics.kernel.oscillator import DampedWaves
from ._wrapper import Wrapper, as_matrix

__all__ = ["RBF", "Columns", "LonLat", "Matern", "Oscillator", "Rotated"]

# The step in radians for differences by the angle.
_ANGLE_STEP = 1e-6


def _radial_density(
    frequencies: ArrayLike, length_scale: ArrayLike, nu: float
) -> NDArray[Any]:
    frequencies = np.asarray(frequencies, dtype=float)
    if frequencies.ndim != 2:
        raise ValueError(
            "frequencies must have shape (n_frequencies, n_features), "
            f"not {frequencies.shape}."
        )
    ndim = frequencies.shape[1]
    scales = np.broadcast_to(np.ravel(length_scale).astype(float), ndim)
    squares = np.sum((2 * np.pi * frequencies * scales) ** 2, axis=1)
    height = (2 * np.pi) ** (ndim / 2) * scales.prod()
    if np.isinf(nu):
        return height * np.exp(-squares / 2)
    power = nu + ndim / 2
    log_norm = gammaln(power) - gammaln(nu) - ndim / 2 * np.log(nu)
    return height * np.exp(log_norm - power * np.log1p(squares / (2 * nu)))


class RBF(kernels.RBF):
    """scikit-learn's squared-exponential kernel, ``exp(-|r / l|**2 / 2)``.

    Parameters
    ----------
    length_scale : float or array-like of shape (n_features,), default=1.0
        One length scale ``l``, or one for each feature.
    length_scale_bounds : pair of floats or "fixed", default=(1e-5, 1e5)
        The range in which the length scale is learned.
    """

    def spectral_density(self, frequencies: ArrayLike) -> NDArray[Any]:
        """Return ``(2 pi)**(d/2) prod(l) exp(-2 pi**2 |l f|**2)``.

        Parameters
        ----------
        frequencies : array-like of shape (n_frequencies, n_features)
            In cycles per unit of X.

        Returns
        -------
        ndarray of shape (n_frequencies,)
        """
        return _radial_density(frequencies, self.length_scale, np.inf)


class Matern(kernels.Matern):
    """scikit-learn's Matern kernel, whose smoothness can be learned too.

    Parameters
    ----------
    length_scale : float or array-like of shape (n_features,), default=1.0
        One length scale ``l``, or one for each feature.
    length_scale_bounds : pair of floats or "fixed", default=(1e-5, 1e5)
        The range in which the length scale is learned.
    nu : float, default=1.5
        The smoothness. The Fourier path takes 0.2 to infinity.
    nu_bounds : pair of floats or "fixed", default="fixed"
        The range in which the smoothness is learned, such as ``(0.2, 5.0)``.
    """

    # For kernels that were saved, or subclassed, without it.
    nu_bounds: Any = "fixed"

    def __init__(
        self,
        length_scale: ArrayLike = 1.0,
        length_scale_bounds: Any = (1e-5, 1e5),
        nu: float = 1.5,
        nu_bounds: Any = "fixed",
    ) -> None:
        super().__init__(length_scale, length_scale_bounds, nu)
        self.nu_bounds = nu_bounds

    @property
    def hyperparameter_nu(self) -> Hyperparameter:
        """The specification of the smoothness."""
        return Hyperparameter("nu", "numeric", self.nu_bounds)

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
        # A subclass that specifies nu itself has its own gradient for it.
        is_own = type(self).hyperparameter_nu is Matern.hyperparameter_nu
        if not is_own or self.hyperparameter_nu.fixed:
            return super().__call__(X, Y, eval_gradient)
        if not 0 < self.nu < np.inf:
            raise ValueError(
                f"With nu_bounds, nu must be finite and positive, not {self.nu!r}."
            )
        if eval_gradient and Y is not None:
            raise ValueError("Gradient can only be evaluated when Y is None.")
        # This checks the length scales against X, as scikit-learn does.
        kernels.RBF(self.length_scale)(np.atleast_2d(X)[:1])
        scaled = as_matrix(X) / np.ravel(self.length_scale)
        if Y is not None:
            others = as_matrix(Y) / np.ravel(self.length_scale)
            return bessel.matern(self.nu, cdist(scaled, others, "sqeuclidean"))
        squares = pdist(scaled, "sqeuclidean")
        values = squareform(bessel.matern(self.nu, squares))
        np.fill_diagonal(values, 1)
        if not eval_gradient:
            return values
        return values, np.dstack([*map(squareform, self._slopes(scaled, squares))])

    def _slopes(self, scaled: NDArray[Any], squares: NDArray[Any]) -> list[Any]:
        """Return the derivatives by each entry of theta, for the pairs of `pdist`."""
        by_nu = bessel.by_log_nu(self.nu, squares)
        if self.hyperparameter_length_scale.fixed:
            return [by_nu]
        by_scale = bessel.by_log_scale(self.nu, squares)
        if not self.anisotropic:
            return [by_scale, by_nu]
        by_scale /= squares + 1e-300
        return [*(by_scale * pdist(x[:, None], "sqeuclidean") for x in scaled.T), by_nu]

    def spectral_density(self, frequencies: ArrayLike) -> NDArray[Any]:
        """Return the density, a multiple of ``(2 nu + 4 pi**2 |l f|**2)**(-nu - d/2)``.

        Parameters
        ----------
        frequencies : array-like of shape (n_frequencies, n_features)
            In cycles per unit of X.

        Returns
        -------
        ndarray of shape (n_frequencies,)
        """
        return _radial_density(frequencies, self.length_scale, self.nu)


class Columns(Wrapper):
    """A kernel on some columns of X alone.

    Only columns under a stationary kernel count towards the Fourier path's limit of
    five. Those under a ``DotProduct`` are covariates, with a linear effect each.

    Parameters
    ----------
    kernel : Kernel
        The kernel for the chosen columns.
    columns : int, str, slice or array-like of shape (n_columns,)
        Their positions in X, or their names if X is a frame, in the order that
        `kernel` takes them. A fitted `kernel_` has their positions.

    Examples
    --------
    >>> from sklearn.gaussian_process.kernels import DotProduct
    >>> from efgp_sklearn import Columns, Matern
    >>> kernel = Columns(Matern(), [0, 1]) + Columns(DotProduct(), [2, 3, 4])
    >>> kernel([[0, 0, 1, 2, 3]])
    array([[16.]])
    """

    def __init__(self, kernel: Kernel, columns: Any) -> None:
        self.kernel = kernel
        self.columns = columns

    def _locate(self, names: list[str]) -> list[str]:
        chosen = np.atleast_1d(np.asarray(self.columns, dtype=object)).tolist()
        if named := [column for column in chosen if isinstance(column, str)]:
            for name in named:
                if (count := names.count(name)) != 1:
                    raise ValueError(
                        f"Columns names {name!r}, but "
                        f"{'several' if count else 'none'} of the columns that it is "
                        f"given have that name. They are {names}."
                    )
            self.columns = [names.index(c) if c in named else c for c in chosen]
        return [names[position] for position in self._positions(len(names))]

    def _positions(self, n_features: int) -> NDArray[np.intp]:
        chosen = self.columns
        if isinstance(chosen, slice):
            named = isinstance(chosen.start, str) or isinstance(chosen.stop, str)
        else:
            chosen = np.atleast_1d(chosen)
            unusable = chosen.dtype.kind not in "iub" or chosen.ndim > 1
            named = unusable and chosen.size > 0
        if named:
            raise ValueError(
                "Columns takes integer positions, or a list of names if X is a frame "
                f"with named columns; got {self.columns!r}. In a Pipeline, "
                "set_output(transform='pandas') keeps the names. scikit-learn's own "
                "regressor drops them."
            )
        try:
            positions = np.arange(n_features, dtype=np.intp)[chosen]
        except IndexError:
            positions = np.arange(0, dtype=np.intp)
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
        return found[0], np.dstack(
            [found[1], self._by_angle(as_matrix(X), self.kernel)]
        )

    __call__.__doc__ = Wrapper.__call__.__doc__

    def __repr__(self) -> str:
        return f"Rotated({self.kernel}, angle={self.angle:.3g})"


class Oscillator(StationaryKernelMixin, NormalizedKernelMixin, Kernel):
    """The stochastically driven damped oscillator in one dimension, at unit variance.

    It is celerite2's ``SHOTerm(sigma=1, rho=period, Q=quality)``. Its spectral density
    is a multiple of ``1 / ((w**2 - w0**2)**2 + (w0 w / quality)**2)``, with
    ``w0 = 2 pi / period``.

    Parameters
    ----------
    period : float, default=1.0
        The undamped period, in the unit of X.
    quality : float, default=1.0
        The quality factor, above 0. The correlation falls by a factor e in
        ``quality / pi`` periods. At 0.5 the kernel is a Matern 3/2, and below that it
        does not oscillate.
    period_bounds : pair of floats or "fixed", default=(1e-5, 1e5)
        The range in which the period is learned.
    quality_bounds : pair of floats or "fixed", default=(1e-5, 1e5)
        The range in which the quality is learned.

    Examples
    --------
    >>> from efgp_sklearn import Oscillator
    >>> Oscillator(period=2.0, quality=30.0)([[0.0]], [[1.0], [2.0]]).round(2)
    array([[-0.95,  0.9 ]])
    """

    def __init__(
        self,
        period: float = 1.0,
        quality: float = 1.0,
        period_bounds: Any = (1e-5, 1e5),
        quality_bounds: Any = (1e-5, 1e5),
    ) -> None:
        self.period = period
        self.quality = quality
        self.period_bounds = period_bounds
        self.quality_bounds = quality_bounds

    @property
    def hyperparameter_period(self) -> Hyperparameter:
        """The specification of the period."""
        return Hyperparameter("period", "numeric", self.period_bounds)

    @property
    def hyperparameter_quality(self) -> Hyperparameter:
        """The specification of the quality."""
        return Hyperparameter("quality", "numeric", self.quality_bounds)

    def _check(self, n_features: int) -> None:
        if n_features != 1:
            raise ValueError(
                f"Oscillator takes one feature, such as time, and got {n_features}. "
                "Choose it with Columns(Oscillator(...), [0])."
            )
        for name in ("period", "quality"):
            value = getattr(self, name)
            if not (isinstance(value, Real) and 0 < float(value) < np.inf):
                raise ValueError(
                    f"{name} of Oscillator must be finite and positive, not {value!r}."
                )

    def _waves(self, X: ArrayLike, Y: ArrayLike) -> DampedWaves:
        left, right = (np.atleast_2d(np.asarray(Z, dtype=float)) for Z in (X, Y))
        for points in left, right:
            self._check(points.shape[1])
        # Centring first keeps the digits of times with a large offset.
        origin, rate = right[:1].sum(), 2 * np.pi / self.period
        x, y = (rate * (points[:, 0] - origin) for points in (left, right))
        return DampedWaves.between(x, y, self.quality)

    def _slopes(self, waves: DampedWaves) -> list[NDArray[Any]]:
        """Return the derivatives by each entry of theta."""
        own = self.hyperparameter_period, self.hyperparameter_quality
        return [s for s, p in zip(waves.slopes(), own, strict=True) if not p.fixed]

    def __call__(
        self, X: ArrayLike, Y: ArrayLike | None = None, eval_gradient: bool = False
    ) -> Any:
        """Return the kernel k(X, Y), and its gradient if asked.

        Parameters
        ----------
        X : array-like of shape (n_samples_X, 1)
        Y : array-like of shape (n_samples_Y, 1), default=None
            None means X.
        eval_gradient : bool, default=False
            Whether to return the gradient by `theta` too. Y must be None.

        Returns
        -------
        K : ndarray of shape (n_samples_X, n_samples_Y)
        K_gradient : ndarray of shape (n_samples_X, n_samples_X, n_dims)
            Only with `eval_gradient`.
        """
        if eval_gradient and Y is not None:
            raise ValueError("Gradient can only be evaluated when Y is None.")
        waves = self._waves(X, X if Y is None else Y)
        values = waves.values()
        if not eval_gradient:
            return values
        return values, np.dstack([np.empty((*values.shape, 0)), *self._slopes(waves)])

    def __repr__(self) -> str:
        return f"Oscillator(period={self.period:.3g}, quality={self.quality:.3g})"
