import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from efgp_sklearn._numerics.inference import selection

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25)
settings.load_profile("seeded")

# Under glibc the workers then keep freed memory, which spares a tenth of their time.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**30))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**30))


@pytest.fixture(scope="session", autouse=True)
def share_the_cores():
    """Keep parallel test workers from each taking every core."""
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
    with threadpool_limits(max(1, os.cpu_count() // workers)):
        yield


@pytest.fixture
def off_the_line(monkeypatch):
    """Leave one axis to the other solvers, which streams and many rows still need."""
    monkeypatch.setattr(selection, "line_obstacle", lambda *_: "the test rules it out")


def pytest_collection_finish():
    """Spare each full collection a walk through all the imported modules."""
    gc.freeze()


@pytest.fixture(scope="session")
def data_folder():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("EFGP_DATA", default))
    if not folder.is_dir():
        pytest.skip("set EFGP_DATA to the folder of real data; see docs/benchmarks.md")
    return folder
