"""Run benchmark suites: ``python -m benchmarks [SUITE ...] [--quick] [--data DIR]``."""

import argparse
from pathlib import Path

from . import (
    billion,
    comparisons,
    data_pass,
    latent,
    models,
    paper,
    reports,
    series,
    surveys,
    workloads,
)
from .audit import runner as audit
from .measure import Run, load_compiled_loops

SUITES = {
    "surveys": surveys.run_surveys,
    "models": models.run,
    "series": series.run,
    "reports": reports.run,
    "latent": latent.run,
    "rough": surveys.run_rough,
    "workloads": workloads.run,
    "mauna-loa": workloads.run_mauna_loa,
    "table": paper.run_table,
    "panels": paper.run_panels,
    "peers": comparisons.run_peers,
    "large": comparisons.run_large,
    "auto": comparisons.run_auto,
    "limits": comparisons.run_limits,
    "billion": billion.run,
    "data-pass": data_pass.run_against_release,
    "dask": data_pass.run_dask,
    "audit": audit.run,
    "audit-large": audit.run_large,
    "audit-series": audit.run_series,
    "audit-latent": audit.run_latent,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=", ".join(SUITES))
    parser.add_argument("--quick", action="store_true", help="small sizes only")
    parser.add_argument("--data", type=Path, help="the folder of real data")
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"))
    parser.add_argument(
        "--rival", type=Path, help="a file whose posterior_mean the surveys time too"
    )
    parser.add_argument(
        "--patience", type=float, default=1.0, help="a factor on the audit's time-outs"
    )
    parser.add_argument(
        "--seed",
        type=int,
        help="the first of audit-large, from 1000, of audit-series or of audit-latent",
    )
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"unknown suites {sorted(unknown)}; choose from {list(SUITES)}")
    load_compiled_loops()
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.suites or SUITES:
        given = options.quick, options.data, options.out, options.rival
        SUITES[name](Run(name, *given, options.patience, options.seed))


if __name__ == "__main__":
    main()
