"""Run the audit: each problem in a process of its own, so that a stall can be ended."""

import multiprocessing
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from functools import partial
from multiprocessing.connection import Connection

import numpy as np
from threadpoolctl import threadpool_limits

from ..measure import Run
from . import checks, latent, problems
from .problems import FIRST_LARGE, FIRST_SERIES
from .verdicts import Finding

PROBLEMS, LARGE_PROBLEMS, SERIES_PROBLEMS, QUICK_PROBLEMS = 600, 200, 100, 8
LATENT_PROBLEMS = 200
# Seconds on one core for each quantity, with the exact GP's own fit or search. A large
# problem gets several times as long, and so does one with a latent function.
PATIENCE, LEARNING_PATIENCE, LARGE_FACTOR = 12, 120, 5


def _work(seed: int, pipe: Connection) -> None:
    with threadpool_limits(1):
        checker = latent if seed >= latent.FIRST_LATENT else checks
        problem = (latent if checker is latent else problems).random_problem(seed)
        label = f"{problem.description}; {len(problem.y)} rows; {problem.kernel}"
        pending = list(checker.quantities(problem))
        pipe.send((label, pending))
        try:
            for finding in checker.audit(problem):
                pipe.send(finding)
                pending.pop(0)
        except Exception as error:
            # A clear refusal keeps the promise; any other exception is a fault.
            refused = isinstance(error, ValueError) and "max_memory" in str(error)
            pipe.send(
                Finding(pending[0], "refused" if refused else "crash", said=repr(error))
            )


def _supervise(factor: float, seed: int) -> list[dict]:
    context = multiprocessing.get_context(
        "forkserver" if os.name == "posix" else "spawn"
    )
    context.set_forkserver_preload([__name__, f"{__package__}.loaded"])
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(seed, theirs))
    process.start()
    theirs.close()
    label, pending = ours.recv()
    findings = []
    for quantity in pending:
        slow = FIRST_LARGE <= seed < FIRST_SERIES or seed >= latent.FIRST_LATENT
        patience = PATIENCE * (LARGE_FACTOR if slow else 1)
        patience = LEARNING_PATIENCE if quantity == "learning" else patience
        try:
            finding = (
                ours.recv()
                if ours.poll(factor * patience)
                else Finding(quantity, "time-out")
            )
        except EOFError:
            finding = Finding(quantity, "crash", said="the process died")
        findings.append(finding)
        if finding.verdict in ("time-out", "refused", "crash"):
            break
    process.kill()
    process.join()
    return [{"seed": seed} | asdict(f) | {"problem": label} for f in findings]


def findings_for(seeds: Iterable[int], patience: float = 1.0) -> Iterator[dict]:
    """Yield the findings for these problems, one problem to a core."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for rows in pool.map(partial(_supervise, patience), seeds):
            yield from rows


def _run(run: Run, first: int, count: int) -> None:
    verdicts: dict[str, Counter[str]] = defaultdict(Counter)
    routes: dict[str, Counter[str]] = defaultdict(Counter)
    slowest: dict[str, float] = defaultdict(float)
    seeds = range(first, first + (QUICK_PROBLEMS if run.quick else count))
    for row in findings_for(seeds, run.patience):
        verdicts[quantity := row["quantity"]][row["verdict"]] += 1
        routes[quantity][row["route"]] += 1
        slowest[quantity] = np.fmax(slowest[quantity], row["seconds"])
        if row["verdict"] != "right":
            run.record(**row)
    for quantity, counts in verdicts.items():
        run.record(
            quantity=quantity,
            **counts,
            slowest_seconds=slowest[quantity],
            routes=dict(routes[quantity]),
        )


def run(run: Run) -> None:
    _run(run, 0, PROBLEMS)


def run_large(run: Run) -> None:
    _run(run, run.first_seed or FIRST_LARGE, LARGE_PROBLEMS)


def run_series(run: Run) -> None:
    _run(run, FIRST_SERIES + (run.first_seed or 0), SERIES_PROBLEMS)


def run_latent(run: Run) -> None:
    _run(run, latent.FIRST_LATENT + (run.first_seed or 0), LATENT_PROBLEMS)
