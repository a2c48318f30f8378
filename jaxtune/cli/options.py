"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path

import click

from jaxtune.base.choices import BATCHINGS, PRECISIONS, RULE_NAMES


def _together(*options: Callable) -> Callable:
    def decorate(command: Callable) -> Callable:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
problem_of_run = click.option(
    "--problem", "source", metavar="PROBLEM", help="The run's problem, if it has code or an FMU."
)
precision = click.option("--precision", type=click.Choice(PRECISIONS), default="float64")
risk = click.option(
    "--risk", type=float, help="The accepted chance of failure.  [default: the problem's]"
)
quiet = click.option("--quiet", is_flag=True, help="Show no progress.")
seed = click.option("--seed", default=0)
rule = _together(
    risk,
    click.option("--nu", default=0.0, help="The assumed distance from a Gaussian copula."),
    click.option("--rule", type=click.Choice(RULE_NAMES), default="paper", help="When to stop."),
    seed,
)
certificate = _together(
    click.option("--plants", default=10_000, help="Fresh plants for the certificate."),
    click.option("--confidence", default=0.99, help="The certificate's confidence."),
)
execution = _together(
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
    click.option("--workers", type=int, help="Chunks to run at once.  [default: automatic]"),
    click.option("--chunk", type=int, help="Samples in a chunk.  [default: automatic]"),
    click.option("--batching", type=click.Choice(BATCHINGS), default="auto"),
    quiet,
)


folder = click.argument("folder", metavar="DIR", type=Path)
