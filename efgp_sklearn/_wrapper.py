"""The base of the kernels that hand other coordinates to an inner kernel."""

from __future__ import annotations

from abc import abstractmethod
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.gaussian_process.kernels import Hyperparameter, Kernel


def as_matrix(X: ArrayLike) -> NDArray[Any]:
    return np.atleast_2d(np.asarray(X, dtype=float))


def column_names(X: Any) -> list[str] | None:
    """Return the names of a frame's columns, if they are all strings."""
    # An Arrow table's `columns` are its arrays.
    arrow = hasattr(type(X), "column_names")
    names = list(X.column_names if arrow else getattr(X, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def with_positions(kernel: Kernel, names: list[str] | None) -> Kernel:
    """Return a kernel whose column names are their positions among these, if any."""
    if names is None:
        return kernel
    kernel = copy(kernel)
    if isinstance(kernel, Wrapper):
        names = kernel._locate(names)
    for key, part in vars(kernel).items():
        if isinstance(part, Kernel):
            setattr(kernel, key, with_positions(part, names))
    return kernel


class Wrapper(Kernel):
    """A kernel of mapped points, with the inner kernel's hyperparameters."""

    kernel: Kernel

    @abstractmethod
    def _mapped(self, X: NDArray[Any]) -> NDArray[Any]:
        """Return the points that the inner kernel sees."""

    def _locate(self, names: list[str]) -> list[str] | None:
        """Replace column names by positions; return the inner kernel's names."""
        return None

    def _inner(self, X: ArrayLike) -> tuple[Kernel, NDArray[Any]]:
        """Return the inner kernel and its points, for an array or a frame."""
        located = with_positions(self, column_names(X))
        return located.kernel, located._mapped(as_matrix(X))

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
        kernel, points = self._inner(X)
        other = None if Y is None else self._inner(Y)[1]
        return kernel(points, other, eval_gradient=eval_gradient)

    def diag(self, X: ArrayLike) -> NDArray[Any]:
        """Return the diagonal (n_samples,) of k(X), for X (n_samples, n_features)."""
        kernel, points = self._inner(X)
        return kernel.diag(points)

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
