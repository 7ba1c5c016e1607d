"""Format 2: Laplace approximations to plain mappings and back. See `fields`."""

from __future__ import annotations

from dataclasses import asdict

from .._models.base import Model
from .._models.laplace import LaplaceModel
from .._models.laplace_mode import Posterior
from .._models.specification import Specification
from .._numerics.laplace.families import FAMILIES
from .fields import OPTIONS, ROWS, Fields, model_from, model_to


def _one_to(model: LaplaceModel) -> Fields:
    given, posterior = model.specification, model.posterior
    return {
        "kernel": given.kernel,
        "shown_kernel": model.kernel,
        "likelihood": given.family.name,
        "parameters": {k: float(value) for k, value in asdict(given.family).items()},
        "learns_parameter": given.learns_parameter,
        "centre": given.centre,
        "unit": given.unit,
        "intercept_variance": given.intercept_variance,
        "regression": model_to(posterior.gaussian),
        "constant": float(posterior.constant),
        "steps": posterior.steps,
        "error": float(posterior.error),
        "rows": ROWS.save(model.rows),
        "options": OPTIONS.save(model.options),
        "most_steps": int(model.most_steps),
        "exact": model.exact,
        "search": model.search,
        "is_sampled": model.is_sampled,
    }


def _one_from(fields: Fields) -> LaplaceModel:
    given = Specification(
        kernel=fields["kernel"],
        family=FAMILIES[fields["likelihood"]](**fields["parameters"]),
        learns_parameter=fields["learns_parameter"],
        centre=fields["centre"],
        unit=fields["unit"],
        intercept_variance=fields["intercept_variance"],
    )
    gaussian = model_from(fields["regression"])
    assert isinstance(gaussian, Model)
    return LaplaceModel(
        given,
        Posterior(gaussian, fields["constant"], fields["steps"], fields["error"]),
        ROWS.load(fields["rows"]),
        OPTIONS.load(fields["options"]),
        fields["most_steps"],
        fields["exact"],
        fields["search"],
        fields["is_sampled"],
        fields["shown_kernel"],
    )


def laplace_to(models: tuple[LaplaceModel, ...]) -> Fields:
    """Return the models of an estimator's latent functions as plain data."""
    return {"kind": "laplace", "functions": [*map(_one_to, models)]}


def laplace_from(fields: Fields) -> tuple[LaplaceModel, ...]:
    """Invert `laplace_to`."""
    return tuple(map(_one_from, fields["functions"]))
