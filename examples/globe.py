"""Map a simulated temperature on the globe, with height and land as covariates."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process.kernels import DotProduct, WhiteKernel

from efgp_sklearn import RBF, Columns, EFGPRegressor, LonLat

rng = np.random.default_rng(0)
east, north = np.meshgrid(np.linspace(-180, 180, 181), np.linspace(-90, 90, 91))
places = np.column_stack([east.ravel(), north.ravel()])
relief = EFGPRegressor(LonLat(RBF(2000.0))).sample_y(places)[:, 0] - 0.3
X = np.column_stack([places, 2 * np.maximum(relief, 0), relief > 0])
climate = 25 * np.cos(np.deg2rad(north)) ** 2
climate += 6 * np.cos(np.deg2rad(north)) * np.sin(np.deg2rad(2 * east + 3 * north))
temperature = climate.ravel() - 6.5 * X[:, 2] + 3 * X[:, 3]
read = rng.random(len(X)) < 0.3 * np.cos(np.deg2rad(X[:, 1]))
readings = temperature[read] + rng.normal(0, 1, read.sum())

kernel = (
    100 * Columns(LonLat(RBF(5000.0)), [0, 1])
    + 10 * Columns(DotProduct(sigma_0_bounds="fixed"), [2, 3])
    + WhiteKernel()
)
model = EFGPRegressor(kernel).fit(X[read], readings)
print(model.kernel_)
of_place, of_covariates, _ = model.predict_components(X).T

figure, panels = plt.subplots(
    1, 3, figsize=(12, 3), layout="constrained", subplot_kw={"projection": "mollweide"}
)
maps = {
    f"Posterior mean from {read.sum():,} readings": model.predict(X),
    "The part due to place": of_place,
    "The part due to height and land": of_covariates,
}
for axes, (title, values) in zip(panels, maps.items(), strict=True):
    image = axes.pcolormesh(
        *np.deg2rad([east, north]), values.reshape(east.shape), cmap="inferno"
    )
    axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label="°C", location="bottom", shrink=0.6)
figure.savefig("globe.png", dpi=75)
