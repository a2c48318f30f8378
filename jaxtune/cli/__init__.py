"""The `jaxtune` command."""

import copy
import io
import logging
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import click

from jaxtune.base.isolation import cleaning_up
from jaxtune.cli.commands import certify, export, fit, init, optimise, plan, report, tune
from jaxtune.compilation import disk_cache as cache
from jaxtune.errors import InputError, JaxtuneWarning, SimulationError, printable

_BAD_INPUT, _INTERRUPTED = 2, 130


@click.group(
    commands=[tune, optimise, plan, certify, report, export, fit, init],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(package_name="jaxtune")
def jaxtune() -> None:
    """Probabilistically robust controller tuning. Try: jaxtune optimise column

    Exit status: 0 goal met; 2 bad input; 3 the rule did not stop, or the certificate falls short.
    """


_spelt_with_z = copy.copy(optimise)
_spelt_with_z.hidden = True
jaxtune.add_command(_spelt_with_z, "optimize")


def _show_warning(usual: Callable[..., None], message: Any, category: type, *place: Any) -> None:
    if issubclass(category, JaxtuneWarning):  # without the line of jaxtune's that gave it
        print(f"Warning: {message}", file=sys.stderr)
    elif not cache.mend_after(str(message)):
        usual(message, category, *place)


def main(arguments: list[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the terminal
    logger = logging.getLogger("jaxtune")
    level = logger.level
    logger.setLevel(logging.ERROR)  # the summary reports what would be logged
    try:
        with warnings.catch_warnings(), cleaning_up():
            warnings.simplefilter("default", JaxtuneWarning)
            warnings.filterwarnings("always", "Error .* persistent compilation cache")
            warnings.showwarning = partial(_show_warning, warnings.showwarning)
            return jaxtune.main(arguments, "jaxtune", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return _BAD_INPUT
    except (InputError, SimulationError, ChildProcessError) as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        return _BAD_INPUT
    except (click.Abort, KeyboardInterrupt):
        print(
            "Interrupted. If --out was given, the same command resumes.",
            file=sys.stderr,
            flush=True,
        )
        return _INTERRUPTED
    finally:
        logger.setLevel(level)
