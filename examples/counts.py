"""Map a species' density from counts in plots, and its presence from sightings."""

import matplotlib.pyplot as plt
import numpy as np

from efgp_sklearn import EFGPClassifier, EFGPGeneralizedRegressor, EFGPRegressor, Matern

# A simulated square kilometre. Plots have areas of 0.5 to 4 ares, and none is in the
# north-east corner.
rng, side = np.random.default_rng(0), 50
east, north = np.meshgrid(*[20.0 * np.arange(side)] * 2)
cells = np.column_stack([east.ravel(), north.ravel()])
density = np.exp(EFGPRegressor(1.5 * Matern(250.0, nu=2.5)).sample_y(cells)[:, 0] - 1)
visited = (rng.random(len(cells)) < 0.6) & (cells.min(axis=1) < 650)
plots, areas = cells[visited], rng.uniform(0.5, 4, visited.sum())
counts = rng.poisson(areas * density[visited])

kernel = 1.0 * Matern(100.0, nu=2.5)
counted = EFGPGeneralizedRegressor(kernel).fit(plots, counts / areas, areas)
sighted = EFGPClassifier(kernel).fit(plots, counts > 0)
print(counted.kernel_, sighted.kernel_, sep="\n")

mean, std = counted.predict(cells, return_std=True, noise=False)
most = density.max()
maps = {
    "True trees an are": (density, most),
    "From the counts": (mean, most),
    "Its std over itself": (std / mean, None),
    "Chance of any in a plot": (sighted.predict_proba(cells)[:, 1], 1),
}
figure, axes = plt.subplots(1, 4, figsize=(15, 3.4), sharey=True, layout="constrained")
for each, (title, (values, top)) in zip(axes, maps.items(), strict=True):
    image = each.pcolormesh(east, north, values.reshape(side, side), vmin=0, vmax=top)
    each.set(title=title, xlabel="metres east")
    figure.colorbar(image, ax=each)
axes[0].set_ylabel("metres north")
figure.savefig("counts.png", dpi=70)
