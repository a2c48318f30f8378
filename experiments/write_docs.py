"""Rewrite the measured figures in the README and docs/ from the data files in figures/.

Each stands between `<!-- generated NAME -->` and `<!-- end -->`.
"""

import json
import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import click
import numpy as np

from experiments.common import FIGURES, ROOT, Data, load_data
from jaxtune.assembly import keys
from jaxtune.cli import jaxtune

_REGION = re.compile(r"(<!-- generated (\w+) -->\n).*?(<!-- end -->)", re.S)
_IMAGES = ROOT / "docs" / "images"
_SIZES_SHOWN = ("oven_pid", "servomotor", "fractionator", "engine", "crazyflie", "diesel")
_FOR_BENCHMARKS = ("afti16", "airpath", "column", "servo", "tanks")
_WITHOUT_SCHEDULE = "without_schedule"


def _data(name: str) -> Data:
    return load_data(FIGURES / f"{name}.json")


def _benchmark() -> Data:
    """The manual shows one version of JAX. The others are in figures/."""
    return _data("benchmark_cpu_jax010")


def _table(header: str, rows: Iterable[str]) -> str:
    lines = [header, " | ".join(["---"] * (header.count(" | ") + 1)), *rows]
    return "\n".join(f"| {line} |" for line in lines)


def _machine(data: Data) -> str:
    return "{device}, {cores} cores, Python {python}, jax {jax}".format(**data["machine"])


def _times(ratio: float) -> str:
    """One decimal, or more where that would round the ratio to nothing."""
    return f"{ratio:.{0 if ratio >= 10 else 1}f}" if ratio >= 0.1 else f"{ratio:.2g}"


def _span(ratios: Iterable[float]) -> str:
    low, *_, high = sorted(ratios)
    return f"{_times(low)} to {_times(high)}"


def _duration(seconds: float) -> str:
    unit, size = ("h", 3600) if seconds > 5400 else ("min", 60) if seconds > 120 else ("s", 1)
    return f"{seconds / size:.{1 if unit == 'h' else 0}f} {unit}"


def _spread(costs: Data) -> str:
    return "{min:.2f}, {mean:.2f}, {max:.2f}".format(**costs)


def _own_code() -> str:
    data = _benchmark()["own_code"]
    of_qps = (
        "{size} | {shared_us:.1f} | {daqp_us:.1f} | {qpax_us:,.0f} | {apart_us:.1f} | {map_us:.1f}"
    )
    qps = _table(
        "Variables | `vmap`, shared `H` and `A` | DAQP | qpax | `vmap`, nothing shared | `lax.map`",
        (of_qps.format(size=size, **row) for size, row in data["qps"].items()),
    )
    ratios = [row["scan_us"] / row["certify_us"] for row in data["scans"].values()]
    return (
        f"{qps}\n\nYour own `vmap` over a `scan` of a regulator's `step`, on 1,024 plants, takes {_span(ratios)} times as long as `certify`\n"
        f"on {len(ratios)} problems."
    )


def _nonlinear() -> str:
    def line(name: str, row: Data) -> str:
        ours = row["jaxtune_us"]
        cells = (
            f"{row[key]:,.0f} (**{row[key] / ours:.0f}**)" if key in row else "n/a"
            for key in ("ipopt_us", "do_mpc_us")
        )
        return f"{name} | {ours:.0f} | {' | '.join(cells)} | {row['error']:.0e}"

    rows = _benchmark()["nonlinear"]
    header = "Case | jaxtune, µs | IPOPT, µs (ratio) | do-mpc, µs (ratio) | Cost error"
    return _table(header, map(line, rows, rows.values()))


def _prices() -> str:
    data = _benchmark()
    gradient, steps = data["gradient"], data["exported"].values()
    margins = (large["with_us"] / large["without_us"] for large, _ in data["margins"].values())
    return "\n".join(
        [
            f"- Stability and margins make a certificate of 10,000 plants {_span(margins)} times as long.",
            f"- A cost with its gradient takes {gradient['gradient_ms'] / gradient['value_ms']:.1f} times as long as the cost alone.",
            f"- A second core makes simulations {data['core_gain'][0]:.1f} times as fast.",
            f"- A step of the exported C code, with its filter and `-O2`, takes {_span(row['us'] for row in steps)} µs on average, and\n"
            f"  up to {max(row['worst_us'] for row in steps):.0f} µs, over {len(steps)} examples.",
        ]
    )


def _waits() -> str:
    row = _benchmark()["waits"]["this"]
    commands = {
        "first": f"`jaxtune tune diesel`, at first, with a peak of {row['peak_mb']:,.0f} MB",
        "later": "The same again",
        "report": "`jaxtune report` on that run",
        "export": "`jaxtune export` on that run, to a `.mat` file",
        "export_c": "The same to C, with its test in closed loop",
        "optimise": "`jaxtune optimise column`, at first",
        "optimise_again": "The same again",
        "engine": "`jaxtune optimise engine`, at first",
    }
    timed = (f"{text} | {row[key]:.0f}" for key, text in commands.items())
    return _table("Command | Seconds", timed)


def _lockstep() -> str:
    cases = _benchmark()["lockstep"].values()
    certify, tune = (
        sorted(case[key][1] / case[key][0] for case in cases) for key in ("certify_us", "tune_us")
    )
    return (
        f"Forced on one CPU core with 512 lanes, lock step does {certify[0]:.0f} to {certify[-1]:.0f} times the work of the CPU's own path in a certificate, and\n"
        f"{tune[0]:.0f} to {tune[-1]:.0f} times in `tune`."
    )


def _peer_times(found: Data, cores: int) -> tuple[float, float]:
    """Seconds to a certified controller: ours, and the peer's for as many simulations."""
    peer = np.median(found["ours_count"]) * found["simulation"]["peer"] / cores
    return float(np.median(found["ours_seconds"])), float(peer)


def _do_mpc() -> str:
    data = _data("do_mpc_optuna")
    cores = data["machine"]["cores"]

    def column(found: Data) -> Data:
        one, (ours, peer) = found["simulation"], _peer_times(found, cores)
        early = np.median(found["early_seconds"])
        early_peer = np.median(found["early_count"]) * one["peer"] / cores
        return {
            "One simulation on one core: jaxtune, do-mpc": f"{1e3 * one['ours']:.2g} ms, {1e3 * one['peer']:,.0f} ms (**{one['peer'] / one['ours']:,.0f}** times)",
            "Their inputs differ by, of the range": f"{one['error']:.0e}",
            "Plants that pass: the baseline": _ranged(found["baseline_passed"][:1], ".1%"),
            "After `optimise`": _ranged(found["ours_passed"], ".1%"),
            "After Optuna, in the same time": _ranged(found["peer_passed"], ".1%"),
            "To a certificate: jaxtune, do-mpc (extrapolated)": f"{_duration(ours)}, {_duration(peer)} (**{peer / ours:,.0f}** times)",
            "The same with `stop_early`": f"{_duration(early)}, {_duration(early_peer)} (**{early_peer / early:,.0f}** times)",
        }

    linear, nonlinear = map(column, data["examples"].values())
    rows = (f"{key} | {linear[key]} | {nonlinear[key]}" for key in linear)
    return _table("Measure | `cartpole`, linear | `swing_up`, nonlinear", rows)


def _exported() -> str:
    def line(row: Data) -> str:
        sizes = (
            f"{row[f'{each}_flash'] / 1024:.1f} | {(row[f'{each}_state'] + row[f'{each}_stack']) / 1024:.1f}"
            for each in ("float64", "float32")
        )
        return f"`{row['example']}` | {' | '.join(sizes)}"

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
        else f"All {len(rows)} examples passed their tests there, in both precisions."
    )
    shown = (row for row in rows if row["example"] in _SIZES_SHOWN)
    header = "Example | float64: flash, KiB | RAM, KiB | float32: flash, KiB | RAM, KiB"
    error, moved = (max(row[key] for row in rows) for key in ("error", "float32_percent"))
    return (
        f"{_table(header, map(line, shown))}\n\n{verdict} In closed loop on three random plants, an input differed\n"
        f"from `simulate`'s by at most {error:.0e}, and float32 moved one by at most {moved:.2g}% of its range."
    )


def _runs_of(example: str) -> list[Data]:
    return [row for row in _data("designs")["rows"] if row["example"] == example]


def _gains(example: str) -> str:
    """The tuned controller's figures are those of the worst seed."""
    runs = _runs_of(example)

    def change(key: str, worst: Callable, form: str) -> str:
        before, after = (worst(row[side][key] for row in runs) for side in ("baseline", "tuned"))
        return f"{before:{form}} to {after:{form}}".replace("inf", "unstable")

    passed = change("passed", min, ".1%") if runs[0]["has_goal"] else "n/a"
    is_open = not any(row["tuned"]["disk_margin"] for row in runs)
    margin = "n/a" if is_open else change("disk_margin", min, ".2f")
    return f"{change('level', max, '.4g' if runs[0]['baseline']['level'] > 999 else '.3g')} | {passed} | {margin}"


def _designs() -> str:
    rows = [row for row in _data("designs")["rows"] if row["example"] != _WITHOUT_SCHEDULE]
    names = sorted({row["example"] for row in rows} - set(_FOR_BENCHMARKS))
    table = _table(
        "Example | Cost | Plants that pass | Disk margin",
        (f"`{name}` | {_gains(name)}" for name in names),
    )
    met = sum(row["goal_met"] for row in rows if row["has_goal"])
    relaxed = sorted({f"`{row['example']}`" for row in rows if row["relaxed"]})
    return (
        f"{table}\n\nWith the examples for benchmarks, {met} of {sum(row['has_goal'] for row in rows)} runs met their goal. "
        + (
            f"A safeguard was relaxed on {', '.join(relaxed)}."
            if relaxed
            else "No safeguard was relaxed."
        )
    )


def _without_schedule() -> str:
    scheduled, nonlinear = (_runs_of(name)[0] for name in ("scheduled_reactor", _WITHOUT_SCHEDULE))
    return (
        "With the baseline's weights, {:.1%} of the fleet passes under the schedule and {:.1%} under the nonlinear MPC.\n"
        "Tuned, the costs are {:.2f} and {:.2f}, and the worst disk margins are {:.2f} and {:.2f}."
    ).format(
        *(
            row[side][key]
            for side, key in (("baseline", "passed"), ("tuned", "level"), ("tuned", "disk_margin"))
            for row in (scheduled, nonlinear)
        )
    )


def _engine() -> str:
    row = _runs_of("engine")[0]
    columns = (
        row["check_names"],
        row["check_limits"],
        row["baseline"]["checks"],
        row["tuned"]["checks"],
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


def _keys(table: str) -> str:
    """Of one table of a problem file."""

    forms = [form for form, tables in keys.TABLES.items() if table in tables]
    values: dict[str | None, str] = {
        letter: f"for each {kind}" for letter, kind in keys.AXES.items()
    }
    values |= {None: "", "": "number", "?": "whole numbers", "y": "for each measurement"}

    def row(name: str) -> str:
        key, default = keys.KEYS[name], keys.DEFAULTS[name]
        owners = [keys.LETTERS[form] for form in forms if name in keys.TABLES[form][table]]
        some = f" ({', '.join(owners)})" if len(owners) < len(forms) else ""
        shape = values.get(key.shape, "matrix" if len(key.shape or "") == 2 else "vector")
        shown = f"{default:g}" if isinstance(default, float) else json.dumps(default)
        return f"`{name}`{some} | {shape} | {'' if default is None else shown} | {key.meaning}"

    names = {name for form in forms for name in keys.TABLES[form][table]}
    return _table("Key | Values | Default | Meaning", (row(k) for k in keys.KEYS if k in names))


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
    cells = _data("coverage")["cells"]
    settings = dict.fromkeys((cell["alpha"], cell["rho"]) for cell in cells)
    success = {(c["copula"], c["alpha"], c["rho"], c["rule"]): c["success"] for c in cells}

    def line(copula: str) -> str:
        pairs = (
            [success[copula, *each, rule] for rule in ("paper", "anytime")] for each in settings
        )
        return " | ".join([copula, *("{:.3f}, {:.3f}".format(*pair) for pair in pairs)])

    header = " | ".join(["Copula", *("alpha {}, rho {}".format(*each) for each in settings)])
    unsound, caught = (sum(cell[key] for cell in cells) for key in ("unsound", "caught"))
    gaussian = max(cell["warned"] for cell in cells if cell["copula"] == "Gaussian")
    broken = min(cell["warned"] for cell in cells if cell["success"] < 0.95)
    return (
        f"{_table(header, map(line, dict.fromkeys(cell['copula'] for cell in cells)))}\n\n"
        f"In {unsound:,} runs the winner truly passed on less than 95% of plants, and a certificate on 10,000 plants rejected {caught:,} of them.\n"
        f"The copula check warned on at least {broken:.0%} of the runs wherever the promise broke, and on at most {gaussian:.0%} of Gaussian ones.\n"
        f"The bound on `alpha` or `rho` was above the truth in at most {max(cell['bounds_failed'] for cell in cells):.2%} of a cell's runs, where 2.5% is allowed."
    )


def _ranged(values: list[float], form: str) -> str:
    median, low, high = (format(each(values), form) for each in (np.median, min, max))
    return median if low == high else f"{median} ({low} to {high})"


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


def _optimisers() -> str:
    data = _data("optimisers")
    methods = [name for name in data["examples"]["afti16"] if name != "seconds"]

    def cell(costs: list[list[float]]) -> str:
        medians = np.median(costs, axis=0)
        return " / ".join(dict.fromkeys(f"{c:.4g}" if c < np.inf else "unstable" for c in medians))

    table = _table(
        f"Example | Seconds | {' | '.join(methods)}",
        (
            f"`{name}` | {np.median(found['seconds']):.1f} | {' | '.join(cell(found[m]) for m in methods)}"
            for name, found in data["examples"].items()
        ),
    )
    seeds = len(data["examples"]["afti16"]["seconds"])
    return f"{table}\n\nThese are the 95th percentiles on {data['plants']} common fresh plants, at equal simulations / equal time. They are medians over\n{seeds} seeds, with a budget of {data['budget']:,}."


def _early() -> str:
    data = _data("early_coverage")
    *models, hardest = cells = data["cells"]
    certified = [cell["median_simulations"] for cell in models if cell["certified"] == cell["runs"]]
    return (
        f"Over {len(models)} models with {cells[0]['runs']} runs each and a budget of {data['budget']:,}, {sum(cell['certified'] for cell in models):,} runs ended with a certificate, and {sum(cell['false'] for cell in models)} with a false one.\n"
        f"Where every run was certified, the median number of simulations was from {min(certified):,.0f} to {max(certified):,.0f}. In the hardest case, every controller\n"
        f"passes on 94.9% of plants, and {hardest['false']} of {hardest['runs']} runs gave a false certificate."
    )


def _next_unit() -> str:
    data = _data("next_unit_coverage")
    claims = ("listed", "next_unit", "population")
    table = _table(
        "Population | True share | The listed units' bound | The next unit's chance | The population's bound",
        (
            f"{row['population']} | {row['truth']:.1%} | "
            + " | ".join(f"{row[f'{c}_mean']:.1%} ({row[f'{c}_over']:.1%})" for c in claims)
            for row in data["rows"]
        ),
    )
    return (
        f"{table}\n\nEach cell is the mean claim, and in brackets how often it was above the true share, over {data['rows'][0]['trials']} trials with\n"
        f"{data['units']} measured units and {data['plants']:,} plants each."
    )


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
    def line(name: str, case: Data) -> str:
        cells = (
            f"{case[k]:.2f} (**{_times(case['daqp_us'] / case[k])}**)"
            for k in ("certify_us", "tune_us")
        )
        return f"{name} | {case['daqp_us']:.2f} | {' | '.join(cells)}"

    data = _benchmark()
    header = "Case | DAQP alone, µs | `certify`, µs (ratio) | `tune`, µs (ratio)"
    table = _table(header, map(line, data["fleets"], data["fleets"].values()))
    return f"{table}\n\nMeasured on: {_machine(data)}."


def _headline() -> str:
    peer, fleets = _data("do_mpc_optuna"), _benchmark()["fleets"]
    linear, nonlinear = (
        [_duration(each) for each in _peer_times(found, peer["machine"]["cores"])]
        for found in peer["examples"].values()
    )
    ratios = {name: case["daqp_us"] / case["certify_us"] for name, case in fleets.items()}
    of_matrices = [each for name, each in ratios.items() if name not in ("tanks", "engine")]
    return (
        f"- On two cores, a certified linear MPC takes {linear[0]} and a nonlinear one {nonlinear[0]}, with compilation. As many simulations\n"
        f"  with do-mpc in Optuna would take {linear[1]} and {nonlinear[1]}, by extrapolation.\n"
        f"- On linear plants, a certificate's whole closed loop runs {_span(of_matrices)} times as fast as DAQP's solver alone, with the same results."
    )


REGIONS: dict[str, Callable[[], str]] = {
    "headline": _headline,
    "own_code": _own_code,
    "nonlinear": _nonlinear,
    "do_mpc": _do_mpc,
    "prices": _prices,
    "waits": _waits,
    "float32": _float32,
    "exact": _exact,
    "calibrated": _calibrated,
    "analogous": _analogous,
    "run_time": _run_time,
    "medians": _medians,
    "coverage": _coverage,
    "optimisers": _optimisers,
    "unseen": _unseen,
    "early": _early,
    "next_unit": _next_unit,
    "whole_calls": _whole_calls,
    "fleets": _fleets,
    "lockstep": _lockstep,
    "exported": _exported,
    "designs": _designs,
    "without_schedule": _without_schedule,
    "engine": _engine,
    "commands": _commands,
    **{f"{table}_keys": partial(_keys, table) for table in set(keys.TABLE_OF.values())},
}


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), ROOT / "CONTRIBUTING.md"]


def rewritten(text: str) -> str:
    return _REGION.sub(lambda found: f"{found[1]}{REGIONS[found[2]]()}\n{found[3]}", text)


def copied_figures() -> dict[Path, Path]:
    """Each picture of the manual that is an experiment's, as the site cannot reach figures/."""
    return {p: FIGURES / p.name for p in _IMAGES.iterdir() if (FIGURES / p.name).exists()}


def main() -> None:
    for copy, figure in copied_figures().items():
        copy.write_bytes(figure.read_bytes())
    for page in pages():
        try:
            page.write_text(rewritten(page.read_text(encoding="utf-8")), encoding="utf-8")
        except FileNotFoundError as error:
            print(f"Left {page.name} as it is: {Path(error.filename).name} is missing.")


if __name__ == "__main__":
    main()
