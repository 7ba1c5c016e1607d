"""Format 2: models to plain mappings and back. `docs/saved-models.md` lists the fields.

Every key in this file is part of the format. Private classes and their attributes are
not, and may change as long as these functions follow.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._interface.kernel_adapter import KernelAdapter
from .._interface.options import Options
from .._models.base import Model, Streamed
from .._models.exact import ExactModel
from .._models.fourier import FourierModel
from .._models.line import LineModel
from .._models.line_stream import LineStream
from .._models.streamed import StreamedFit
from .._numerics.data.cell_plan import CellPlan, plan_cells
from .._numerics.data.cells import CellMoments
from .._numerics.data.data_pass import DataPass
from .._numerics.data.dataset import Dataset
from .._numerics.data.frame import Frame
from .._numerics.data.geometry import DataGeometry
from .._numerics.data.rows import Rows
from .._numerics.data.sphere import Sphere
from .._numerics.data.stats import DataStats, Moments, Scaling
from .._numerics.data.stream import Stream
from .._numerics.data.summary import CellError, Summary
from .._numerics.fourier.grid import Box, Grid
from .._numerics.inference.posterior import FourierPosterior
from .._numerics.kernel.low_rank import BasisSize, PivotedFactor
from .._numerics.kernel.mixture import GaussianMixture
from .._numerics.kernel.prior import Partition
from .._numerics.plan.problem import Problem
from .._numerics.solver.mean import DirectMean, GroupedMean, Mean
from .._numerics.split.parts import Islands, KernelSplit
from .._numerics.split.result import SplitMean
from .._numerics.support.resources import Settings
from .._numerics.weight_space.series import SeriesMean
from .._numerics.weight_space.stream_grid import plan_resumed
from .cusps import Cusps

Fields = dict[str, Any]


def _plain(value: Any) -> Any:
    """Return NumPy's scalars as Python's, and memory maps as arrays."""
    if isinstance(value, np.generic):
        return value.item()
    return np.asarray(value) if isinstance(value, np.ndarray) else value


class _Record:
    """How one dataclass is saved.

    Parameters
    ----------
    keys : str
        The saved keys, each as ``key`` or ``key:attribute``. One that a migration
        leaves out takes the attribute's default.
    **nested : _Record
        The keys that hold records themselves.
    """

    def __init__(self, build: Callable[..., Any], keys: str, **nested: _Record) -> None:
        self._build, self._nested = build, nested
        pairs = (key.partition(":") for key in [*keys.split(), *nested])
        self._attributes = {key: attribute or key for key, _, attribute in pairs}

    def save(self, value: Any) -> Fields | None:
        if value is None:
            return None
        fields = {key: getattr(value, name) for key, name in self._attributes.items()}
        return {
            key: self._nested[key].save(field) if key in self._nested else _plain(field)
            for key, field in fields.items()
        }

    def load(self, fields: Fields | None) -> Any:
        if fields is None:
            return None
        fields = fields | {
            k: record.load(fields[k]) for k, record in self._nested.items()
        }
        return self._build(
            **{
                name: fields[key]
                for key, name in self._attributes.items()
                if key in fields
            }
        )


class _Rough(_Record):
    """Saves an array of which few digits matter in single precision, at any scale."""

    def __init__(self) -> None:
        super().__init__(
            lambda values, unit: values.astype(float) * unit, "values unit"
        )

    def save(self, value: Any) -> Fields:
        unit = float(np.abs(value).max()) or 1.0
        return {"values": (value / unit).astype(np.float32), "unit": unit}


_BOX = _Record(Box, "lower upper")
_GRID = _Record(Grid, "period modes", box=_BOX)
_MOMENTS = _Record(Moments, "weight mean scatter n_covariates products")
_SCALING = _Record(Scaling, "offset scale unit")
_STATS = _Record(DataStats, "count peak_weight", box=_BOX, moments=_MOMENTS)
ROWS = _Record(Rows, "X y sample_weight:counts extra_noise")
_CELL_PLAN = _Record(CellPlan, "shape degree uniform", box=_BOX)
_CELLS = _Record(CellMoments, "offset sums", plan=_CELL_PLAN)
_SUMMARY = _Record(
    Summary,
    "toeplitz_vector y_sums eps",
    grid=_GRID,
    moments=_MOMENTS,
    cells=_CELLS,
    cell_error=_Record(CellError, "", toeplitz_vector=_Rough(), y_sums=_Rough()),
)
_GAUSSIANS = _Record(GaussianMixture, "weights rates shifts shears")
_SPHERE = _Record(Sphere, "columns radius turn")
_BASIS = _Record(BasisSize, "terms envelope carriers eps negligible")
_FACTOR = _Record(PivotedFactor, "rows pivots")
_CUSPS = _Record(Cusps, "X heights radius")
_SETTINGS = _Record(Settings, "tol max_iter max_memory verbose solver")
OPTIONS = _Record(
    Options,
    "kernel noise optimizer restarts normalize copy method random_state",
    settings=_SETTINGS,
)


def _frame_to(frame: Frame | None) -> Fields | None:
    if frame is None:
        return None
    parts = [_SPHERE.save(p) if isinstance(p, Sphere) else p for p in frame.parts]
    return {
        "parts": parts,
        "covariates": frame.covariates,
        "n_columns": frame.n_columns,
    }


def _frame_from(fields: Fields | None) -> Frame | None:
    if fields is None:
        return None
    parts = (_SPHERE.load(p) if isinstance(p, dict) else p for p in fields["parts"])
    return Frame(tuple(parts), fields["covariates"], fields["n_columns"])


def _mean_to(mean: Mean) -> Fields:
    common = {
        "iterations": int(mean.iterations),
        "errors": {cause: float(error) for cause, error in mean.errors.items()},
        "error_on_rows": float(mean.error_on_rows),
        "checked_margin": mean.checked_margin,
        "effects": _plain(mean.effects),
    }
    if isinstance(mean, GroupedMean):
        parts = [_mean_to(part) for part in mean.parts]
        return common | {"parts": parts, "reach": mean.reach}
    if isinstance(mean, DirectMean):
        return common | {"places": _plain(mean.X), "duals": _plain(mean.duals)}
    if isinstance(mean, SplitMean):
        islands = mean.split.islands
        return common | {
            "places": _plain(mean.X),
            "duals": _plain(mean.duals),
            "metric": mean.split.metric,
            "width": float(mean.split.width),
            "level": float(mean.split.tolerance),
            "islands": islands
            and {
                "boxes": [_BOX.save(box) for box in islands.boxes],
                "gap": islands.gap,
            },
        }
    assert isinstance(mean, SeriesMean)
    return common | {
        "gaussians": _GAUSSIANS.save(mean.spectrum.mixture),
        "grid": _GRID.save(mean.grid),
        "on_grid": mean.partition.on_grid,
        "low_rank": mean.partition.low_rank,
        "basis": _BASIS.save(mean.partition.basis),
        "low_rank_factor": _FACTOR.save(mean.low_rank_factor),
        "weights": _plain(mean.weights),
        "cusps": _CUSPS.save(mean.cusps),
        "eps": float(mean.eps),
    }


def _mean_from(fields: Fields, kernel: KernelAdapter) -> Mean:
    names = "iterations", "errors", "error_on_rows", "checked_margin"
    common = {name: fields[name] for name in names}
    common["effects"] = fields.get("effects")
    if "parts" in fields:
        parts = tuple(_mean_from(part, kernel) for part in fields["parts"])
        return GroupedMean(**common, parts=parts, reach=fields["reach"])
    if "duals" in fields and "width" not in fields:
        return DirectMean.of(kernel, fields["places"], fields["duals"])
    if "duals" in fields:
        # Copies, since the compiled loops cannot take a read-only memory map.
        X, duals = np.array(fields["places"]), np.array(fields["duals"])
        islands = fields["islands"]
        split = KernelSplit(
            kernel.spectrum,
            Box.around(X),
            fields["metric"],
            fields["width"],
            fields["level"],
            islands
            and Islands(tuple(map(_BOX.load, islands["boxes"])), islands["gap"]),
        )
        return SplitMean(**common, split=split, X=X, duals=duals)
    return SeriesMean(
        **common,
        # The weights belong to the saved Gaussians, whatever this release would make.
        spectrum=replace(kernel.spectrum, mixture=_GAUSSIANS.load(fields["gaussians"])),
        grid=_GRID.load(fields["grid"]),
        partition=Partition(
            fields["on_grid"], fields["low_rank"], _BASIS.load(fields["basis"])
        ),
        low_rank_factor=_FACTOR.load(fields["low_rank_factor"]),
        weights=fields["weights"],
        eps=fields["eps"],
        cusps=_CUSPS.load(fields["cusps"]),
    )


def _common_to(
    model: Model, kind: str, noise: float, backends: dict[str, str]
) -> Fields:
    return {
        "kind": kind,
        "kernel": model.fitted_kernel,
        "shown_kernel": model.kernel,
        "noise": float(noise),
        "scaling": _SCALING.save(model.scaling),
        "settings": _SETTINGS.save(model.settings),
        "search_backend": backends.get("search"),
    }


def _search_backend(fields: Fields) -> dict[str, str]:
    return {"search": name} if (name := fields["search_backend"]) else {}


def _exact_to(model: ExactModel) -> Fields:
    own = {"rows": ROWS.save(model.rows), "duals": _plain(model.solver.duals)}
    return _common_to(model, "exact", model.noise, model.backends) | own


def _exact_from(fields: Fields) -> ExactModel:
    model = ExactModel(
        fields["kernel"],
        ROWS.load(fields["rows"]),
        _SCALING.load(fields["scaling"]),
        fields["noise"],
        _SETTINGS.load(fields["settings"]),
        fields["duals"],
    )
    model.kernel = fields["shown_kernel"]
    model.backends |= _search_backend(fields)
    return model


def _fourier_to(model: FourierModel) -> Fields:
    posterior, dataset = model.posterior, model.posterior.problem.dataset
    return _common_to(model, "fourier", posterior.problem.noise, posterior.backends) | {
        "rows": ROWS.save(None if dataset.rows is None else dataset.rows.as_given),
        "frame": _frame_to(model.adapter.frame),
        "summary": _SUMMARY.save(dataset.summary),
        "summary_only": dataset.summary_only,
        "stats": _STATS.save(dataset.stats),
        "box": _BOX.save(dataset.geometry.box),
        "clustering": dataset.geometry.clustering,
        "planned_rows": _plain(model.planned_rows),
        "mean": _mean_to(posterior.mean),
    }


def _fourier_from(fields: Fields) -> FourierModel:
    stats, box = _STATS.load(fields["stats"]), _BOX.load(fields["box"])
    rows, frame = ROWS.load(fields["rows"]), _frame_from(fields.get("frame"))
    moments = stats.moments
    dataset = Dataset(
        frame.rows(rows) if frame and rows else rows,
        stats,
        _SCALING.load(fields["scaling"]),
        DataGeometry(
            box,
            stats.count,
            moments.weight,
            fields["clustering"],
            moments.n_outputs,
            moments.n_covariates,
        ),
        _SUMMARY.load(fields["summary"]),
        fields["summary_only"],
    )
    kernel = KernelAdapter(fields["kernel"], len(box.lower), frame)
    problem = Problem(
        kernel, dataset, fields["noise"], _SETTINGS.load(fields["settings"])
    )
    mean = _mean_from(fields["mean"], kernel)
    posterior = FourierPosterior(problem, mean, None, _search_backend(fields))
    model = FourierModel(posterior, fields["planned_rows"])
    model.kernel = fields["shown_kernel"]
    return model


def _stream_to(state: StreamedFit) -> Fields:
    solved = state.solved
    stream, model = solved or (state.stream.flushed(), state.earlier)
    saved = model and _fourier_to(model)
    # A current model has the stream's own summary, which is then written once.
    summary = saved["summary"] if saved and solved else _SUMMARY.save(stream.summary)
    return {
        "kind": "stream",
        "options": OPTIONS.save(state.options),
        "expected_rows": _plain(state.expected),
        "grid": _GRID.save(stream.data_pass.grid),
        "eps": float(stream.data_pass.eps),
        "cell_plan": _CELL_PLAN.save(stream.data_pass.cell_plan),
        "stats": _STATS.save(stream.stats),
        "summary": summary,
        "frame": _frame_to(state.frame),
        "domain": _BOX.save(state.domain),
        "model": saved,
        "model_is_current": solved is not None,
    }


def _stream_from(fields: Fields) -> StreamedFit:
    options = OPTIONS.load(fields["options"])
    grid, eps, settings = _GRID.load(fields["grid"]), fields["eps"], options.settings
    summary = _SUMMARY.load(fields["summary"])
    cell_plan = _CELL_PLAN.load(fields["cell_plan"])
    if cell_plan is None and summary:
        data_pass = plan_resumed(summary, fields["expected_rows"], settings)
    else:
        cell_plan = cell_plan or plan_cells(grid, eps, 0, 1, settings.grid_memory)
        data_pass = DataPass(grid, eps, cell_plan, settings, keep_cells=True)
    stream = Stream(data_pass, _STATS.load(fields["stats"]), summary)
    model = fields["model"] and _fourier_from(fields["model"])
    solved = (stream, model) if fields["model_is_current"] else None
    framing = _frame_from(fields.get("frame")), _BOX.load(fields.get("domain"))
    return StreamedFit(
        stream, options, fields["expected_rows"], model, solved, *framing
    )


def _on_line(kernel: Any, n_columns: int) -> KernelAdapter:
    # Only a globe's frame depends on the rows.
    return KernelAdapter.of(kernel, n_columns, lambda _: np.zeros((0, 2)))


def _line_to(model: LineModel) -> Fields:
    common = _common_to(model, "line", model.problem.noise, model.backends)
    return common | {"rows": ROWS.save(model.rows)}


def _line_from(fields: Fields) -> LineModel:
    rows, scaling = ROWS.load(fields["rows"]), _SCALING.load(fields["scaling"])
    kernel = _on_line(fields["kernel"], rows.X.shape[1])
    source = kernel.frame.rows(rows) if kernel.frame else rows
    stats = DataStats.of_all(source)
    assert stats is not None
    dataset = Dataset.of(source, stats, scaling, stats.box)
    settings = _SETTINGS.load(fields["settings"])
    model = LineModel(Problem(kernel, dataset, fields["noise"], settings))
    model.kernel = fields["shown_kernel"]
    model.backends |= _search_backend(fields)
    return model


def _line_stream_to(state: LineStream) -> Fields:
    model = state.solved or state.earlier
    return {
        "kind": "line stream",
        "options": OPTIONS.save(state.options),
        "domain": _BOX.save(state.domain),
        "rows": ROWS.save(state.rows),
        "model": model
        and _common_to(model, "line", model.problem.noise, model.backends),
        "model_rows": model and len(model.rows),
    }


def _line_stream_from(fields: Fields) -> LineStream:
    options, domain = OPTIONS.load(fields["options"]), _BOX.load(fields["domain"])
    stream = LineStream(_on_line(options.kernel, len(domain.lower)), options, domain)
    rows, count = ROWS.load(fields["rows"]), fields["model_rows"] or 0
    if saved := fields["model"]:
        stream = stream.extended(rows.load(slice(count)))
        stream.solved = stream.model_for(_on_line(saved["kernel"], len(domain.lower)))
        stream.solved.kernel = saved["shown_kernel"]
        stream.solved.backends |= _search_backend(saved)
    return stream.extended(rows.load(slice(count, None))) if rows else stream


def model_to(model: Model | Streamed) -> Fields:
    """Return a fitted model as built-in values, arrays and the user's parameters."""
    if isinstance(model, StreamedFit):
        return _stream_to(model)
    if isinstance(model, LineStream):
        return _line_stream_to(model)
    if isinstance(model, LineModel):
        return _line_to(model)
    if isinstance(model, FourierModel):
        return _fourier_to(model)
    assert isinstance(model, ExactModel)
    return _exact_to(model)


def model_from(fields: Fields) -> Model | Streamed:
    """Invert `model_to`."""
    loaders: dict[str, Callable[[Fields], Model | Streamed]] = {
        "exact": _exact_from,
        "fourier": _fourier_from,
        "stream": _stream_from,
        "line": _line_from,
        "line stream": _line_stream_from,
    }
    return loaders[fields["kind"]](fields)
