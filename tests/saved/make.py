"""Save one model of each kind: ``python -m saved.make``, from the tests folder.

Run it at the oldest dependencies, whose files the newer ones can read. It saves only
the kinds that the files of the installed format lack, and never rewrites a file. It
uses the public interface alone, so any release can run it.
"""

import pickle
from functools import partial
from pathlib import Path
from unittest import mock

import dask.array as da
import joblib
import numpy as np
import pandas as pd
from sklearn.gaussian_process.kernels import DotProduct, ExpSineSquared, WhiteKernel

from efgp_sklearn import (
    RBF,
    Columns,
    EFGPClassifier,
    EFGPGeneralizedRegressor,
    EFGPRegressor,
    LonLat,
    Matern,
    Oscillator,
    Rotated,
)
from efgp_sklearn._numerics.inference import selection

from .own_kernel import OwnGaussian

# Streams hold these last rows back, for the test to resume with.
HELD_BACK = 40
rng = np.random.default_rng(0)
line, square = rng.random((160, 1)), rng.random((400, 2))
SMOOTH = 2.0 * RBF(0.3) + DotProduct() + WhiteKernel(0.01)
SEASONAL = ExpSineSquared(1.5, 0.23) + 0.3 * RBF(0.1)


def observed(X, outputs=()):
    waves = np.sin(7 * X[:, :1] + 3 * X[:, -1:] + np.arange((*outputs, 1)[0]))
    return 3 + (waves + rng.normal(0, 0.2, waves.shape)).reshape(len(X), *outputs)


def case(kernel, X, how="fit", outputs=(), weights=None, **options):
    defaults = {"sigma": 0.2, "optimizer": None, "normalize_y": True, "method": "efgp"}
    model, y = EFGPRegressor(kernel, **defaults | options), observed(X, outputs)
    given, seen = X, slice(-HELD_BACK if "domain" in options else None)
    if how == "frame":
        given = pd.DataFrame(X, columns=["east", "north"])
    if how == "dask":
        model.fit(da.from_array(X[seen], 100), da.from_array(y[seen], 100))
    elif "stream" in how:
        model.partial_fit(X[:60], y[:60])
        if how != "unsolved stream":
            model.predict(X)
        model.partial_fit(X[seen][60:], y[seen][60:])
    else:
        model.fit(given[seen], y[seen], weights)
    saved = {"X": X, "y": y, "weights": weights, "model": model}
    if how not in ("unsolved stream", "stale stream"):
        saved["mean"] = model.predict(given)
    return saved


def cases():
    noise, counts = rng.uniform(0.01, 0.1, 160), rng.integers(0, 3, 160)
    learning = {"optimizer": "fmin_l_bfgs_b", "sigma": 0.0}
    start = 1.0 * RBF(0.3) + WhiteKernel(0.1)
    span = {"domain": [[0, 1]], "expected_samples": 1000}
    box = {"domain": [[0, 1], [0, 1]], "expected_samples": 1000}
    apart = np.vstack([square, square[::-1, ::-1] + 500, [[-400, 100]]])
    return {
        "rough": case(Matern(0.3, nu=0.5), square),
        "far groups": case(Matern(0.3, nu=0.5), apart),
        "islands": case(Matern(0.3, nu=0.5) + RBF(300.0), apart),
        "two outputs": case(Matern(0.4, nu=2.5), square, outputs=(2,)),
        "column": case(SMOOTH, line, outputs=(1,), normalize_y=False),
        "per-row noise": case(SMOOTH, line, alpha=noise, copy_X_train=False),
        "weights": case(Matern(0.3), line, weights=counts),
        "learned": case(start, line, **learning),
        "seasonal": case(SEASONAL, line),
        "own kernel": case(2.0 * OwnGaussian(0.2), line),
        "frame": case(SMOOTH, square, "frame"),
        "dask": case(RBF(0.3), square, "dask", **box),
        "summary": case(SMOOTH, line, copy_X_train=False, **span),
        "rows, then more": case(SMOOTH, line, **span),
        "stream": case(RBF(0.3), square, "stream", outputs=(2,), **box),
        "unsolved stream": case(SMOOTH, line, "unsolved stream", **span),
        "learning stream": case(start, line, "stale stream", **span, **learning),
        "exact, learned": case(start, line, method="exact", **learning),
        "exact, weights": case(
            SMOOTH, line, weights=counts, alpha=noise, method="exact"
        ),
        "exact, frame": case(SMOOTH, square[:60], "frame", (2,), method="exact"),
    }


def structured_cases():
    rng = np.random.default_rng(1)
    table, cube = np.c_[square, rng.normal(size=(400, 2))], rng.random((400, 3))
    degrees = [170, 10] + square * [25, 15]
    linear = 0.5 * Columns(DotProduct(), [2, 3])
    smooth, rough = (Columns(k, [0, 1]) for k in (RBF(0.3), Matern(0.3, nu=0.5)))
    product = Columns(Matern(0.5), [0, 1]) * Columns(Matern(0.4, nu=0.5), [2])
    turned = Rotated(RBF([0.5, 0.2]), 30.0)
    few = {"expected_samples": 1000}
    box = {"domain": [[0, 1], [0, 1]], **few}
    unbounded = {"domain": [[0, 1]] * 2 + [[-np.inf, np.inf]] * 2, **few}
    patch = {"domain": [[170, 195], [10, 25]], "max_memory": 3e7, **few}
    span = {"domain": [[0, 1]], **few}
    learning = {"optimizer": "fmin_l_bfgs_b", "sigma": 0.0}
    start = 1.0 * RBF(0.3) + WhiteKernel(0.1)
    stations = square[rng.integers(150, size=400)]
    return {
        "covariates": case(smooth + linear, table, outputs=(2,)),
        "covariates, split": case(rough + linear, table),
        "covariates, stream": case(smooth + linear, table, "stream", **unbounded),
        "covariates, exact": case(rough + linear, table[:60], method="exact"),
        "globe": case(LonLat(RBF(1500.0)), degrees),
        "globe, split": case(LonLat(Matern(800.0, nu=0.5)), degrees),
        "globe, stream": case(LonLat(RBF(1000.0)), degrees, "stream", **patch),
        "rotated": case(turned, square),
        "rotated, split": case(Rotated(Matern([0.5, 0.1], nu=0.5), 30.0), square),
        "rotated, stream": case(turned, square, "stream", **box),
        "oscillator": case(Oscillator(0.3, 2.0), line),
        "oscillator, stream": case(Oscillator(0.8, 2.0), line, "stream", **span),
        "product": case(Columns(RBF(0.4), [0]) * Columns(RBF(0.6), [1]), square),
        "product, split": case(product, cube),
        "repeats, split": case(Matern(0.3, nu=0.5), stations, outputs=(2,)),
        "far groups, smooth": case(RBF(0.3), np.vstack([square, square[::-1] + 500])),
        "rough stream": case(Matern(0.3), line, "stream", **span),
        "learned stream": case(start, line, "stream", **span, **learning),
        "learned summary": case(start, line, copy_X_train=False, **span, **learning),
    }


def line_cases():
    rng = np.random.default_rng(2)
    table, on_line = np.c_[line, rng.normal(size=(160, 2))], {"method": "line"}
    covariates = Columns(SEASONAL, [0]) + 0.5 * Columns(DotProduct(), [1, 2])
    endless = {"domain": [[0, np.inf]], **on_line}
    learning = {"optimizer": "fmin_l_bfgs_b", "sigma": 0.0}
    start = 1.0 * RBF(0.3) + WhiteKernel(0.1)
    uneven = {"alpha": rng.uniform(0.01, 0.1, 160), "weights": rng.integers(0, 3, 160)}
    return {
        "line": case(Oscillator(0.3, 2.0) + Matern(0.2), line, **uneven, **on_line),
        "line, covariates": case(covariates, table, outputs=(2,), **on_line),
        "line, learned": case(start, line, **learning, **on_line),
        "line stream": case(SEASONAL, line, "stream", **endless),
        "line stream, unsolved": case(SMOOTH, line, "unsolved stream", **endless),
        "line stream, learning": case(
            start, line, "stale stream", **endless, **learning
        ),
    }


def polynomial_cases():
    quadratic, learning = 0.5 * DotProduct() ** 2, {"optimizer": "fmin_l_bfgs_b"}
    box = {"domain": [[0, 1], [0, 1]], "expected_samples": 1000}
    free = Matern(0.3, "fixed", nu_bounds=(0.2, 20))
    return {
        "polynomial, split": case(Matern(0.3, nu=0.3) + quadratic, square),
        "polynomial, stream": case(RBF(0.3) + quadratic, square, "stream", **box),
        "line, learned nu": case(free, line, method="line", **learning),
    }


def latent_cases():
    """Each has a model, its X, its predictions there and its likelihood."""
    rng, smooth = np.random.default_rng(3), 2.0 * RBF(0.4)
    table = np.c_[square, rng.normal(size=len(square))][:120]
    X, rate = table[:, :2], np.exp(np.sin(4 * table[:, 0]) + table[:, 2] / 2)
    linear = Columns(smooth, [0, 1]) + Columns(DotProduct(0, "fixed"), [2])
    counts, labels = rng.poisson(rate), np.array([*"abc"])[np.digitize(rate, [1, 2])]
    fixed = {"optimizer": None}
    regressor = partial(EFGPGeneralizedRegressor, **fixed)
    cases = {
        "classes, exact": (EFGPClassifier(smooth), X, counts > 1),
        "classes, pairs": (
            EFGPClassifier(smooth, multi_class="one_vs_one", **fixed),
            X,
            labels,
        ),
        "poisson, split": (
            regressor(linear + WhiteKernel(0.1), method="split"),
            table,
            counts,
        ),
        "negative binomial, line": (
            regressor(smooth, "negative_binomial", method="line"),
            X[:, :1],
            counts,
        ),
        "gamma, weight space": (
            regressor(smooth, "gamma", shape=3.0, method="weight_space"),
            X,
            rng.gamma(3, rate),
        ),
        "student, exact": (
            regressor(smooth, "student_t", degrees_of_freedom=3.0),
            X,
            rate,
        ),
        "poisson, Dask": (regressor(smooth), da.from_array(X, 60), counts),
    }
    with mock.patch.object(selection, "LAPLACE_DASK_ROWS", 50):
        return {
            name: {
                "model": model.fit(X, y),
                "X": np.asarray(X),
                "predicted": model.predict(np.asarray(X)),
                "likelihood": float(model.log_marginal_likelihood_value_),
            }
            for name, (model, X, y) in cases.items()
        }


if __name__ == "__main__":
    version = EFGPRegressor().__getstate__()["_format_version"]
    folder = Path(__file__).parent
    if not (path := folder / f"format-{version}-latent.joblib").exists():
        joblib.dump(latent_cases(), path, compress=("xz", 9), protocol=4)
    files = list(folder.glob(f"format-{version}-*kinds.joblib"))
    known = {kind for file in files for kind in joblib.load(file)}
    kinds = cases() | structured_cases() | line_cases() | polynomial_cases()
    saved = {k: v for k, v in kinds.items() if k not in known}
    part = f"part-{len(files) + 1}-" if files else ""
    path = folder / f"format-{version}-{part}kinds"
    if saved:
        joblib.dump(saved, path.with_suffix(".joblib"), compress=("xz", 9), protocol=4)
        small = ("rough", "unsolved stream", "exact, frame", "globe, split", "line")
        some = {name: saved[name] for name in small if name in saved}
        path.with_suffix(".pkl").write_bytes(pickle.dumps(some, protocol=4))
