"""Regenerate everything in figures/: `python -m experiments.reproduce`."""

import argparse
import importlib
import shutil
from contextlib import ExitStack
from pathlib import Path

from experiments import write_docs
from experiments.common import FIGURES, SCRATCH, Context, load_data, save_data, save_figure

EXPERIMENTS = (
    "single_run",
    "independent_runs",
    "copula_bootstrap",
    "scenario_comparison",
    "pareto_front",
    "single_precision",
    "coverage",
    "early_coverage",
    "optimise_coverage",
    "next_unit_coverage",
    "unseen_tests",
    "optimisers",
    "do_mpc_optuna",
    "designs",
    "exported_code",
)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS)
    parser.add_argument(
        "--quick", action="store_true", help="small sizes, written to scratch/quick"
    )
    parser.add_argument("--redraw", action="store_true", help="only draw, from the data files")
    parser.add_argument("--fresh", action="store_true", help="discard finished work, do not resume")
    parser.add_argument("--runs", type=int, help="independent runs, in place of the paper's 1250")
    parser.add_argument("--out", type=Path, help="the folder for figures and data")
    parser.add_argument(
        "--scratch", type=Path, default=SCRATCH, help="the folder for finished work"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask cluster with this checkout")
    options = parser.parse_args(arguments)
    scratch = options.scratch / ("quick" if options.quick else "full")
    out = options.out or (scratch / "figures" if options.quick else FIGURES)
    if options.fresh and scratch.exists():
        shutil.rmtree(scratch)

    with ExitStack() as stack:
        executor = None
        if options.scheduler:
            from distributed import Client

            executor = stack.enter_context(Client(options.scheduler)).get_executor(pure=False)
        context = Context(options.quick, scratch, executor, options.runs)
        for name in options.only:
            experiment, path = importlib.import_module(f"experiments.{name}"), out / f"{name}.json"
            if not options.redraw:
                save_data(path, experiment.compute(context))
            if hasattr(experiment, "draw"):
                save_figure(path, experiment.draw(load_data(path)))
            print(f"Wrote {out / name}.*")
    if out == FIGURES:
        write_docs.main()


if __name__ == "__main__":
    main()
