"""Imports flow one way, as the map in docs/contributing.md says."""

import ast
import inspect
from importlib.util import resolve_name
from pathlib import Path

import pytest

import efgp_sklearn

ROOT = Path(efgp_sklearn.__file__).parent
STAGES = ["support", "fourier", "compiled", "data", "kernel", "plan", "solver"]
STAGES += ["weight_space", "split", "line", "variance", "inference", "laplace"]
FOLDERS = [f"_numerics.{stage}" for stage in STAGES]
FOLDERS += [
    "_wrapper",
    "kernels",
    "_interface",
    "_dask",
    "_models",
    "_saving",
    "_analysis",
    "_estimator",
    "_regressor",
    "_reporting",
    "_latent",
    "_classifier",
    "_generalized",
]


def files_in(folder):
    path = ROOT.joinpath(*folder.split("."))
    return sorted(path.rglob("*.py")) or [path.with_suffix(".py")]


def imports_of(path):
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", FOLDERS[:-1])
def test_each_folder_imports_only_earlier_ones(folder):
    later = tuple(
        f"efgp_sklearn.{name}" for name in FOLDERS[FOLDERS.index(folder) + 1 :]
    )
    found = [name for path in files_in(folder) for name in imports_of(path)]
    assert found
    assert [name for name in found if name.startswith(later)] == []


def test_the_core_is_free_of_scikit_learn_and_one_module_uses_finufft():
    found = {(p.name, name) for p in files_in("_numerics") for name in imports_of(p)}
    assert [pair for pair in found if pair[1].startswith(("sklearn", "dask"))] == []
    assert [module for module, name in found if name == "finufft"] == ["nufft.py"]


@pytest.mark.parametrize("module", ["system", "solve", "iterative"])
def test_a_solve_in_weight_space_cannot_start_a_data_pass(module):
    (path,) = files_in(f"_numerics.weight_space.{module}")
    assert not any(name.endswith(("Dataset", "Problem")) for name in imports_of(path))


def test_lazy_values_all_have_a_lock():
    found = [name for path in ROOT.rglob("*.py") for name in imports_of(path)]
    assert "functools.cached_property" not in found


@pytest.mark.parametrize("name", efgp_sklearn.__all__)
def test_public_classes_show_their_source(name):
    assert inspect.getsource(getattr(efgp_sklearn, name)).startswith(f"class {name}")
