"""Forecast two weeks of simulated hourly demand from its seasons and the heat."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process.kernels import DotProduct, ExpSineSquared, WhiteKernel

from efgp_sklearn import Columns, EFGPRegressor, Matern

hours = np.arange(24 * 7 * 20.0)
heat, drift = EFGPRegressor(Matern(60.0)).sample_y(hours[:, None], 2).T
rush = sum(np.exp(-0.5 * ((hours % 24 - peak) / 1.5) ** 2) for peak in (8, 18))
demand = 5 + np.where(hours % 168 < 120, 3, 1) * rush + 0.6 * heat + 0.25 * drift
demand += np.random.default_rng(0).normal(0, 0.2, len(hours))
X, past = np.column_stack([hours, heat]), hours < 24 * 7 * 18

day, week = (ExpSineSquared(0.5, p, periodicity_bounds="fixed") for p in (24, 168))
kernel = (
    Columns(1.0 * day + 0.3 * week, [0])
    + Columns(0.1 * Matern(24.0), [0])
    + 1.0 * Columns(DotProduct(0, "fixed"), [1])
    + WhiteKernel(0.1)
)
model = EFGPRegressor(kernel, normalize_y=True).fit(X[past], demand[past])
print(model.kernel_)

shown = hours >= 24 * 7 * 17
days, (mean, std) = hours[shown] / 24, model.predict(X[shown], return_std=True)
figure, (top, bottom) = plt.subplots(
    2, figsize=(10, 5), sharex=True, layout="constrained"
)
top.fill_between(
    days, mean - 1.96 * std, mean + 1.96 * std, alpha=0.3, label="95% band"
)
top.plot(days, mean, lw=1, label="posterior mean")
top.plot(days, demand[shown], ".", color="0.3", ms=2, label="demand")
top.axvline(7 * 18, color="k", lw=1, ls=":", label="the last row fitted")
top.set(ylabel="demand", ylim=(2.5, 11))
top.legend(loc="upper left", ncols=4, markerscale=4)
components = model.predict_components(X[shown]).T
for name, values in zip(["seasons", "drift", "heat"], components, strict=False):
    bottom.plot(days, values, lw=1, label=name)
bottom.set(xlabel="day", ylabel="component", ylim=(-2, 4))
bottom.legend(loc="upper left", ncols=3)
figure.savefig("seasonal_forecast.png", dpi=80)
