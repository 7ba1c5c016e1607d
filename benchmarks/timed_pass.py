"""Print the seconds for some chunks of the billion-row stream, under any release.

``python timed_pass.py LAYOUT ROWS CHUNKS`` uses the public interface alone.
"""

import sys
import time

import numpy as np

from efgp_sklearn import EFGPRegressor, Matern


def main(layout: str, count: int, chunks: int) -> float:
    rng = np.random.default_rng(0)
    X = rng.random((count, 2))
    if layout == "clustered":
        centres = rng.uniform(0.1, 0.9, (20, 2))[rng.integers(20, size=count)]
        X = rng.normal(centres, 0.03) % 1
    y = np.cos(2 * np.pi * X @ [3, 4] + 1.3) + rng.normal(0, 0.1, count)
    if layout == "float32":
        X, y = X.astype(np.float32), y.astype(np.float32)
    model = EFGPRegressor(
        Matern(0.1),
        sigma=0.1,
        optimizer=None,
        tol=1.5e-3,
        domain=[[0, 1], [0, 1]],
        expected_samples=100 * count,
    )
    # The first chunk plans the grid and loads the compiled loops.
    model.partial_fit(X, y)
    start = time.perf_counter()
    for _ in range(chunks):
        model.partial_fit(X, y)
    return time.perf_counter() - start


if __name__ == "__main__":
    print(main(sys.argv[1], *map(int, sys.argv[2:])))
