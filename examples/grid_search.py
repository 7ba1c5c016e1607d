"""Choose a length scale and a noise level by cross-validation, in a pipeline."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from efgp_sklearn import RBF, EFGPRegressor

rng = np.random.default_rng(0)
metres = rng.uniform([5e5, 6e6], [5.1e5, 6.01e6], (20_000, 2))
y = np.sin(metres[:, 0] / 400) * np.cos(metres[:, 1] / 700) + rng.normal(0, 0.3, 20_000)

scales, sigmas = [0.15, 0.25, 0.4, 0.6, 0.9], [0.3, 3.0, 10.0]
# Without optimizer=None, each fit would learn its own length scale from the given one.
search = GridSearchCV(
    make_pipeline(StandardScaler(), EFGPRegressor(RBF(), optimizer=None, tol=1e-2)),
    {"efgpregressor__kernel__length_scale": scales, "efgpregressor__sigma": sigmas},
    scoring="neg_root_mean_squared_error",
    cv=3,
    n_jobs=2,
).fit(metres, y)
print(search.best_params_)

figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
errors = -search.cv_results_["mean_test_score"].reshape(len(scales), len(sigmas))
axes.plot(scales, errors, "o-", label=[f"sigma = {sigma}" for sigma in sigmas])
axes.set(xlabel="length scale (standardised units)", ylabel="cross-validated RMSE")
axes.legend()
figure.savefig("grid_search.png", dpi=80)
