"""Take several Dask collections from one computation, or refuse.

Dask optimises each collection alone. Two selections of columns from one shuffled
frame then get a shuffle each, and nothing makes their rows come out in one order.
A key runs once in a computation, so steps are shared exactly where keys are.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import dask.array as da
import numpy as np
from dask.core import get_dependencies
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.utils import ensure_dict

Graph = Mapping[Any, Any]

# The functions in which Dask's frames choose the order of their rows. Sorting, setting
# an index, grouping and dropping duplicates move rows by a shuffle too.
_FRAME_MODULES = ("dask.dataframe", "distributed.shuffle")
_REORDERING = re.compile("shuffle|merge|^collect$|^sample$|^pd_split$")

PERSIST_ADVICE = (
    "Keep X, y and any weights in one Dask DataFrame or array. After its last such "
    "step, call frame = frame.persist() on the whole of it, or store it and read it "
    "back. Only then select the columns, convert them to arrays or compute them. "
    "Persisting X and y one by one does not help."
)


def blocks_of(collection: Any) -> Any:
    """Return a frame's partitions, or an array's blocks, as an array of `Delayed`."""
    if isinstance(collection, da.Array):
        return collection.to_delayed(optimize_graph=False)
    return _object_array(collection.to_delayed())


def shared_blocks(collections: Mapping[str, Any], local: list[str]) -> dict[str, Any]:
    """Return `blocks_of` each collection, in an order of rows that all share.

    ``local`` names the inputs that lie in memory beside them.
    """
    frames = {k: c for k, c in collections.items() if not isinstance(c, da.Array)}
    blocks = _related_frames(frames)
    blocks = {
        k: blocks[k] if k in blocks else blocks_of(c) for k, c in collections.items()
    }
    if len(blocks) + len(local) == 1:
        return blocks
    graph = _merged(blocks)
    if parts := _fused_twice(graph):
        graph |= parts
        blocks = _rebuilt(graph, {k: _keys(b) for k, b in blocks.items()}, blocks)
    steps = _reorderings(graph, blocks) | dict.fromkeys(local, frozenset[Any]())
    for first, second in combinations(steps, 2):
        if steps[first] != steps[second]:
            raise ValueError(
                f"The rows of {first} may not come in the same order as those of "
                f"{second}: they do not share one run of a step that moves rows, such "
                "as shuffle, merge, set_index, sort_values, groupby, drop_duplicates "
                f"or sample. {PERSIST_ADVICE}"
            )
    return blocks


def _related_frames(frames: Mapping[str, Any]) -> dict[str, Any]:
    """Return the partitions of frames that have a source in common, if any do."""
    sources = [_sources(frame.expr) for frame in frames.values()]
    if not any(a & b for a, b in combinations(sources, 2)):
        return {}
    # Unoptimised frames keep the keys of their common steps, but read every column.
    return _optimised_together(frames) or {
        name: _object_array(frame.to_delayed(optimize_graph=False))
        for name, frame in frames.items()
    }


def _optimised_together(frames: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return partitions that read only the columns in use, if they stay shared."""
    first, *others = frames.values()
    if any(other.npartitions != first.npartitions for other in others):
        return None
    # This step never runs. It shows the optimiser all the frames at once.
    joint = first.map_partitions(
        slice, *others, meta=(None, object), clear_divisions=True
    ).optimize(fuse=False)
    plans = joint.expr.dependencies()
    if len(plans) != len(frames) or len(set(map(_sources, plans))) > 1:
        return None
    graph = dict(joint.__dask_graph__())
    keys = {k: plan.__dask_keys__() for k, plan in zip(frames, plans, strict=True)}
    blocks = _rebuilt(graph, keys, {})
    return blocks if len(set(_reorderings(graph, blocks).values())) == 1 else None


def _sources(expression: Any) -> frozenset[str]:
    return frozenset(e._name for e in expression.walk() if not e.dependencies())


def _object_array(blocks: list[Any]) -> Any:
    return np.fromiter(blocks, dtype=object, count=len(blocks))


def _keys(blocks: Any) -> list[Any]:
    return [block.key for block in blocks.flat]


def _merged(blocks: Mapping[str, Any]) -> dict[Any, Any]:
    graph: dict[Any, Any] = {}
    for array in blocks.values():
        # All the blocks of a collection hold its whole graph.
        graph.update(ensure_dict(array.flat[0].__dask_graph__()))
    return graph


def _rebuilt(
    graph: Graph, keys: Mapping[str, list[Any]], like: Mapping[str, Any]
) -> dict[str, Any]:
    """Return blocks that all draw on one graph, in the shapes of ``like``."""
    layer = f"efgp-inputs-{id(graph)}"
    layers = HighLevelGraph.from_collections(layer, graph, dependencies=())
    return {
        name: _object_array([Delayed(k, layers, layer=layer) for k in own]).reshape(
            like[name].shape if name in like else -1
        )
        for name, own in keys.items()
    }


def _fused_steps(task: Any) -> tuple[Graph, Any] | None:
    """Return the steps within a fused task, and the key of the last."""
    if getattr(getattr(task, "func", None), "__name__", "") != "_execute_subgraph":
        return None
    return task.args[:2]


def _fused_twice(graph: Graph) -> dict[Any, Any]:
    """Return the steps of the fused tasks, if they would run any step twice.

    ``to_dask_array`` fuses a frame's last steps, with any random ones of the user's.
    """
    parts: dict[Any, Any] = {}
    waiting, twice = list(graph.items()), False
    while waiting:
        key, task = waiting.pop()
        if not (found := _fused_steps(task)):
            continue
        steps, last = found
        needs = {k for step in steps.values() for k in step.dependencies} - set(steps)
        # Steps can stand alone if they go by the keys of the graph around them.
        if needs == set(task.dependencies) and all(type(k) is tuple for k in steps):
            twice |= any(k in parts or (k in graph and k != last) for k in steps)
            parts |= {key: last, **steps}
            waiting += steps.items()
    return parts if twice else {}


def _functions(task: Any) -> Iterator[Any]:
    """Yield what a task calls, whether it is a `Task`, a tuple or a fused task."""
    if found := _fused_steps(task):
        parts = list(found[0].values())
    elif type(task).__module__.startswith("dask.") and hasattr(task, "args"):
        parts = [task.func, *task.args]
    elif isinstance(task, tuple) and task and callable(task[0]):
        parts = list(task)
    else:
        parts = []
        if callable(task):
            yield getattr(task, "func", task)
    for part in parts:
        yield from _functions(part)


def _reorders(task: Any) -> bool:
    return any(
        str(getattr(function, "__module__", "")).startswith(_FRAME_MODULES)
        and _REORDERING.search(getattr(function, "__name__", ""))
        for function in _functions(task)
    )


def _reorderings(graph: Graph, blocks: Mapping[str, Any]) -> dict[str, frozenset[Any]]:
    """Return, for each collection, the keys of the tasks that move its rows."""
    moving = frozenset(key for key, task in graph.items() if _reorders(task))
    return {
        name: moving and moving & _ancestors(graph, _keys(array))
        for name, array in blocks.items()
    }


def _ancestors(graph: Graph, keys: list[Any]) -> set[Any]:
    seen, waiting = set(keys), list(keys)
    while waiting:
        key = waiting.pop()
        new = get_dependencies(graph, key) - seen if key in graph else set()
        seen |= new
        waiting += new
    return seen
