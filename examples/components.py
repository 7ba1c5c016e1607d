"""Split 20,000 simulated readings into a trend, a season and a damped cycle."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process.kernels import ExpSineSquared, WhiteKernel

from efgp_sklearn import RBF, EFGPRegressor, Oscillator

rng = np.random.default_rng(0)
years = np.sort(rng.uniform(0, 12, 20_000))
X = years[:, None]
truth = {
    "trend": 2 * np.tanh((years - 6) / 4),
    "season": np.sin(2 * np.pi * years) + 0.5 * np.cos(4 * np.pi * years),
    "cycle": EFGPRegressor(0.2 * Oscillator(0.15, 4.0)).sample_y(X)[:, 0],
}
readings = sum(truth.values()) + rng.normal(0, 0.5, len(years))

kernel = (
    4.0 * RBF(5.0)
    + 1.0 * ExpSineSquared(1.5, periodicity=1.0)
    + 0.2 * Oscillator(0.15, 4.0)
    + WhiteKernel(0.25)
)
model = EFGPRegressor(kernel, optimizer=None).fit(X, readings)
components = model.predict_components(X)

figure, panels = plt.subplots(4, figsize=(10, 6), sharex=True, layout="constrained")
panels[0].plot(years[::4], readings[::4], ".", color="0.45", ms=1.5)
panels[0].set(ylabel="reading")
for index, (name, values) in enumerate(truth.items()):
    axes = panels[index + 1]
    axes.plot(years, values, color="0.7", lw=3, label="truth")
    axes.plot(years, components[:, index], lw=1, label="posterior mean")
    axes.set(ylabel=name)
panels[1].legend(loc="upper left")
panels[-1].set(xlabel="year")
figure.savefig("components.png", dpi=80)
