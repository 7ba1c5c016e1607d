"""The gallery, and the Python in the README and the manual, run as they are."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a script in an empty folder. As in all tests, a ConvergenceWarning fails."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield lambda script: runpy.run_path(str(script), run_name="__main__")
    plt.close("all")


def code_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize(
    "script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name
)
def test_example_saves_its_picture(script, run, tmp_path):
    run(script)
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 5000


@pytest.mark.parametrize("page", list(filter(code_in, PAGES)), ids=lambda p: p.name)
def test_code_on_page_runs(page, run, tmp_path):
    (tmp_path / "page.py").write_text(code_in(page))
    run("page.py")


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
