"""How much memory there is: without sysconf, in containers and in batch jobs."""

import os
import sys
from types import SimpleNamespace

import pytest

from efgp_sklearn._numerics.support import resources
from efgp_sklearn._numerics.support.resources import Settings, cgroup_limit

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
