"""Stream five million very noisy rows through a model whose size stays the same."""

import pickle

import matplotlib.pyplot as plt
import numpy as np

from efgp_sklearn import RBF, EFGPRegressor


def signal(t):
    return np.sin(12 * t) * np.exp(-2 * t)


rng, times = np.random.default_rng(0), np.linspace(0, 1, 400)
model = EFGPRegressor(RBF(0.1), sigma=10.0, optimizer=None, domain=[[0, 1]], tol=1e-4)
figure, panels = plt.subplots(1, 3, figsize=(10, 3), sharey=True, layout="constrained")
seen = 0
for axes, total in zip(panels, (5_000, 100_000, 5_000_000), strict=True):
    while seen < total:
        t = rng.random(min(500_000, total - seen))
        model.partial_fit(t[:, None], signal(t) + rng.normal(0, 10, len(t)))
        seen += len(t)
    mean, std = model.predict(times[:, None], return_std=True)
    axes.fill_between(
        times, mean - 1.96 * std, mean + 1.96 * std, alpha=0.3, label="95% band"
    )
    axes.plot(times, mean, label="posterior mean")
    axes.plot(times, signal(times), "k--", lw=1, label="signal")
    axes.set(
        title=f"{seen:,} rows, {len(pickle.dumps(model)) // 1000} kB", xlabel="time"
    )
panels[-1].legend()
figure.savefig("stream.png", dpi=80)
