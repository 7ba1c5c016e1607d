"""Estimate a stock of carbon from soil cores: fit, check, and report a total."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process.kernels import DotProduct, WhiteKernel

from efgp_sklearn import Columns, DiagnosticsDisplay, EFGPRegressor, Matern

# A simulated square kilometre in cells of 10 m, with carbon in kg a square metre.
rng, side, cell_area = np.random.default_rng(0), 100, 100.0
east, north = np.meshgrid(*[10.0 * np.arange(side)] * 2)
wetness = np.sin(east / 60) * np.cos(north / 90)
cells = np.column_stack([east.ravel(), north.ravel(), wetness.ravel()])
patches = EFGPRegressor(Matern(80.0)).sample_y(cells[:, :2])[:, 0]
carbon = 9 + 1.5 * cells[:, 2] + patches
cored = rng.random(len(cells)) < np.where(cells[:, 0] < 600, 0.25, 0.03)
cores = carbon[cored] + rng.normal(0, 0.4, cored.sum())

kernel = (
    1.0 * Columns(Matern(200.0), [0, 1])
    + Columns(DotProduct(10.0, "fixed"), [2])
    + WhiteKernel()
)
model = EFGPRegressor(kernel).fit(cells[cored], cores)
print(model.summary())

figure, (checks, results) = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
DiagnosticsDisplay.from_estimator(model, ax=checks)
checks[2].set(xlabel="metres east", ylabel="metres north")

maps = model.predict(cells, return_std=True, noise=False)
for axes, title, values in zip(results, ("Carbon", "Its std"), maps, strict=False):
    image = axes.pcolormesh(east, north, values.reshape(side, side))
    axes.set(title=title, xlabel="metres east")
    figure.colorbar(image, ax=axes, label="kg / m²")

strips = cells[:, 0] // 200
means, stds = model.predict_average(cells, strips, return_std=True)
middles, truths = (
    100 + 200 * np.arange(5),
    np.bincount(strips.astype(int), carbon) / 2000,
)
results[2].errorbar(middles, means, 1.96 * stds, fmt="o", label="95% interval")
results[2].plot(middles, truths, "x", label="truth")
results[2].legend(loc="center left")

tonnes = len(cells) * cell_area / 1000
total, error = tonnes * np.array(model.predict_average(cells, return_std=True))
truth = tonnes * carbon.mean()
title = f"Total {total:,.0f} t, with a std of {error:.0f}; truly {truth:,.0f}"
results[2].set(title=title, xlabel="metres east", ylabel="mean of a strip, kg / m²")
figure.savefig("analysis.png", dpi=70)
