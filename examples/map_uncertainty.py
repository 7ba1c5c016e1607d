"""Map terrain from survey lines, with its uncertainty and two plausible landscapes."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook

from efgp_sklearn import EFGPRegressor, Matern

heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][
    100:260, 100:300
]
pixels = np.indices(heights.shape).reshape(2, -1).T
on_line = (pixels % 16 == 0).any(axis=1)
surveyed = on_line & (np.linalg.norm(pixels - [80, 120], axis=1) > 35)

model = EFGPRegressor(
    Matern(12.0), sigma=0.1, normalize_y=True, optimizer=None, tol=1e-2
)
model.fit(pixels[surveyed], heights.ravel()[surveyed])
mean, std = model.predict(pixels, return_std=True)
samples = model.sample_y(pixels, n_samples=2)

figure, panels = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
titles = "Posterior mean", "Standard deviation", "A sample", "Another sample"
for axes, title, values in zip(
    panels.flat, titles, (mean, std, *samples.T), strict=True
):
    style = {"cmap": "magma"} if values is std else {"vmin": 300, "vmax": 1000}
    image = axes.imshow(values.reshape(heights.shape), **style)
    axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label="metres")
figure.savefig("map_uncertainty.png", dpi=70)
