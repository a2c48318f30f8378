"""Time jaxtune and its peers on the same QPs: `python -m experiments.benchmark`.

It runs on JAX's default device, which it names. Run nothing else beside it.
"""

import argparse
import time
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from scipy.stats import quantile_test

import jaxtune as jt
from experiments import accelerators, c_steps, cases, nonlinear_speed, own_code, peers, write_docs
from experiments.common import FIGURES, SCRATCH, Data, load_data, machine, save_data, save_figure
from experiments.gpu_compiler import for_an_a100
from experiments.meters import on_cores, peak_memory, seconds
from experiments.replay import replay
from experiments.waiting import waits
from jaxtune.assembly.closed_loop_problem import definition_of, form_of
from jaxtune.base.leaves import item
from jaxtune.base.streams import Stream
from jaxtune.engine.placement import usable_cores
from jaxtune.engine.runner import Runner
from jaxtune.report.style import BLUE, GREY, ORANGE, styled

TOLERANCE = 1e-6
_ROUNDS = 4
_CHECKED_PLANTS = 4
# The controllers and the plants of the slower cases.
_FLEETS = {"engine": (3, 64)} | {f"{states} states": (3, 1024) for states in (12, 40, 100)}


def _on_default_device() -> Data:
    return {"batching": "sequential" if jax.default_backend() == "cpu" else "lockstep"}


class Case:
    """A problem, and the controllers and plants on which it is timed."""

    def __init__(self, problem: jt.mpc.MPCProblem, count: int, replayed: bool = False) -> None:
        """DAQP gets a `replayed` case's QPs from jaxtune, as `peers` cannot state them."""
        self.problem, self.count, self.replayed = problem, count, replayed
        self.steps = sum(each.steps for each in form_of(problem).kernel.scenarios)
        keys = jax.random.split(jax.random.key(0), (count, 2))
        draws = [(problem.sample_plant(a), problem.sample_controller(b)) for a, b in keys]
        self.pairs = jax.tree.map(lambda *leaves: np.stack(leaves), *draws)

    def take(self, rows: Any) -> Any:
        return jax.tree.map(lambda a: a[rows], self.pairs)

    def evaluate(self, rows: np.ndarray, **options: Any) -> np.ndarray:
        return jt.evaluate(self.problem, *self.take(rows), **_on_default_device() | options)

    def microseconds(self, count: int, repeats: int = 3, **options: Any) -> float:
        rows = np.arange(count) % self.count
        return 1e6 * seconds(lambda: self.evaluate(rows, **options), repeats) / (count * self.steps)


def against_daqp(case: Case) -> Data:
    """On one core. The two take turns, so that a machine's changing pace slows both alike."""
    row: Data = {"simulations": case.count}
    with peak_memory(row):
        row["compile_s"] = seconds(lambda: case.evaluate(np.arange(1)))
        costs = case.evaluate(np.arange(case.count))
    ours, native, python, reference, constrained = 0.0, 0.0, 0.0, [], []
    daqp_row: Data = {}
    with on_cores(1), peak_memory(daqp_row):
        for rows in np.array_split(np.arange(case.count), _ROUNDS):
            ours += seconds(partial(case.evaluate, rows), 3) / 2
            for index in rows:
                loop = peers.closed_loop(peers.Daqp, case.problem, *case.take(index))
                native, python = native + loop.native_seconds, python + loop.python_seconds
                reference.append(loop.cost)
            constrained += [np.abs(qp.H @ x + qp.f).max() > 1e-7 for qp, x in loop.solved]
            ours += seconds(partial(case.evaluate, rows), 3) / 2
    # Chattering inputs can be chaotic, and then no two programs agree on the cost.
    plants, weights = case.pairs
    nudged = jt.evaluate(
        case.problem, plants, weights._make([weights[0] * (1 + 1e-12), *weights[1:]])
    )
    steady = np.abs(nudged / costs - 1) < 1e-9
    error, row["chaotic"] = np.abs(costs / reference - 1)[steady].max(), int(np.sum(~steady))
    _check_errors(error)
    scale = 1e6 / (case.count * case.steps)
    return row | {
        "constrained": np.mean(constrained),
        "error": error,
        "jaxtune_us": ours * scale,
        "daqp_us": native * scale,
        "daqp_python_us": python * scale,
        "daqp_peak_mb": daqp_row["peak_mb"],
    }


def fleet_against_daqp(case: Case, controllers: int, plants: int) -> Data:
    """`certify` and the search of `tune` on one core, by turns with DAQP on a few plants."""
    times: list[Any] = []
    runner, errors = Runner(case.problem, **_on_default_device()), []
    picks = np.column_stack([np.zeros(plants, int), np.arange(plants)])
    drawn = runner.plants(0, Stream.CERTIFICATE, 0, _CHECKED_PLANTS)
    tried = runner.controllers(0, 0, controllers)
    if case.problem.form == "tracking":  # random weights chatter, and nobody would certify those
        tried = [case.problem.baseline] * controllers
    with on_cores(1):
        for index, weights in enumerate(tried):
            certify = partial(
                jt.certify,
                case.problem,
                weights,
                1,
                plants,
                margins=False,
                progress=False,
                **_on_default_device(),
            )
            # A controller among so many gets no nominal run whose active sets it could reuse.
            without_reuse = partial(runner.trials, [weights] * plants, picks, 0, Stream.CERTIFICATE)
            costs = certify().costs[:_CHECKED_PLANTS]
            checked = [item(drawn, plant) for plant in range(_CHECKED_PLANTS)]
            native, error = _daqp_on(case, checked, weights, costs)
            errors.append(error)
            searching = seconds(partial(list, runner.search(index, 0, plants // 4))) / (plants // 2)
            times.append(
                [seconds(certify) / plants, seconds(without_reuse) / plants, searching, native]
            )
    _check_errors(max(errors))
    names = "certify_us", "unguided_us", "tune_us", "daqp_us"
    return dict(zip(names, 1e6 * np.mean(times, 0) / case.steps, strict=True), error=max(errors))


def _daqp_on(case: Case, plants: list, weights: Any, costs: np.ndarray) -> tuple[float, float]:
    """Its mean native time, and the largest error: of a cost, or in a replay of an input."""
    if case.replayed:
        runs = [replay(case.problem, plant, weights) for plant in plants]
        return float(np.mean([run.seconds for run in runs])), max(run.error for run in runs)
    loops = [peers.closed_loop(peers.Daqp, case.problem, plant, weights) for plant in plants]
    native = float(np.mean([loop.native_seconds for loop in loops]))
    return native, np.abs(costs / [loop.cost for loop in loops] - 1).max()


def price_of_margins(problem: jt.mpc.MPCProblem, plants: int) -> Data:
    """The baseline's certificate on one core, by turns with and without stability and margins."""
    certify = partial(
        jt.certify, problem, problem.baseline, 1, plants, progress=False, **_on_default_device()
    )
    certify()
    with on_cores(1):
        turns = [[seconds(partial(certify, margins=m)) for m in (False, True)] for _ in range(5)]
    without, with_margins = 1e6 * np.median(turns, axis=0) / plants
    return {"plants": plants, "without_us": without, "with_us": with_margins}


def margins(quick: bool) -> Data:
    names = ["afti16"] if quick else ["airpath", "afti16", "diesel", "column", "servo", "tanks"]
    counts = [16] if quick else [10_000, 1024]
    problems = {name: getattr(jt.examples, name)() for name in names}
    return {name: [price_of_margins(each, n) for n in counts] for name, each in problems.items()}


def _check_errors(error: float) -> None:
    if not error <= TOLERANCE:
        raise RuntimeError(
            f"Costs differ from DAQP's by {error:.1e}, so the timing does not count."
        )


def other_solvers(case: Case, simulations: int, qps: int) -> list[Data]:
    """OSQP in closed loop, and the JAX solvers vmapped over QPs spread along one run."""
    exact = [peers.closed_loop(peers.Daqp, case.problem, *case.take(i)) for i in range(simulations)]
    rows: list[Data] = [{"solver": "OSQP, native time", "on": f"{simulations} simulations"}]
    with on_cores(1), peak_memory(rows[0]):
        loops = [
            peers.closed_loop(peers.Osqp, case.problem, *case.take(i)) for i in range(simulations)
        ]
    rows[0]["us"] = 1e6 * np.mean([loop.native_seconds for loop in loops]) / case.steps
    rows[0]["error"] = max(abs(a.cost / b.cost - 1) for a, b in zip(loops, exact, strict=True))

    chosen = [exact[0].solved[step] for step in np.linspace(0, case.steps - 1, qps).astype(int)]
    batch, optima = jax.tree.map(lambda *leaves: np.stack(leaves), *chosen)
    for name, solve in peers.JAX_SOLVERS.items():
        row: Data = {"solver": f"{name}, vmapped", "on": f"{qps} QPs"}
        rows.append(row)
        with peak_memory(row):
            started = time.perf_counter()
            compiled = jax.jit(jax.vmap(solve)).lower(batch).compile()
            row["compile_s"] = time.perf_counter() - started
            with on_cores(1):
                row["error"] = np.abs(compiled(batch) - optima).max() / np.abs(optima).max()
                row["us"] = 1e6 * seconds(partial(compiled, batch)) / qps
    return rows


def cores(case: Case, turns: int) -> Data:
    """The gain is the median of each turn's own ratio, with its 95% confidence interval."""
    times: dict[int, list[float]] = {1: [], min(2, usable_cores()): [], usable_cores(): []}
    for _ in range(turns):
        for count, found in times.items():
            with on_cores(count):
                found.append(case.microseconds(4 * case.count, 1))
    gains = np.divide(times[1], times[usable_cores()])
    return {
        "cores": {count: float(np.median(found)) for count, found in times.items()},
        "core_gain": [np.median(gains), *quantile_test(gains).confidence_interval()],
    }


def gradient(case: Case, count: int) -> Data:
    value = jax.jit(case.problem.cost)
    both = jax.jit(jax.value_and_grad(case.problem.cost, (0, 1)))
    pairs = [case.take(index) for index in range(count)]
    jax.block_until_ready((value(*pairs[0]), both(*pairs[0])))
    with on_cores(1):
        times = [[seconds(partial(f, *p), 3) for f in (value, both)] for p in pairs]
    return dict(zip(("value_ms", "gradient_ms"), 1e3 * np.mean(times, axis=0), strict=True))


def rule_seconds(sizes: tuple[int, int]) -> dict[int, float]:
    nominal, costs = np.random.default_rng(0).normal(size=(2, sizes[-1]))
    jt.stopping_time(nominal[:1000], costs[:1000], 0.0)
    return {n: seconds(partial(jt.stopping_time, nominal[:n], costs[:n], 0.0)) for n in sizes}


def pid_beside_mpc(plants: int) -> Data:
    """Microseconds for each plant of a certificate of the oven, by turns on one core."""
    certificates = [
        partial(jt.certify, each, each.baseline, 1, plants, margins=False, progress=False)
        for each in cases.ovens()
    ]
    with on_cores(1):
        turns = [[seconds(each) for each in certificates] for _ in range(6)]
    return dict(zip(("pid_us", "mpc_us"), 1e6 * np.median(turns[1:], axis=0) / plants, strict=True))


def exported_steps(quick: bool) -> Data:
    names = ["afti16"] if quick else ["airpath", "afti16", "column", "servo", "tanks", "engine"]
    problems = {name: getattr(jt.examples, name)() for name in names}
    return {name: c_steps.against_daqp(each, each.baseline) for name, each in problems.items()}


def softened(horizon: int) -> float:
    case = Case(cases.softening(horizon), 16)
    case.evaluate(np.arange(1))
    with on_cores(1):
        return case.microseconds(case.count)


class Benchmark:
    """Each public method is a part that can be retaken alone, and gives its keys of the data."""

    HEADLINE = "cases", "fleets", "margins", "lockstep", "cores", "a100"
    # The waits come first, as a child's peak memory starts from its parent's.
    EVERY = "waits", *HEADLINE, "scaling", "others", "own_code", "nonlinear", "exported", "counts"

    def __init__(self, quick: bool, headline: bool, beside: Path | None) -> None:
        self.quick, self.headline, self.beside = quick, headline, beside
        self.count = 8 if quick else 256 if jax.default_backend() == "cpu" else 4096

    @cached_property
    def _main(self) -> Case:
        return Case(jt.examples.afti16() if self.quick else jt.examples.airpath(), self.count)

    def waits(self) -> Data:
        return {} if self.quick else {"waits": waits(3, self.beside)}

    def cases(self) -> Data:
        timed = {"afti16" if self.quick else "airpath": self._main}
        if not self.quick:
            timed["afti16"] = Case(jt.examples.afti16(), self.count)
            timed["saturated"] = Case(cases.saturated(), self.count // 16)
            timed["column"] = Case(cases.column(), self.count)
        return {"cases": {name: against_daqp(each) for name, each in timed.items()}}

    def fleets(self) -> Data:
        if self.quick:
            return {"fleets": {"afti16": fleet_against_daqp(self._main, 1, 16)}}
        fleets = {
            "airpath": self._main,
            "airpath, 3% spread": Case(self._main.problem.replace(relative=0.03), 1),
            "column": Case(cases.column(), 1),
            "column, noisy": Case(cases.column(noise=0.05), 1),
        }
        for name in ("servo", "tanks", "engine"):
            fleets[name] = Case(
                getattr(jt.examples, name)().replace(spec=None, ranges=None), 1, replayed=True
            )
        for states in () if self.headline else (12, 40, 100):
            fleets[f"{states} states"] = Case(cases.chain(states), 1)
        sizes = {name: _FLEETS.get(name, (8, 1024)) for name in fleets}
        return {"fleets": {name: fleet_against_daqp(fleets[name], *sizes[name]) for name in fleets}}

    def margins(self) -> Data:
        return {"margins": margins(self.quick)}

    def lockstep(self) -> Data:
        problems = {} if self.quick else {"airpath": self._main.problem, "column": cases.column()}
        compare = accelerators.beside_the_cpu_path
        return {"lockstep": {name: compare(each, 512) for name, each in problems.items()}}

    def cores(self) -> Data:
        self._main.evaluate(np.arange(1))
        found = cores(self._main, 6 if self.quick else 60)
        return found | {"gradient": gradient(self._main, min(self.count, 16))}

    def a100(self) -> Data:
        return {"a100": None if self.quick else for_an_a100()}

    def scaling(self) -> Data:
        case, count, quick = self._main, self.count, self.quick
        data: Data = {"horizon": {definition_of(case.problem).horizon: against_daqp(case)}}
        for horizon in () if quick else (5, 20):
            other = Case(case.problem.replace(horizon=horizon), count // 8)
            data["horizon"][horizon] = against_daqp(other)
        with on_cores(1):
            sizes = 1, 8, count // 4, count, 4 * count
            data["batch"] = {size: case.microseconds(size) for size in sizes}
        data["rule_seconds"] = rule_seconds((10**2, 10**3) if quick else (10**5, 10**6))
        if not quick:
            data["softened"] = {horizon: softened(horizon) for horizon in (10, 100)}
            data["pid"] = pid_beside_mpc(4096)
        return data

    def others(self) -> Data:
        return {"others": other_solvers(self._main, *((1, 2) if self.quick else (2, 16)))}

    def own_code(self) -> Data:
        return {"own_code": own_code.measured(self.quick)}

    def nonlinear(self) -> Data:
        return {"nonlinear": nonlinear_speed.measured(self.quick)}

    def exported(self) -> Data:
        return {"exported": exported_steps(self.quick)}

    def counts(self) -> Data:
        kinds = [] if self.quick else [(lanes, one) for one in (True, False) for lanes in (64, 512)]
        return {"counts": [accelerators.counts(jt.examples.diesel(), *kind) for kind in kinds]}


def draw(data: Data) -> Figure:
    figure, (solvers, horizons, batches) = plt.subplots(
        1, 3, figsize=(12, 3.4), width_ratios=(1.5, 1, 1), layout="constrained"
    )
    unit, case = "µs a step, one core", next(iter(data["cases"].values()))
    bars = {
        "jaxtune, whole loop": case["jaxtune_us"],
        "DAQP, native time": case["daqp_us"],
        "DAQP, Python loop": case["daqp_python_us"],
    } | {row["solver"]: row["us"] for row in data["others"]}
    bars = dict(sorted(bars.items(), key=lambda bar: -bar[1]))
    colours = [BLUE if "jaxtune" in name else GREY for name in bars]
    drawn = styled(solvers, unit).barh(list(bars), list(bars.values()), color=colours, log=True)
    solvers.bar_label(drawn, [f"{float(f'{value:.3g}'):,g}" for value in bars.values()], padding=3)
    solvers.margins(x=0.2)
    lengths = sorted(data["horizon"], key=int)
    for key, label, colour, marker in (
        ("daqp_us", "DAQP, native", ORANGE, "s"),
        ("jaxtune_us", "jaxtune", BLUE, "o"),
    ):
        times = [data["horizon"][length][key] for length in lengths]
        horizons.plot(list(map(int, lengths)), times, color=colour, marker=marker, label=label)
    styled(horizons, "horizon", unit).legend()
    sizes = sorted(data["batch"], key=int)
    batches.semilogx(
        list(map(int, sizes)), [data["batch"][size] for size in sizes], "o-", color=BLUE
    )
    styled(batches, "simulations in a call", unit)
    for ax in (horizons, batches):
        ax.set_ylim(bottom=0)
    figure.suptitle("{device}, jax {jax}".format(**data["machine"]))
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, written to scratch/quick")
    parser.add_argument("--headline", action="store_true", help="leave out slow peers and scaling")
    parser.add_argument("--beside", type=Path, help="another checkout, to time its commands too")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=Benchmark.EVERY,
        help="retake these, and keep the rest",
    )
    parser.add_argument("--out", type=Path, help="the folder for the data and the plot")
    options = parser.parse_args(arguments)
    out = options.out or (SCRATCH / "quick" / "figures" if options.quick else FIGURES)
    release = "".join(jax.__version__.split(".")[:2])
    path = out / f"benchmark_{machine()['platform']}_jax{release}.json"
    benchmark = Benchmark(options.quick, options.headline, options.beside)
    data = load_data(path) if options.only else {}
    for part in options.only or (Benchmark.HEADLINE if options.headline else Benchmark.EVERY):
        with jax.enable_x64():
            data |= getattr(benchmark, part)() | {"machine": machine()}
        save_data(path, data)
        print(f"Measured {part}.", flush=True)
    if "others" in data and "batch" in data:
        save_figure(path, draw(data))
    print(f"Wrote {path}")
    if out == FIGURES:
        write_docs.main()


if __name__ == "__main__":
    main()
