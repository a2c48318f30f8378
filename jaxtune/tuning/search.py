"""Algorithm 2: sample controllers and plants until the rule stops."""

from contextlib import ExitStack, closing, nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

from jaxtune.base.arguments import documented
from jaxtune.base.isolation import cleaning_up
from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import Crash, Samples, joined, log_failures
from jaxtune.errors import SavedRunError, whole_number
from jaxtune.problem.base import Problem, PythonProblem
from jaxtune.results import saved as saved_runs, storage
from jaxtune.results.result import Result, best_index, replacement
from jaxtune.results.settings import Settings, make_settings, threshold_of
from jaxtune.stats.catalogue import MOST_SAMPLES
from jaxtune.tuning.certification_log import CertificationLog
from jaxtune.tuning.comparison import baseline_of, beside_baseline
from jaxtune.tuning.stopping import Monitor

_BAR = "{desc} |{bar:12}| {elapsed}{postfix}"


@documented
@cleaning_up()
def tune(
    problem: Problem | PythonProblem,
    threshold: float | None = None,
    risk: float | None = None,
    seed: int = 0,
    *,
    nu: float = 0.0,
    delta: float | None = None,
    beta1: float | None = None,
    beta2: float | None = None,
    rule: str = "paper",
    max_samples: int = 100_000,
    out: str | PathLike | None = None,
    chunk: int | None = None,
    batching: str = "auto",
    precision: str = "float64",
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Result:
    """Find a controller that costs at most `threshold` on a random plant, with chance `1 - risk`.

    That holds if the copula of the nominal cost and the cost is within `nu` of a Gaussian one;
    `certify` needs no such assumption.

    - `max_samples`: Where to give up if the rule has not stopped.
    - `out`: A folder in which the run is saved as it goes. The same call resumes it.
    """
    runner = Runner(problem, chunk, batching, precision, workers, executor, progress)
    settings = make_settings(
        threshold_of(problem, threshold),
        risk,
        default_risk=problem.risk,
        nu=nu,
        delta=delta,
        beta1=beta1,
        beta2=beta2,
        rule=rule,
        seed=seed,
        precision=precision,
    )
    folder = None if out is None else Path(out)
    result = run_search(runner, settings, max_samples, folder)
    if result.baseline or result.index is None or baseline_of(runner) is None:
        return result
    with nullcontext() if folder is None else storage.locked(folder):
        compared = beside_baseline(runner, result)
        return CertificationLog(runner, compared, folder).closed(unfinished=result.unfinished)


def run_search(runner: Runner, settings: Settings, max_samples: int, folder: Path | None) -> Result:
    max_samples = whole_number("max_samples", max_samples, 1, MOST_SAMPLES)
    search = _Search(runner, settings, folder)
    with ExitStack() as stack:
        if search.folder is not None:
            stack.enter_context(storage.locked(search.folder))
            saved = search.resume(search.folder)
            if saved is not None and (saved.stopped or saved.samples >= max_samples):
                log_failures(saved.outcomes)
                return search.result()
        try:
            crash = search.run(max_samples)
        except SavedRunError:
            raise
        except BaseException:
            search.save()
            raise
        search.save()
    result = search.result()
    if crash is not None:
        raise crash.error(result)
    log_failures(result.outcomes)
    return result


class _Search:
    def __init__(self, runner: Runner, settings: Settings, folder: Path | None) -> None:
        self.runner, self.settings, self.folder = runner, settings, folder
        self.monitor = Monitor(settings)
        self._origin = saved_runs.origin_with_versions(runner.problem)
        self._parts: list[Samples] = []
        self._best: tuple[int | None, Any] = (None, None)
        self._saved: Result | None = None
        self._pace = storage.SaveTimer()

    def resume(self, folder: Path) -> Result | None:
        if not (folder / storage.MANIFEST).exists():
            self.save()
            return None
        saved = saved_runs.load_run(folder)
        saved_runs.check_same_settings(folder, saved.settings, self.settings)
        saved_runs.check_same_problem(folder, saved, self.runner)
        self._take(saved.outcomes)
        self._saved = saved_runs.with_controllers(folder, saved, self.runner)
        return saved

    def run(self, max_samples: int) -> Crash | None:
        chunks = self.runner.search(
            self.settings.seed, self.monitor.reading["samples"], max_samples
        )
        target = 1 - self.settings.delta
        with (
            closing(chunks),
            self.runner.bar("Tuning", target, bar_format=_BAR, postfix="starting") as bar,
        ):
            for samples, crash in chunks:
                self._take(samples)
                reading = self.monitor.reading
                bar.set_postfix_str(
                    "{samples} samples, alpha {alpha:.3f}, rho {rho:.3f}, bound "
                    "{success_bound:.4f} of {target:.4f}".format(**reading, target=target),
                    refresh=False,
                )
                bar.update(min(reading["success_bound"], target) - bar.n)
                if self.monitor.stopped:
                    break
                if crash is not None:
                    return crash
                self._pace.if_due(self.save)
        return None

    def _take(self, samples: Samples) -> None:
        self._parts.append(samples.first(self.monitor.feed(samples.nominal_costs, samples.costs)))

    def result(self) -> Result:
        samples = joined(self._parts)
        self._parts = [samples]
        if self.monitor.reading["samples"] != samples.size:
            # An interrupt came between the rule and the list.
            self.monitor = Monitor(self.settings)
            self.monitor.feed(samples.nominal_costs, samples.costs)
        index = best_index(samples.nominal_costs)
        if index is not None and index != self._best[0]:
            self._best = index, self.runner.controller(self.settings.seed, index)
        return Result(
            name=self.runner.problem.name,
            settings=self.settings,
            stopped=self.monitor.stopped,
            controller=self._best[1],
            problem=self.runner.problem,
            outcomes=samples,
            provenance=self._origin,
            **self.monitor.reading,
            **self._carried_over(index),
        )

    def _carried_over(self, winner: int | None) -> dict[str, Any]:
        """A saved certificate stays, unless it is of a winner that has since been beaten."""
        if (saved := self._saved) is None:
            return {}
        valid = replacement(saved) or winner == saved.index
        names = ("certificate", "baseline", "compared", "responses") if valid else ()
        return {name: getattr(saved, name) for name in (*names, "attempts", "unfinished")}

    def save(self) -> None:
        if self.folder is not None:
            saved_runs.save(self.folder, self.result())
