import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("EFGP_DATA", default))
    if not folder.is_dir():
        pytest.skip("set EFGP_DATA to the folder of real data; see docs/benchmarks.md")
    return folder
