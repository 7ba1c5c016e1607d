"""Save one model of each kind in today's format. Run once for each format version."""

import pickle
from pathlib import Path

import numpy as np
from sklearn.gaussian_process.kernels import DotProduct, WhiteKernel

from efgp_sklearn import RBF, EFGPRegressor, Matern
from efgp_sklearn._estimator import FORMAT_VERSION

rng = np.random.default_rng(0)
X = rng.random((150, 1))
y = np.sin(7 * X[:, 0]) + rng.normal(0, 0.2, 150)


def model(kernel, method="efgp", **options):
    return EFGPRegressor(
        kernel, sigma=0.2, optimizer=None, normalize_y=True, method=method, **options
    )


smooth = 2.0 * RBF(0.2) + DotProduct() + WhiteKernel(0.01)
models = {
    "exact": model(smooth, "exact").fit(X, y),
    "rows": model(Matern(0.3, nu=0.5), tol=3e-3).fit(X, y),
    "summary": model(smooth, copy_X_train=False).fit(X, y),
    # The test resumes this one with the last 50 rows.
    "stream": model(smooth, domain=[[0, 1]]).partial_fit(X[:-50], y[:-50]),
}
models["stream"].predict(X)
path = Path(__file__).with_name(f"format-{FORMAT_VERSION}.pkl")
path.write_bytes(pickle.dumps((X, y, models), protocol=4))
