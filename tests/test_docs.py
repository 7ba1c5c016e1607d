"""The gallery, and the Python in the README and the manual, run as they are."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from efgp_sklearn._numerics.support.threads import thread_count

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run(script, folder):
    environment = os.environ | {
        "MPLBACKEND": "agg",
        "OMP_NUM_THREADS": str(thread_count()),
    }
    done = subprocess.run(
        [sys.executable, script],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "ConvergenceWarning" not in done.stderr


def code_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize(
    "script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name
)
def test_example_saves_its_picture(script, tmp_path):
    run(script, tmp_path)
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 5000


@pytest.mark.parametrize("page", list(filter(code_in, PAGES)), ids=lambda p: p.name)
def test_code_on_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text(code_in(page))
    run("page.py", tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
