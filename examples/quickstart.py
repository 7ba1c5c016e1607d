"""Fill holes in a real elevation model, and save the picture as quickstart.png."""

import time

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook

from efgp_sklearn import EFGPRegressor, Matern

# Heights in metres of the Jacksboro fault, Tennessee; matplotlib ships them.
heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
pixels = np.indices(heights.shape).reshape(2, -1).T
hidden = (pixels % 50 // 10 == 2).all(axis=1)

start = time.perf_counter()
model = EFGPRegressor(
    Matern(12.0), sigma=0.05, normalize_y=True, optimizer=None, tol=1e-2
)
model.fit(pixels[~hidden], heights.ravel()[~hidden])
filled = model.predict(pixels)
error = np.abs(filled - heights.ravel())[hidden].mean()
print(f"Fitted {np.sum(~hidden):,} points in {time.perf_counter() - start:.1f} s.")
print(f"Mean absolute error in the holes: {error:.0f} m.")

figure, panels = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
pictures = {
    "Training data": np.where(hidden, np.nan, heights.ravel()),
    "Posterior mean": filled,
}
for axes, (title, values) in zip(panels, pictures.items(), strict=True):
    image = axes.imshow(
        values.reshape(heights.shape), vmin=heights.min(), vmax=heights.max()
    )
    axes.set(title=title, xticks=[], yticks=[])
figure.colorbar(image, ax=panels, label="height (m)", shrink=0.85)
figure.savefig("quickstart.png", dpi=80)
print("Saved quickstart.png.")
