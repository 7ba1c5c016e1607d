"""The data pass against that of the first release, and on a Dask cluster."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from efgp_sklearn import EFGPRegressor, Matern

from .measure import Run, rms
from .problems import lattice, wave_rows

RELEASE = "0082115"
ROOT = Path(__file__).parent.parent
PARTITION_ROWS = 5 * 10**6


def _pass_seconds(package: Path | str, layout: str, count: int, chunks: int) -> float:
    script = Path(__file__).with_name("timed_pass.py")
    command = [sys.executable, script, layout, str(count), str(chunks)]
    environment = os.environ | {"PYTHONPATH": str(package)}
    return float(subprocess.check_output(command, env=environment))


def run_against_release(run: Run) -> None:
    """The billion-row stream's chunks, with the release taken from git.

    The two take turns, and each keeps its best round.
    """
    count, chunks, rounds = (10**5, 2, 1) if run.quick else (10**7, 4, 3)
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.zip")
        subprocess.run(["git", "archive", "-o", archive, RELEASE], cwd=ROOT, check=True)
        shutil.unpack_archive(archive, folder)
        for layout in ("uniform", "clustered", "float32"):
            seconds = [
                [_pass_seconds(p, layout, count, chunks) for p in (folder, ROOT)]
                for _ in range(rounds)
            ]
            old, new = np.min(seconds, axis=0).tolist()
            run.record(
                rows=layout,
                N=count * chunks,
                release_seconds=old,
                seconds=new,
                speedup=old / new,
            )


def _busy(_: int) -> None:
    """Work that shares nothing, to show how far the machine itself scales."""
    values = np.random.default_rng(0).random(2**14)
    for _ in range(3000):
        np.fft.rfft(values)


def _on_cluster(folder: str, workers: int) -> tuple[np.ndarray, float, float]:
    """Return the mean, the seconds of its fit, and those of some `_busy` tasks."""
    import dask.dataframe as dd
    import pandas as pd
    from distributed import Client, LocalCluster

    model = EFGPRegressor(Matern(0.1), sigma=0.5, optimizer=None, tol=3e-3)
    options = {
        "threads_per_worker": 1,
        "dashboard_address": None,
        "memory_limit": "8GB",
    }
    with (
        LocalCluster(n_workers=workers, **options) as cluster,
        Client(cluster) as client,
    ):
        frame = dd.read_parquet(folder)
        # Workers import and load the compiled loops at their first tasks.
        few = frame.partitions[:4]
        model.fit(few[["a", "b"]], few["y"])
        start = time.perf_counter()
        model.fit(frame[["a", "b"]], frame["y"])
        middle = time.perf_counter()
        client.gather(client.map(_busy, range(16), pure=False))
        end = time.perf_counter()
    targets = pd.DataFrame(lattice(100, 2), columns=["a", "b"])
    return model.predict(targets), middle - start, end - middle


def run_dask(run: Run) -> None:
    """A whole fit from Parquet, on one and on two workers of one thread."""
    import pandas as pd

    parts, rows = (4, 10**5) if run.quick else (40, PARTITION_ROWS)
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(parts):
            X, y = wave_rows(rows, (3.0, 4.0), 0.5, seed)
            frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y}, dtype="float32")
            frame.to_parquet(Path(folder, f"{seed:02}.parquet"), use_dictionary=False)
        one, two = (_on_cluster(folder, workers) for workers in (1, 2))
    run.record(
        N=parts * rows,
        one_worker=one[1],
        two_workers=two[1],
        speedup=one[1] / two[1],
        machine_speedup=one[2] / two[2],
        difference=rms(one[0] - two[0]),
    )
