"""Imports flow one way, as the map in docs/contributing.md says."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import efgp_sklearn

CORE = Path(efgp_sklearn.__file__).parent / "_core"
STAGES = [
    "fourier",
    "data",
    "kernel",
    "plan",
    "solver",
    "mean",
    "local",
    "likelihood",
    "posterior",
]


def imports_of(path):
    package = ".".join(("efgp_sklearn", *path.relative_to(CORE.parent).parts[:-1]))
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield resolve_name("." * node.level + (node.module or ""), package)


def test_each_stage_imports_only_earlier_ones():
    for index, stage in enumerate(STAGES):
        later = tuple(f"efgp_sklearn._core.{name}" for name in STAGES[index + 1 :])
        found = [
            name for path in (CORE / stage).glob("*.py") for name in imports_of(path)
        ]
        assert found
        assert [name for name in found if name.startswith(later)] == []


def test_the_core_is_free_of_scikit_learn_and_one_module_uses_finufft():
    found = {
        (path.name, name) for path in CORE.rglob("*.py") for name in imports_of(path)
    }
    assert [pair for pair in found if pair[1].startswith(("sklearn", "dask"))] == []
    assert [module for module, name in found if name == "finufft"] == ["nufft.py"]
