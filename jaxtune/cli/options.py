"""Options that several commands share."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import click

from jaxtune.engine.placement import BATCHINGS, PRECISIONS
from jaxtune.errors import InputError
from jaxtune.stats.catalogue import RULES

_CONNECT_SECONDS = 10


def _together(*options: Callable) -> Callable:
    def decorate(command: Callable) -> Callable:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
problem_of_run = click.option(
    "--problem", "source", metavar="PROBLEM", help="The run's problem, if it is Python code."
)
precision = click.option("--precision", type=click.Choice(PRECISIONS), default="float64")
risk = click.option(
    "--risk", type=float, help="The accepted chance of failure.  [default: the problem's]"
)
seed = click.option("--seed", default=0)
rule = _together(
    risk,
    click.option("--nu", default=0.0, help="The assumed distance from a Gaussian copula."),
    click.option("--rule", type=click.Choice(list(RULES)), default="paper", help="When to stop."),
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
    click.option("--quiet", is_flag=True, help="Show no progress."),
)


@contextmanager
def running(scheduler: str | None, quiet: bool, **options: Any) -> Iterator[dict[str, Any]]:
    """The library's keywords for the execution options. What user code prints goes to stderr."""
    options["progress"] = not quiet
    with redirect_stdout(sys.stderr):
        if scheduler is None:
            yield options
        else:
            with _dask_client(scheduler) as client:
                yield options | {"executor": client}


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: pip install "dask[distributed]".') from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler: no Dask scheduler answers at {address} ({error}). Check the address."
        ) from None
