"""Rewrite the measured figures in the README and docs/ from the data files in figures/.

Each stands between `<!-- generated NAME -->` and `<!-- end -->`.
"""

import re
from collections.abc import Callable, Iterable
from pathlib import Path

import click
import numpy as np

from experiments.common import FIGURES, ROOT, Data, load_data
from jaxtune.cli import jaxtune

_REGION = re.compile(r"(<!-- generated (\w+) -->\n).*?(<!-- end -->)", re.S)


def _data(name: str) -> Data:
    return load_data(FIGURES / f"{name}.json")


def _benchmarks() -> list[Data]:
    return [load_data(path) for path in sorted(FIGURES.glob("benchmark_*.json"))]


def _full_benchmark() -> Data:
    return next(data for data in _benchmarks() if "others" in data)


def _table(header: str, rows: Iterable[str]) -> str:
    lines = [header, " | ".join(["---"] * (header.count(" | ") + 1)), *rows]
    return "\n".join(f"| {line} |" for line in lines)


def _machine(data: Data) -> str:
    return "{device}, {cores} cores, Python {python}, jax {jax}".format(**data["machine"])


def _ratio(case: Data) -> float:
    return case["daqp_us"] / case["jaxtune_us"]


def _times(ratio: float) -> str:
    """One decimal, or more where that would round the ratio to nothing."""
    return f"{ratio:.1f}" if ratio >= 0.1 else f"{ratio:.2g}"


def _optional(value: float | None, form: str) -> str:
    return "n/a" if value is None else format(value, form)


def _spread(costs: Data) -> str:
    return "{min:.2f}, {mean:.2f}, {max:.2f}".format(**costs)


def speed_table(benchmarks: list[Data]) -> str:
    table = _table(
        "Case | jax | Constrained steps | jaxtune, µs | DAQP native, µs | Ratio | Cost error",
        (
            f"{name} | {data['machine']['jax']} | {case['constrained']:.0%} | "
            f"{case['jaxtune_us']:.2f} | {case['daqp_us']:.2f} | **{_ratio(case):.1f}** | "
            f"{case['error']:.0e}"
            for data in benchmarks
            for name, case in data["cases"].items()
        ),
    )
    return f"{table}\n\nMeasured on: {'; '.join(map(_machine, benchmarks))}."


def _peers() -> str:
    data = _full_benchmark()
    case = data["cases"]["airpath"]
    on = f"{case['simulations']} simulations"
    daqp = {"on": on, "peak_mb": case["daqp_peak_mb"]}
    rows: list[Data] = [
        case | {"solver": "jaxtune, whole loop", "on": on, "us": case["jaxtune_us"]},
        daqp | {"solver": "DAQP, native time", "us": case["daqp_us"]},
        daqp | {"solver": "DAQP, whole Python loop", "us": case["daqp_python_us"]},
        *data["others"],
    ]
    return _table(
        "Solver | On | µs a step | Error | Compile, s | Peak memory, MB",
        (
            f"{row['solver']} | {row['on']} | {row['us']:,.1f} | {_optional(row.get('error'), '.0e')} | "
            f"{_optional(row.get('compile_s'), '.1f')} | {_optional(row['peak_mb'], '.0f')}"
            for row in rows
        ),
    )


def _scaling() -> str:
    rows, full = [], _full_benchmark()
    for data in _benchmarks():
        jax, grad = f"jax {data['machine']['jax']}", data["gradient"]
        times = ", ".join(f"{us:.2f} µs on {count}" for count, us in data["cores"].items())
        gain = "{:.2f} times ({:.2f} to {:.2f})".format(*data["core_gain"])
        rows += [
            f"Cores, {jax} | {times}: {gain}",
            f"Value and gradient against value, {jax} | {grad['gradient_ms']:.1f} ms against "
            f"{grad['value_ms']:.2f} ms: {grad['gradient_ms'] / grad['value_ms']:.1f} times",
        ]
    horizons = sorted(full["horizon"].items(), key=lambda item: int(item[0]))
    (few, short), (many, long) = full["rule_seconds"].items()
    rows += [
        "Simulations in a call | "
        + ", ".join(f"{n}: {us:.2f} µs" for n, us in full["batch"].items()),
        "Horizon | "
        + ", ".join(
            f"{n}: {c['jaxtune_us']:.2f} µs ({_ratio(c):.1f} times DAQP)" for n, c in horizons
        ),
        "A cart whose bounds must be softened, by horizon | "
        + ", ".join(f"{n}: {us:.0f} µs" for n, us in full["softened"].items()),
        "A certificate of an oven, for each plant | {pid_us:.0f} µs under PID, and {mpc_us:.0f} µs under an MPC".format(
            **full["pid"]
        ),
        f"`stopping_time` that never stops | {short:.1f} s on {int(few):,} samples, {long:.1f} s on "
        f"{int(many):,}: {long / short:.1f} times",
    ]
    return _table("Measure | Result", rows)


def _waits() -> str:
    row = _full_benchmark()["waits"]["this"]
    commands = {
        "first": f"`jaxtune tune diesel`, at first, with a peak of {row['peak_mb']:,.0f} MB",
        "later": "The same again",
        "report": "`jaxtune report` on that run",
        "export": "`jaxtune export` on that run, to a `.mat` file",
        "optimise": f"`jaxtune optimise column`, at first, with a peak of {row['optimise_peak_mb']:,.0f} MB",
        "unchanged": "`jaxtune plan column.toml --pilot 32`, once it is compiled",
        "edited": "The same, after a specification's window and another's measure have changed",
        "help": "`jaxtune --help`",
    }
    return _table(
        "Command | Seconds", (f"{text} | {row[key]:.1f}" for key, text in commands.items())
    )


def _lockstep() -> str:
    def cell(cpu: float, lockstep: float) -> str:
        return f"{cpu:,.0f} | {lockstep:,.0f} (**{lockstep / cpu:.1f}**)"

    return _table(
        "Case | jax | Certificate: the CPU's path | Lock step (ratio) | `tune`: the CPU's path | Lock step (ratio)",
        (
            f"{name} | {data['machine']['jax']} | {cell(*case['certify_us'])} | {cell(*case['tune_us'])}"
            for data in _benchmarks()
            for name, case in data["lockstep"].items()
        ),
    )


def _counts() -> str:
    kinds = {True: "One", False: "One for each lane"}
    text = _table(
        "Controllers | Lanes | Round trips | Array operations | Numbers written for each lane, before fusion",
        (
            f"{kinds[row['one_controller']]} | {row['lanes']} | {row['round_trips']:,} | {row['operations']:,} | {row['numbers'] / row['lanes'] / 1e6:.1f} million"
            for row in _full_benchmark()["counts"]
        ),
    )
    for data in (each for each in _benchmarks() if each["a100"]):
        text += f"\n\nCompiled for an A100 by jax {data['machine']['jax']}, with both drivers in the code for one controller:\n\n"
        text += _table(
            "Controllers | Lanes | Fusions | Loops of unknown length | Scratch memory, GB",
            (
                f"{kinds[row['one_controller']]} | {row['lanes']:,} | {row['fusions']:,} | {row['open_loops']} | {row['scratch_gb']:.1f}"
                for row in data["a100"]
            ),
        )
    return text


def _c_steps() -> str:
    return _table(
        "Case | C, mean | DAQP, mean | Ratio | C, worst step | DAQP, worst step",
        (
            f"{name} | {row['us']:.2f} | {row['daqp_us']:.2f} | **{row['daqp_us'] / row['us']:.1f}** | {row['worst_us']:.1f} | {row['daqp_worst_us']:.1f}"
            for name, row in _full_benchmark()["exported"].items()
        ),
    )


def _exported() -> str:
    def line(row: Data) -> str:
        sizes = (
            f"{row[f'{each}_flash'] / 1024:.1f} | {(row[f'{each}_state'] + row[f'{each}_stack']) / 1024:.1f}"
            for each in ("float64", "float32")
        )
        return f"`{row['example']}` | {row['error']:.0e} | {' | '.join(sizes)} | {row['float32_percent']:.2g}%"

    rows = _data("exported_code")["rows"]
    failed = [
        f"`{row['example']}` in {each}"
        for row in rows
        for each in ("float64", "float32")
        if not row[f"{each}_passed"]
    ]
    verdict = (
        f"The test FAILED for {', '.join(failed)}."
        if failed
        else "Every one passed its test there, in both precisions."
    )
    header = "Example | Error | float64: flash, KiB | RAM, KiB | float32: flash, KiB | RAM, KiB | float32 moves an input by"
    return f"{_table(header, map(line, rows))}\n\n{verdict}"


def _designs() -> str:
    def line(row: Data) -> str:
        def change(key: str, form: str) -> str:
            return f"{row[f'baseline_{key}']:{form}} to {row[f'tuned_{key}']:{form}}"

        passed = change("passed", ".1%") if row["has_goal"] else "n/a"
        return f"`{row['example']}` | {row['source']} | {change('level', '.3g')} | {passed} | {change('disk_margin', '.2f')} | {change('noise_gain', '.3g')}"

    header = "Example | Source of the model | Cost | Plants that pass | Disk margin | Noise gain"
    return _table(header, map(line, _data("designs")["rows"]))


def _engine() -> str:
    row = next(each for each in _data("designs")["rows"] if each["example"] == "engine")
    columns = (
        row[key] for key in ("check_names", "check_limits", "baseline_checks", "tuned_checks")
    )
    return _table(
        "Specification | Limit | Baseline | Tuned",
        ("{} | {:g} | {:.3g} | {:.3g}".format(*each) for each in zip(*columns, strict=True)),
    )


def _commands() -> str:
    top, sections = click.Context(jaxtune, info_name="jaxtune", terminal_width=100), []
    for name, command in jaxtune.commands.items():
        if name == command.name:
            context = click.Context(command, top, name, **jaxtune.context_settings)
            sections.append(f"## `jaxtune {name}`\n\n```text\n{command.get_help(context)}\n```")
    return "\n\n".join(sections)


def _float32() -> str:
    return (
        "Over {runs} diesel runs ({simulations:,} simulations) on the same samples, the relative cost "
        "error had median {median_error:.0e}, 99th percentile {error_99:.0e} and maximum "
        "{max_error:.0e}; {failed} simulations failed. The winner changed in {other_winner} of the "
        "runs, and the stopping time in {other_stop}."
    ).format(**_data("single_precision"))


def _exact() -> str:
    scenario, front = _data("scenario_comparison"), _data("pareto_front")
    return _table(
        "Quantity | Paper | jaxtune",
        [
            f"Samples of the scenario approach | 29156 | {scenario['scenario_samples']}",
            f"Least rho whose median stopping time is bounded by that | 0.8011 | {scenario['least_rho']:.4f}",
            f"Best bound along the front, omega = 0.84, n = 7500 | a figure only | {front['at_omega']:.3f}",
            f"The same, optimised over omega | not given | {front['optimised']:.3f}",
        ],
    )


def _calibrated() -> str:
    one, many = _data("single_run"), _data("independent_runs")
    low, high = np.quantile(many["stopping_times"], [0.05, 0.95])
    return _table(
        "Quantity | Paper | jaxtune",
        [
            f"Threshold | 1000 | {one['threshold']:g}",
            f"One run: stopping time | 2658 | {one['samples']}",
            f"One run: alpha, rho | 0.0700, 0.9792 | {one['alpha']:.4f}, {one['rho']:.4f}",
            f"All runs: stopping times | typically 2000 to 3000 | 90% from {low:.0f} to {high:.0f}",
        ],
    )


def _analogous() -> str:
    one, many, pool = _data("single_run"), _data("independent_runs"), _data("copula_bootstrap")
    return _table(
        "Quantity | Paper | jaxtune",
        [
            f"One run: the winner's nominal cost | 626.06 | {one['nominal_cost']:.2f}",
            f"One run: one test plant | 645.55 | {one['test_cost']:.2f}",
            f"One run: fleet tests passed | 10000 of 10000 | {one['fleet']['passed']} of {one['fleet']['plants']}",
            f"One run: fleet minimum, mean, maximum | 400.12, 507.82, 719.01 | {_spread(one['fleet'])}",
            f"Independent runs: tests passed | 1250 of 1250 | {many['passed']} of {many['runs']}",
            f"Independent runs: minimum, mean, maximum | 489.36, 645.11, 819.42 | {_spread(many['test_cost'])}",
            f"Pooled samples | about 2,700,000 | {pool['pool']:,}",
            f"Success probability at n = {pool['n'][-1]}: bootstrap | very close to 1 | {pool['bootstrap'][-1]:.4f}",
            f"The same under the Gaussian copula | very close to 1 | {pool['gaussian'][-1]:.4f}",
        ],
    )


def _run_time() -> str:
    many = _data("independent_runs")
    return (
        f"The {many['runs']} runs took {many['wall_seconds'] / 60:.0f} minutes of wall-clock time and "
        f"{many['cpu_seconds'] / 60:.0f} minutes of CPU time ({_machine(many)})."
    )


def _medians() -> str:
    data = _data("coverage")
    return (
        f"Median stopping times over {data['median_runs']} Gaussian runs a row, at risk 0.05:\n\n"
        + _table(
            "alpha | rho | Paper's rule | Anytime rule | Ratio",
            (
                "{alpha} | {rho} | {paper:.0f} | {anytime:.0f} | ".format(**row)
                + f"{row['paper'] / row['anytime']:.1f}"
                for row in data["medians"]
            ),
        )
    )


def _coverage() -> str:
    return _table(
        "alpha, rho | Copula | Rule | Success (95% interval) | Median samples | Bounds failed | "
        "Check warns | Unsound | Caught",
        (
            "{alpha}, {rho} | {copula} | {rule} | {success:.3f} ({interval[0]:.3f} to {interval[1]:.3f}) | "
            "{median_samples:.0f} | {bounds_failed:.2%} | {warned:.1%} | {unsound} | {caught}".format(
                **cell
            )
            for cell in _data("coverage")["cells"]
        ),
    )


def _ranged(values: list[float], form: str = ".4g") -> str:
    return f"{np.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def _optimised() -> str:
    data = _data("optimised_examples")

    def line(row: Data) -> str:
        seeds, baseline = len(row["level"]), np.median(row["baseline"])
        old = f"{baseline:.4g}" if np.isfinite(baseline) else "unstable"
        kept = f"{sum(row['kept'])} of {seeds}" if row["safeguards"] else "off"
        return (
            f"`{row['example']}` | {old} | {_ranged(row['level'])} | "
            f"{sum(row['goal_met'])} of {seeds} | {kept} | "
            f"{max(row['unstable']):.2%} | {_ranged(row['early'], '.0f')}"
        )

    table = _table(
        "Example | Baseline's 95th percentile | Certified level | Goal met | Safeguards kept | Most plants unstable | Simulations with `stop_early`",
        map(line, data["rows"]),
    )
    return f"{table}\n\nMedians and ranges over seeds, from `python -m experiments.reproduce --only optimised_examples`."


def _unseen() -> str:
    rows = []
    for name, found in _data("unseen_tests")["examples"].items():
        old, new = found["baseline"], found["tuned"]
        rows.append(
            f"`{name}` | Plants that pass the example's own tests | {old['passed']:.1%} | {new['passed']:.1%}"
        )
        rows.append(
            f"{found['test'].capitalize()} | Unstable plants | {old['unstable']:.1%} | {new['unstable']:.1%}"
        )
        rows += [
            f" | {key} | {value:.3g} | {new['measures'][key]:.3g}"
            for key, value in old["measures"].items()
        ]
    return _table("Example, and its new test | Measure | Baseline | Tuned", rows)


def _margins() -> str:
    def cell(found: Data) -> str:
        return f"{found['without_us']:.0f} | {found['with_us']:.0f} (**{found['with_us'] / found['without_us']:.1f}**)"

    return _table(
        "Case | jax | 10,000 plants: without, µs | With, µs (ratio) | 1,024 plants: without, µs | With, µs (ratio)",
        (
            f"{name} | {data['machine']['jax']} | {' | '.join(map(cell, counts))}"
            for data in _benchmarks()
            for name, counts in data.get("margins", {}).items()
        ),
    )


def _optimisers() -> str:
    data, methods = (
        _data("optimisers"),
        ("optimise", "CMA-ES", "TPE", "paper's search", "first guess"),
    )

    def cell(costs: list[list[float]]) -> str:
        return " / ".join(dict.fromkeys(f"{cost:.4g}" for cost in np.median(costs, axis=0)))

    table = _table(
        f"Example | Seeds | Seconds | {' | '.join(methods)}",
        (
            f"`{name}` | {len(found['seconds'])} | {np.median(found['seconds']):.1f} | {' | '.join(cell(found[m]) for m in methods)}"
            for name, found in data["examples"].items()
        ),
    )
    return f"{table}\n\nThe 95th percentile on {data['plants']} common fresh plants, at equal simulations / equal time: medians over\nseeds, with a budget of {data['budget']:,} ({_machine(data)})."


def _early() -> str:
    data = _data("early_coverage")
    table = _table(
        "alpha, rho | Model | Certified | False (95% upper bound) | Median simulations",
        (
            "{setting} | {model} | {certified} | {false} ({false_at_most:.1%}) | {median_simulations:.0f}".format(
                **cell
            )
            for cell in data["cells"]
        ),
    )
    return f"{table}\n\nEach row has {data['cells'][0]['runs']} runs, with a budget of {data['budget']:,}."


def _whole_calls() -> str:
    return _table(
        "Case | Runs | Certified | Returned the baseline | False claims | Share (95% interval)",
        (
            "{case} | {runs} | {certified} | {baseline} | {false} | {share:.2%} ({interval[0]:.2%} to {interval[1]:.2%})".format(
                **cell, share=cell["false"] / cell["runs"]
            )
            for cell in _data("optimise_coverage")["cells"]
        ),
    )


def _fleets() -> str:
    return _table(
        "Case | jax | DAQP native, µs | `certify`, µs (ratio) | No reuse | `tune`, µs (ratio)",
        (
            f"{name} | {data['machine']['jax']} | {case['daqp_us']:.2f} | "
            + " | ".join(
                f"{case[key]:.2f} (**{_times(case['daqp_us'] / case[key])}**)"
                for key in ("certify_us", "unguided_us", "tune_us")
            )
            for data in _benchmarks()
            for name, case in data["fleets"].items()
        ),
    )


def _headline() -> str:
    many, row = _data("independent_runs"), _data("coverage")["medians"][0]
    alone = [_ratio(case) for data in _benchmarks() for case in data["cases"].values()]
    fleets = [
        c["daqp_us"] / c["certify_us"] for data in _benchmarks() for c in data["fleets"].values()
    ]
    job = _full_benchmark()["waits"]["this"]
    return "\n".join(
        [
            f"- The simulations of a certificate run at {min(fleets):.2g} to {max(fleets):.2g} times the speed of DAQP's solver alone, with the same results. The low end is where\n  integrating a nonlinear plant takes the time. [Speed](docs/explanation/speed.md) has each case.",
            f"  With a new controller for every plant, it is {min(alone):.1f} to {max(alone):.1f} times.",
            f"- `jaxtune tune diesel` takes {job['first']:.0f} s at first and {job['later']:.0f} s again on two cores (jax 0.10), with 10,000 fleet tests.",
            f"- Of {many['runs']} independent runs of the paper's experiment, {many['passed']} passed their test.",
            f"- On synthetic Gaussian costs, the anytime rule needs {row['anytime']:.0f} samples where the paper's needs {row['paper']:.0f}.",
        ]
    )


REGIONS: dict[str, Callable[[], str]] = {
    "headline": _headline,
    "speed": lambda: speed_table(_benchmarks()),
    "peers": _peers,
    "scaling": _scaling,
    "waits": _waits,
    "counts": _counts,
    "float32": _float32,
    "exact": _exact,
    "calibrated": _calibrated,
    "analogous": _analogous,
    "run_time": _run_time,
    "medians": _medians,
    "coverage": _coverage,
    "optimisers": _optimisers,
    "optimised": _optimised,
    "unseen": _unseen,
    "margins": _margins,
    "early": _early,
    "whole_calls": _whole_calls,
    "fleets": _fleets,
    "lockstep": _lockstep,
    "c_steps": _c_steps,
    "exported": _exported,
    "designs": _designs,
    "engine": _engine,
    "commands": _commands,
}


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), ROOT / "CONTRIBUTING.md"]


def rewritten(text: str) -> str:
    return _REGION.sub(lambda found: f"{found[1]}{REGIONS[found[2]]()}\n{found[3]}", text)


def main() -> None:
    for page in pages():
        try:
            page.write_text(rewritten(page.read_text(encoding="utf-8")), encoding="utf-8")
        except FileNotFoundError as error:
            print(f"Left {page.name} as it is: {Path(error.filename).name} is missing.")


if __name__ == "__main__":
    main()
