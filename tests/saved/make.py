"""Save one model of each kind: ``python -m saved.make``, from the tests folder.

Run it once for each format version, at the oldest dependencies, whose files the newer
ones can read. It uses the public interface alone, so any release can run it.
"""

import pickle
from pathlib import Path

import dask.array as da
import joblib
import numpy as np
import pandas as pd
from sklearn.gaussian_process.kernels import DotProduct, ExpSineSquared, WhiteKernel

from efgp_sklearn import RBF, EFGPRegressor, Matern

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


if __name__ == "__main__":
    version = EFGPRegressor().__getstate__()["_format_version"]
    path = Path(__file__).with_name(f"format-{version}-kinds")
    saved = cases()
    joblib.dump(saved, path.with_suffix(".joblib"), compress=("xz", 9), protocol=4)
    small = {name: saved[name] for name in ("rough", "unsolved stream", "exact, frame")}
    path.with_suffix(".pkl").write_bytes(pickle.dumps(small, protocol=4))
