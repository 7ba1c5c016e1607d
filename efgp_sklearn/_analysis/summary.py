"""The tables of a fitted model's summary."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from .._models.base import Model
from .._models.laplace import LaplaceModel
from .._numerics.fourier.hartley import Array
from .tables import Report, Table
from .theta_errors import ThetaErrors

_DEVIATIONS = float(ndtri(0.975))


def _numbers(*values: float, error: float) -> list[str]:
    """Return values with the digits that tell them apart at a standard error."""
    with np.errstate(all="ignore"):
        digits = np.ceil(np.log10(np.abs(values[0]) / np.float64(error))) + 1
    shown = int(np.clip(np.nan_to_num(digits), 4, 12))
    return [f"{value:.{shown}g}" for value in values]


def hyperparameter_table(errors: ThetaErrors) -> Table:
    """Return the estimates with their intervals, in the kernel's own units."""
    rows = []
    for index, name in enumerate(errors.names):
        error = np.sqrt(errors.covariance[index, index])
        unit = np.rad2deg if name.endswith("angle") else np.exp
        if errors.at_bound[index] or errors.is_flat[index]:
            why = "at a bound" if errors.at_bound[index] else "not determined"
            rows.append([name, f"{unit(errors.theta[index]):.4g}", why])
            continue
        values = unit(errors.theta[index] + _DEVIATIONS * error * np.array([0, -1, 1]))
        value, low, high = _numbers(*values, error=values[2] - values[0])
        rows.append([name, value, f"{low} to {high}"])
    return Table(["Hyperparameter", "estimate", "95% interval"], rows)


def effect_table(names: list[str], effects: Array, errors: Array, title: str) -> Table:
    """Return the effects (c,) that have an error (c,), by their columns' names."""
    rows = []
    for column in np.flatnonzero(errors):
        effect, error = effects[column], errors[column]
        ends = effect - _DEVIATIONS * error, effect + _DEVIATIONS * error
        value, low, high = _numbers(effect, *ends, error=error)
        rows.append([names[column], value, f"{error:.3g}", f"{low} to {high}"])
    return Table([title, "estimate", "std. error", "95% interval"], rows)


def _left_out_rows(residuals: Array, stds: Array) -> list[list[str]]:
    """Return the scores of the errors (n, k) when each row is left out."""
    errors = np.sqrt(np.mean(residuals**2, axis=0))
    covered = np.mean(np.abs(residuals) <= _DEVIATIONS * stds, axis=0)
    return [
        ["Leave-one-out RMSE", ", ".join(f"{each:.4g}" for each in errors)],
        ["Leave-one-out 95% coverage", ", ".join(f"{each:.1%}" for each in covered)],
    ]


def summary_of(
    model: Model,
    names: list[str] | None,
    likelihood: float,
    left_out: tuple[Array, Array] | str,
) -> Report:
    """Return the summary.

    ``names`` are the columns', or None if X has none. ``left_out`` has the rows'
    residuals and stds, or else says why there are none.
    """
    parts: list[Table | str] = [f"Kernel: {model.fitted_kernel}"]
    if model.n_hyperparameters:
        parts.append(hyperparameter_table(ThetaErrors.of(model)))
    if names is not None and (covariance := model.known_effects[1]).any():
        scales, errors = model.scaling.scale, np.sqrt(np.abs(np.diag(covariance)))
        for target, effects in enumerate(model.known_effects[0] * scales[:, None]):
            title = "Effect" if len(scales) == 1 else f"Effect on target {target}"
            parts.append(effect_table(names, effects, scales[target] * errors, title))
    rows = [
        ["Rows", f"{model.n_rows:,}"],
        ["Log marginal likelihood", f"{likelihood:.2f}"],
    ]
    if isinstance(left_out, str):
        return Report.of([*parts, Table(["Fit", ""], rows), left_out])
    return Report.of([*parts, Table(["Fit", ""], rows + _left_out_rows(*left_out))])


def laplace_errors(model: LaplaceModel) -> ThetaErrors:
    """Return those of the kernel's theta, and then of the likelihood's parameter."""
    given = model.specification
    return ThetaErrors.from_information(
        given.names, given.carrier, lambda: model.information
    )


def laplace_parts(
    model: LaplaceModel, names: list[str] | None, likelihood: str
) -> list[Table | str]:
    """Return the parts of a summary for one latent function; see `summary_of`."""
    given = model.specification
    parts: list[Table | str] = [f"Kernel: {given.kernel}", f"Likelihood: {likelihood}"]
    if given.names:
        parts.append(hyperparameter_table(laplace_errors(model)))
    if names is not None and (covariance := model.effects[1]).any():
        effects, errors = model.effects[0], np.abs(np.diag(covariance))
        parts.append(effect_table(names, effects, np.sqrt(errors), "Effect"))
    rows = [["Rows", f"{model.gaussian.n_rows:,}"]]
    if model.is_sampled:
        rows.append(["Rows behind the hyperparameters", f"{len(model.rows):,}"])
    if given.intercept_variance:
        rows.append(["Intercept", f"{model.intercept:.4g}"])
    rows.append(["Log marginal likelihood", f"{model.value:.2f}"])
    return [*parts, Table(["Fit", ""], rows)]
