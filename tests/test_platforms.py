"""Other platforms: their memory limits, and a default integer of 32 bits."""

import ast
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import points

import efgp_sklearn
from efgp_sklearn._numerics.fourier.grid import Box
from efgp_sklearn._numerics.split.neighbours import CoarseToFine, PointTree
from efgp_sklearn._numerics.support import resources
from efgp_sklearn._numerics.support.resources import Settings, cgroup_limit
from efgp_sklearn._numerics.variance.tree import _interleave

GIB = 2**30
V1, V2 = "sys/fs/cgroup/memory", "sys/fs/cgroup"
V1_UNLIMITED = 9223372036854771712

TREES = {
    "no cgroups": ({}, None),
    "container, version 2": ({"proc/self/cgroup": "0::/", f"{V2}/memory.max": 5}, 5),
    "unlimited": (
        {f"{V2}/memory.max": "max", f"{V1}/memory.limit_in_bytes": V1_UNLIMITED},
        None,
    ),
    "job, version 2": (
        {
            "proc/self/cgroup": "0::/slurm/job_7/step_0/task_0",
            f"{V2}/slurm/memory.max": 900,
            f"{V2}/slurm/job_7/memory.max": 40,
            f"{V2}/slurm/job_7/step_0/memory.max": 60,
            f"{V2}/slurm/job_7/step_0/task_0/memory.max": "max",
            f"{V2}/slurm/job_8/memory.max": 1,
        },
        40,
    ),
    "job, version 1": (
        {
            "proc/self/cgroup": "5:cpu:/other\n4:memory:/slurm/job_7/step_0\n0::/",
            f"{V1}/memory.limit_in_bytes": V1_UNLIMITED,
            f"{V1}/other/memory.limit_in_bytes": 1,
            f"{V1}/slurm/job_7/memory.limit_in_bytes": 70,
            f"{V1}/slurm/job_7/step_0/memory.limit_in_bytes": 30,
        },
        30,
    ),
    "container that sees the host's path": (
        {"proc/self/cgroup": "4:memory:/docker/a", f"{V1}/memory.limit_in_bytes": 20},
        20,
    ),
    "part of the tree, mounted elsewhere": (
        {
            "proc/self/cgroup": "4:cpu,memory:/docker/a/job",
            "proc/self/mountinfo": "1 0 8:1 / / rw - ext4 /dev/sda rw\n"
            "9 1 0:3 /docker/a /groups rw shared:5 - cgroup cgroup rw,cpu,memory",
            "groups/memory.limit_in_bytes": 20,
            "groups/job/memory.limit_in_bytes": 10,
        },
        10,
    ),
}


@pytest.mark.parametrize("name", TREES)
def test_the_least_limit_on_the_way_to_the_root(tmp_path, name):
    files, expected = TREES[name]
    for path, content in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{content}\n")
    assert cgroup_limit(tmp_path) == expected


@pytest.fixture
def machine(monkeypatch):
    """Return a function that poses as a machine without sysconf."""

    def pose(total, limit=None):
        psutil = SimpleNamespace(virtual_memory=lambda: SimpleNamespace(total=total))
        monkeypatch.delattr(os, "sysconf", raising=False)
        monkeypatch.setitem(sys.modules, "psutil", psutil if total else None)
        monkeypatch.setattr(resources, "cgroup_limit", lambda: limit)
        resources.known_memory.cache_clear()

    yield pose
    resources.known_memory.cache_clear()


def test_the_real_memory_is_found_without_sysconf(machine):
    machine(100 * GIB)
    assert Settings().dense_memory == 50 * GIB
    assert Settings(max_memory=40 * GIB).grid_memory == 40 * GIB
    assert Settings(max_memory=400 * GIB).grid_memory == 90 * GIB


def test_a_guess_never_overrides_max_memory(machine):
    machine(None)
    assert Settings().dense_memory == 4 * GIB
    assert Settings(max_memory=40 * GIB).dense_memory == 40 * GIB


def test_a_jobs_limit_bounds_the_defaults(machine):
    machine(100 * GIB, limit=2 * GIB)
    assert Settings().dense_memory == Settings().grid_memory == GIB


def leaves_the_integer_open(call):
    name, given = (
        ast.unparse(call.func),
        [*call.args, *(k.value for k in call.keywords)],
    )
    if name == "np.arange" and not any(k.arg == "dtype" for k in call.keywords):
        return not any(type(getattr(n, "value", None)) is float for n in ast.walk(call))
    numpy = name.startswith("np.") or name.endswith(".astype")
    return numpy and "int" in map(ast.unparse, given)


def test_every_index_states_its_type():
    calls = [
        (path.name, node)
        for path in Path(efgp_sklearn.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call)
    ]
    assert leaves_the_integer_open(ast.parse("np.arange(n)").body[0].value)
    assert [(name, c.lineno) for name, c in calls if leaves_the_integer_open(c)] == []


class NumPyOnWindows:
    """Before version 2, Python's ints and sums of booleans become 32 bits there."""

    def __getattr__(self, name):
        function = getattr(np, name)
        if name not in ("arange", "array", "full", "zeros", "ones", "cumsum", "prod"):
            return function

        def narrowed(*given, **named):
            result, both = function(*given, **named), [*given, *named.values()]
            stated = any(
                value is np.int64
                or value is np.intp
                or getattr(value, "dtype", value) is np.dtype(np.int64)
                for value in both
            )
            narrow = result.dtype == np.int64 and not stated
            return result.astype(np.int32) if narrow else result

        return narrowed


@pytest.fixture
def windows(monkeypatch):
    for name, module in list(sys.modules.items()):
        ours = name.startswith("efgp_sklearn.") and ".compiled" not in name
        if ours and hasattr(module, "np"):
            monkeypatch.setattr(module, "np", NumPyOnWindows())


def test_the_trees_keys_with_a_default_integer_of_32_bits(windows):
    keys = _interleave(np.array([[2**30, 5], [2**20 + 1, 2**30]]), 31)
    assert keys.tolist() == [2**60 + 2**5 + 2**1, 2**61 + 2**40 + 1]


def test_many_rows_with_a_default_integer_of_32_bits(windows):
    X = points("uniform", 140_000, 2)
    order = CoarseToFine(PointTree(X, Box.around(X), np.ones(2)), np.ones(len(X)))
    (last,) = np.flatnonzero(order.ranks == len(X) - 1)
    distances = np.linalg.norm(order.tree.X - order.tree.X[last], axis=1)
    found = order.earlier_neighbours(3, np.array([last]))[0]
    np.testing.assert_array_equal(found, np.argsort(distances)[1:4])


def test_a_tree_refuses_more_rows_than_its_indices_hold():
    X = np.broadcast_to(0.0, (2**31, 1))
    with pytest.raises(ValueError, match="32-bit"):
        PointTree(X, Box.around(X[:1]), np.ones(1))
