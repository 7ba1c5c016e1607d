"""What the estimators share: checked points, progress, listing and saving."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from ._interface.inputs import as_points, is_dask, is_points
from ._interface.options import Options
from ._numerics.fourier.hartley import Array
from ._numerics.support import progress
from ._saving import versions


class GPEstimator(BaseEstimator):
    """An estimator with a kernel, which keeps all that it has fitted in ``_fitted``."""

    kernel: Kernel | None
    verbose: int
    n_features_in_: int

    # Attributes that take work, or do not always exist.
    _ON_DEMAND: tuple[str, ...] = ()

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _bars_if_long(self) -> AbstractContextManager[None]:
        return progress.showing(self.verbose, progress.BRIEF_SECONDS)

    def _points(self, X: Any, reset: bool) -> Any:
        """Check X against the features seen in `fit`; Dask collections stay lazy."""
        if is_dask(X):
            from ._dask.source import stand_in

            validate_data(self, stand_in(X), reset=reset, skip_check_array=True)
            return X
        if not getattr(self.kernel, "requires_vector_input", True):
            objects = check_array(X, dtype=None, ensure_2d=False, input_name="X")
            if not is_points(objects):
                return objects
        points = as_points(X)
        named = X if hasattr(X, "columns") else points
        validate_data(self, named, reset=reset, skip_check_array=True)
        return points

    def _for_columns(self, options: Options) -> Options:
        names = getattr(self, "feature_names_in_", None)
        return options.for_columns(None if names is None else list(names))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __getstate__(self) -> dict[str, Any]:
        return versions.saved(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(versions.restored(state))

    def _column_names(self) -> list[str]:
        default = [f"x{column}" for column in range(self.n_features_in_)]
        return list(getattr(self, "feature_names_in_", default))

    def _require_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet; call fit first."
            )

    def _on_points(
        self, function: Callable[[Array], Array], X: Any, shape: tuple[int, ...] = ()
    ) -> Any:
        """Return a function of checked points, of a shape for each; lazily on Dask."""
        if is_dask(X):
            from ._dask.source import map_rows

            return map_rows(function, X, shape)
        with self._bars_if_long():
            return function(X)

    def _unlisted(self) -> set[str]:
        return set(self._ON_DEMAND)

    def __dir__(self) -> list[str]:
        # scikit-learn reads whatever is listed, to display an estimator for one.
        names, hidden = object.__dir__(self), self._unlisted()
        return [name for name in names if name not in hidden and hasattr(self, name)]


def refuse_dask(X: Any, what: str) -> None:
    """Raise for a Dask collection, in a call that needs all points at once."""
    if is_dask(X):
        raise ValueError(
            f"{what} couples all points, so X must be in memory: X.compute()."
        )


def require_draws(n_samples: Any) -> int:
    """Return the number of draws that ``sample_y`` is asked for."""
    if not isinstance(n_samples, int | np.integer) or n_samples < 1:
        raise ValueError(f"n_samples must be a positive int; got {n_samples!r}.")
    return int(n_samples)
