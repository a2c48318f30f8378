"""Each command's arguments and help. Its work, and so JAX, is imported only when it runs."""

from importlib import import_module
from pathlib import Path
from typing import Any

import click

from jaxtune import examples
from jaxtune.base.choices import OBJECTIVES
from jaxtune.cli import options


def _run(module: str, name: str, given: dict[str, Any]) -> int | None:
    from jaxtune.engine.progress import compiling_notice

    with compiling_notice(shown=not given.get("quiet")):
        return getattr(import_module(f"jaxtune.cli.{module}"), name)(**given)


@click.command()
@click.argument("source", metavar="PROBLEM")
@click.option("--threshold", type=float, help="The cost to meet.  [default: the problem's]")
@options.rule
@click.option("--max-samples", default=100_000, help="Give up after this many.")
@options.certificate
@click.option("--top", type=int, metavar="M", help="Certify the best of the top M on trial plants.")
@click.option("--refine", is_flag=True, help="Improve the controller by gradient descent.")
@click.option(
    "--objective",
    type=click.Choice(OBJECTIVES),
    default="mean",
    help="The cost that --refine lowers.",
)
@click.option("--out", type=Path, metavar="DIR", help="Save the run here, or resume it.")
@options.as_json
@options.precision
@options.execution
def tune(**given: Any) -> int | None:
    """Tune a controller, then certify it on fresh plants.

    PROBLEM is an example's name, a .toml file, or module_or_file.py:name.
    """
    return _run("tuning", "tune", given)


@click.command()
@click.argument("source", metavar="PROBLEM")
@click.option(
    "--threshold", type=float, help="The cost to meet.  [default: the problem's, or none]"
)
@options.risk
@options.seed
@click.option("--budget", type=int, help="Simulations for the search.  [default: 20000]")
@click.option("--stop-early", is_flag=True, help="Stop at the first controller that is certified.")
@click.option(
    "--no-safeguards",
    is_flag=True,
    help="Let the margins, the noise gain and the slowest pole go where the cost leads.",
)
@options.certificate
@click.option("--out", type=Path, metavar="DIR", help="Save the run here, or resume it.")
@options.as_json
@options.precision
@options.execution
def optimise(**given: Any) -> int | None:
    """Find the best controller for the fleet, and certify it beside the baseline.

    PROBLEM is an example's name, a .toml file, or module_or_file.py:name.
    """
    return _run("tuning", "optimise", given)


@click.command()
@click.argument("source", metavar="[PROBLEM]", required=False)
@click.option("--alpha", type=float, help="The chance that a random controller passes.")
@click.option("--rho", type=float, help="The correlation of nominal and actual cost.")
@click.option(
    "--threshold", "thresholds", type=float, multiple=True, help="Price this one; repeatable."
)
@click.option("--pilot", default=512, help="Samples in the pilot.")
@options.rule
@options.as_json
@options.precision
@options.execution
def plan(**given: Any) -> int | None:
    """Show which thresholds are within reach, and the samples and time that each needs.

    Give PROBLEM for a pilot, or --alpha and --rho if you know them.
    """
    return _run("new_problems", "plan", given)


@click.command()
@click.argument("source", metavar="PROBLEM")
@click.argument("logs", metavar="[LOG]...", nargs=-1, type=Path)
@click.option(
    "--out", "-o", type=Path, default="units.csv", metavar="FILE", help="The table to write."
)
@options.as_json
@options.quiet
def fit(**given: Any) -> int | None:
    """Fit the problem's plant to each logged test, and write the table of units.

    With no LOG, it fits each [[fit.log]] of the problem. Beside the table comes an HTML page that
    draws each log with its model. If a log cannot be fitted, the others are still written.
    """
    return _run("fitting", "fit", given)


@click.command(epilog=f"EXAMPLE is one of: {', '.join(examples.__all__)}.")
@click.argument("example")
@click.argument("file", type=Path, required=False)
def init(**given: Any) -> int | None:
    """Write a commented problem to start from: EXAMPLE.toml, or EXAMPLE.py for Python code."""
    return _run("new_problems", "init", given)


@click.command()
@options.folder
@options.certificate
@click.option("--threshold", type=float, help="Test another cost.  [default: the run's]")
@click.option("--seed", type=int, help="Another seed gives other plants.  [default: the run's]")
@click.option("--stop-early", is_flag=True, help="Stop once a sequential test shows the goal.")
@options.problem_of_run
@options.as_json
@options.execution
def certify(**given: Any) -> int | None:
    """Test a saved run's controller on fresh plants.

    If the problem is Python code, this imports the file or module that the run was tuned from.
    With --problem, another file confirms the controller on other plants: an FMU, or held-out units.
    """
    return _run("saved", "certify", given)


@click.command()
@options.folder
@click.option("--out", "-o", type=Path, metavar="FILE", help="[default: DIR/report.html]")
@options.problem_of_run
def report(**given: Any) -> int | None:
    """Write one self-contained HTML page on a saved run."""
    return _run("saved", "report", given)


@click.command()
@options.folder
@click.argument("file", type=Path)
@options.problem_of_run
@options.precision
def export(**given: Any) -> int | None:
    """Write the whole controller to FILE: .c or .m code that runs it, or .mat, .npz or .json.

    With FILE.c come FILE.h and FILE_test.c. Only C code has a choice of --precision.
    """
    return _run("saved", "export", given)
