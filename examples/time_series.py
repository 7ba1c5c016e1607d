"""Learn a trend, a season and weather from 50,000 readings, and forecast with bands."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process.kernels import DotProduct, ExpSineSquared, WhiteKernel

from efgp_sklearn import EFGPRegressor, Matern

rng = np.random.default_rng(0)
years = rng.uniform(0, 10, 50_000)
years = years[(years < 5) | (years > 6.2), None]
weather = EFGPRegressor(0.2 * Matern(0.4, nu=2.5)).sample_y(years)[:, 0]
season = np.exp(np.sin(2 * np.pi * years[:, 0]))
readings = 0.4 * years[:, 0] + season + weather + rng.normal(0, 0.3, len(years))

kernel = (
    1.0 * DotProduct(sigma_0_bounds="fixed")
    + 1.0 * ExpSineSquared(periodicity=1.0, periodicity_bounds="fixed")
    + 1.0 * Matern(1.0, nu=2.5)
    + WhiteKernel()
)
model = EFGPRegressor(kernel).fit(years, readings)
print(model.kernel_)
ahead = np.linspace(0, 13, 1500)
mean, std = model.predict(ahead[:, None], return_std=True)

figure, axes = plt.subplots(figsize=(10, 3.5), layout="constrained")
axes.plot(
    years[::15], readings[::15], ".", color="0.45", ms=1.5, label="every 15th reading"
)
axes.fill_between(
    ahead, mean - 1.96 * std, mean + 1.96 * std, alpha=0.3, label="95% band"
)
axes.plot(ahead, mean, label="posterior mean")
axes.set(xlabel="year", ylabel="reading")
axes.legend(loc="upper left", markerscale=5)
figure.savefig("time_series.png", dpi=80)
