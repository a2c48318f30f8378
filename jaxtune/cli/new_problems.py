"""The commands that come before tuning."""

from pathlib import Path
from typing import Any

import click

from jaxtune import examples
from jaxtune.base.output import write_atomically
from jaxtune.cli.execution import running
from jaxtune.cli.printing import show
from jaxtune.cli.sources import load_problem
from jaxtune.errors import InputError, nearest
from jaxtune.examples.starters import data_files, starter
from jaxtune.results.causes import WEAK_RHO
from jaxtune.results.settings import DEFAULT_RISK
from jaxtune.tuning import planning


def plan(
    source: str | None,
    alpha: float | None,
    rho: float | None,
    thresholds: tuple[float, ...],
    pilot: int,
    risk: float | None,
    nu: float,
    rule: str,
    seed: int,
    as_json: bool,
    **execution: Any,
) -> None:
    if source is None and alpha is not None and rho is not None:
        _plan_from_numbers(alpha, rho, DEFAULT_RISK if risk is None else risk, rule, nu, as_json)
        return
    if source is None or alpha is not None or rho is not None:
        raise InputError("Give either PROBLEM, or both --alpha and --rho.")
    with running(**execution) as how:
        found = planning.plan(
            load_problem(source),
            thresholds or None,
            risk,
            seed,
            nu=nu,
            rule=rule,
            pilot=pilot,
            **how,
        )
    show(as_json, vars(found), found.lines())


def _plan_from_numbers(
    alpha: float, rho: float, risk: float, rule: str, nu: float, as_json: bool
) -> None:
    samples = planning.expected_samples(alpha, rho, risk, rule, nu=nu)
    need = "is not expected to stop" if samples is None else f"needs about {samples:,} samples"
    lines = [
        ("Plan", f"At alpha {alpha:g}, rho {rho:g} and risk {risk:g}, the {rule} rule {need}.")
    ]
    if rho < WEAK_RHO:
        lines.append(("Warning", "Weak correlation: the nominal cost says little about the cost."))
    show(
        as_json, {"alpha": alpha, "rho": rho, "risk": risk, "rule": rule, "samples": samples}, lines
    )


def init(example: str, file: Path | None) -> None:
    if example not in examples.__all__:
        raise InputError(f"There is no example '{example}'. {nearest(example, examples.__all__)}")
    suffix, text = starter(getattr(examples, example))
    file = file or Path(example + suffix)
    if file.suffix != suffix:
        raise InputError(f"The example {example} is a {suffix} file. Give FILE that ending.")
    if file.exists():
        raise InputError(f"{file} exists already. Name another: jaxtune init {example} FILE")
    tables = {file.with_name(each.name): each.read_bytes() for each in data_files(text)}
    for path, content in tables.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(
                f"{path} exists already, and the example needs it. Use another folder."
            )
    for path, content in ({file: text.encode()} | tables).items():
        write_atomically(path, content)
    source = f"{file}:{example}" if suffix == ".py" else file
    written = " and ".join(map(str, [file, *tables]))
    click.echo(f"Wrote {written}. Edit it, then run: jaxtune optimise {source}")
