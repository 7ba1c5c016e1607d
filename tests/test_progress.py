"""`verbose=1` shows one bar for each stage; `verbose=2` a log."""

import sys

import dask.array as da
import pytest
import tqdm.auto
import tqdm.notebook
from helpers import efgp, points, wave
from sklearn.gaussian_process.kernels import WhiteKernel

from efgp_sklearn import RBF, Matern
from efgp_sklearn._numerics.support import progress

pytestmark = pytest.mark.usefixtures("off_the_line")

X = points("uniform", 1100, 1)
STAGES = ["data pass", "search", "solve"]


@pytest.fixture
def bars(monkeypatch):
    """Collect the bars, which tqdm.auto makes for terminals and notebooks alike."""
    made, display = [], tqdm.auto.tqdm

    def recorded(**options):
        made.append(display(**options))
        return made[-1]

    monkeypatch.setattr(tqdm.auto, "tqdm", recorded)
    return made


def learner(**options):
    return efgp(1.0 * RBF(0.3) + WhiteKernel(0.1), optimizer="fmin_l_bfgs_b", **options)


@pytest.mark.parametrize("convert", [lambda a: a, da.from_array], ids=["numpy", "dask"])
def test_a_fit_shows_each_stage_once(convert, bars, capsys):
    learner(verbose=1).fit(convert(X), convert(wave(X)))
    printed = capsys.readouterr()
    assert sorted(bar.desc for bar in bars) == STAGES
    assert all(bar.disable and bar.n > 0 and bar.total in (None, bar.n) for bar in bars)
    assert all(stage in printed.err for stage in STAGES)
    assert printed.out == ""


@pytest.mark.parametrize("verbose", [0, 2])
def test_silence_and_the_log(verbose, bars, capsys):
    learner(verbose=verbose).fit(X, wave(X)).predict(X)
    printed = capsys.readouterr()
    assert not bars and printed.err == ""
    assert all(stage in printed.out for stage in STAGES) if verbose else not printed.out


def test_a_prediction_counts_its_points_and_waits_before_it_shows(bars):
    Z = points("uniform", 6000, 2)
    model = efgp(Matern(0.05, nu=0.5), sigma=0.1, verbose=1).fit(Z, wave(Z))
    bars.clear()
    model.predict(Z[:500], return_std=True)
    (bar,) = (bar for bar in bars if bar.desc == "predict")
    assert model.solver_info_["backends"]["variance"] == "local"
    assert bar.n == bar.total == 1000 and bar.delay > 0


def test_a_stream_shows_its_solve_and_an_error_closes_the_bars(bars):
    model = learner(verbose=1, domain=[[0, 1]]).partial_fit(X, wave(X))
    with pytest.raises(ValueError, match="outside the domain"):
        model.partial_fit(X + 1, wave(X))
    assert model.n_iter_ > 0
    assert [bar.desc for bar in bars] == ["data pass", "data pass", "search", "solve"]
    assert all(bar.disable for bar in bars)


@pytest.mark.parametrize("verbose", [1, 2])
def test_a_fit_needs_no_terminal(verbose, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    monkeypatch.setattr(sys, "stdout", None)
    assert learner(verbose=verbose).fit(X, wave(X)).score(X, wave(X, 0)) > 0.99


def test_a_notebooks_bar_grows_with_its_work(monkeypatch):
    monkeypatch.setattr(tqdm.auto, "tqdm", tqdm.notebook.tqdm)
    with progress.showing(1):
        progress.bar("predict", 100).advance(100)
        display = progress.bar("predict", 300)._display
        display.refresh()
        widget = display.container.children[1]
        assert (widget.value, widget.max) == (100, 400)
