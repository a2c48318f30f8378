"""What the C export needs from closed loops: steps to replay, and how the code itself behaves."""

from contextlib import ExitStack
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Float, PyTree, UInt32

from jaxtune.assembly.closed_loop_problem import ClosedLoopProblem, form_of
from jaxtune.assembly.form import Form
from jaxtune.base.arrays import Data
from jaxtune.base.fields import counted
from jaxtune.base.streams import PLANT, Stream, sample_key, stream_words
from jaxtune.estimators.interface import Observation
from jaxtune.export.c_code import RecordedStep
from jaxtune.export.c_library import CompiledControllers, NoCompilerError, compiled
from jaxtune.export.description import Description
from jaxtune.export.host_loop import call_on, flat_signals, run_on_host
from jaxtune.problem.base import origin_of
from jaxtune.problem.closed_loop import ClosedLoopKernel

_MOST_STEPS_TRIED, _FEWEST_PLANTS, _MOST_PLANTS = 200_000, 20, 1000
_MOST_STEPS_OF_SCENARIO = _MOST_STEPS_TRIED // _FEWEST_PLANTS
_MOST_RECORDED_NUMBERS, _MOST_RECORDED_SCENARIOS = 8000, 4  # so that the test fits a small target
_STEPS_AFTER_START, _STEP_WITH_NAN = 20, 10


def recorded_steps(form: Form, running: Any) -> list[RecordedStep]:
    """The Python controller on the nominal plant: in each scenario, and with a bad measurement."""
    found: list[RecordedStep] = []
    scenarios = form.kernel.scenarios[:_MOST_RECORDED_SCENARIOS]

    def record(scenario: int, steps: int, with_nan: bool = False) -> None:
        def control(step: int, observations: Observation) -> np.ndarray:
            seen = jax.tree.map(lambda each: each[0], observations)
            start = None if step else "init" if found else "reset"
            if start == "init" and hasattr(running, "start"):
                running.start(seen.y, seen.last_u, seen.disturbance)
            if with_nan and step == _STEP_WITH_NAN:
                seen = seen._replace(y=np.nan * seen.y)
            u, signals = call_on(form, running, seen), flat_signals(form, seen)
            found.append(
                RecordedStep(start, seen.y, signals, seen.mode, seen.last_u, u, running.status)
            )
            return u[None]

        nominal = jax.tree.map(lambda each: each[:1], form.kernel.nominal_plants)
        run_on_host(form.kernel, nominal, scenario, control, min(steps, scenarios[scenario].steps))

    record(0, 1)
    width = sum(np.size(part) for part in found.pop()[1:])
    if hasattr(running, "reset"):
        running.reset()
    for index in range(len(scenarios)):
        record(index, max(_STEPS_AFTER_START, _MOST_RECORDED_NUMBERS // width // len(scenarios)))
    record(0, _STEPS_AFTER_START, with_nan=True)
    return found


def trial_notes(
    problem: ClosedLoopProblem, description: Description, certificate: Any, precision: str
) -> list[str]:
    """From the code itself in closed loop, if this machine has a C compiler."""
    if description.form == "pid" and precision == "float64":
        return []
    form, functions = form_of(problem), origin_of(problem)["description"]["functions"]
    try:
        with ExitStack() as stack:
            precisions = dict.fromkeys([precision, "float64"])
            libraries = [stack.enter_context(compiled(description, each)) for each in precisions]
            plants, which = _plants(form.kernel, certificate)
            runs = [_in_every_scenario(form, plants, each) for each in libraries]
            own = libraries[0]
    except NoCompilerError as error:
        return [f"Nothing was measured, as {error}."]
    stand_in = ", with the model in place of the plant" if "plant" in functions else ""
    where = "every scenario"
    if form.kernel.steps > _MOST_STEPS_OF_SCENARIO:
        where = f"the first {_MOST_STEPS_OF_SCENARIO:,} steps of {where}"
    notes = [f"In closed loop on {which}{stand_in}, in {where}:"]
    if description.form != "pid":
        notes.append(f"The most iterations in a step were {own.most_iterations}.")
    if own.unsolved:
        notes.append(f"{counted(step=own.unsolved)} had NO SOLUTION, so the input was held.")
    if len(runs) > 1:
        (y, u), (exact_y, exact_u) = runs
        notes.append(
            f"Beside float64, float32 moved an input by at most {_share(u, exact_u)} of its range, "
            f"and {'a state' if description.form == 'regulator' else 'an output'} by at most "
            f"{_share(y, exact_y)}. A longer run may differ more. "
            "The certificate is of float64."
        )
    return notes


@eqx.filter_jit
def _drawn(
    kernel: ClosedLoopKernel, words: UInt32[Data, " 3"], indices: UInt32[Data, " n"]
) -> PyTree:
    return lax.map(lambda index: kernel.sample_plant(sample_key(words, index, PLANT)), indices)


def _plants(kernel: ClosedLoopKernel, certificate: Any) -> tuple[PyTree, str]:
    steps = sum(each.steps for each in kernel.scenarios)
    count = int(np.clip(_MOST_STEPS_TRIED // steps, _FEWEST_PLANTS, _MOST_PLANTS))
    if certificate is None:
        seed, stream, indices = 0, Stream.DISPLAY, np.arange(_FEWEST_PLANTS)
        which = f"{len(indices)} random plants"
    else:
        seed, (stream, first) = certificate.seed, certificate.drawn_from
        worst = [each.place for each in certificate.worst] or [int(certificate.costs.argmax())]
        indices = (
            first
            + np.array(list(dict.fromkeys([*worst, *range(min(count, certificate.plants))])))[
                :count
            ]
        )
        which = (
            f"{len(indices):,} of the certificate's {certificate.plants:,} plants, with its worst"
        )
    with jax.core.eval_context(), jax.enable_x64(), jax.threefry_partitionable(True):
        return _drawn(kernel, stream_words(seed, Stream(stream)), indices.astype(np.uint32)), which


def _in_every_scenario(
    form: Form, plants: PyTree, controllers: CompiledControllers
) -> tuple[Float[np.ndarray, "steps plants p"], Float[np.ndarray, "steps plants m"]]:
    def control(step: int, seen: Observation) -> np.ndarray:
        if step == 0:
            is_as_first = np.array_equal(seen.last_u[0], form.definition.u0)
            controllers.begin(len(seen.y), None if is_as_first else seen.last_u[0])
        return controllers.step(seen.y, flat_signals(form, seen), int(seen.mode[0]))

    scenarios = enumerate(form.kernel.scenarios)
    runs = [
        run_on_host(form.kernel, plants, index, control, min(each.steps, _MOST_STEPS_OF_SCENARIO))
        for index, each in scenarios
    ]
    outputs, inputs = map(np.concatenate, zip(*runs, strict=True))
    return outputs, inputs


def _share(values: np.ndarray, exact: np.ndarray) -> str:
    """The largest difference, over each signal's range on the plants that stayed finite."""
    sound = np.isfinite(exact).all(axis=(0, 2))
    if not sound.any():
        return "an unknown share"
    ranges = np.ptp(exact[:, sound], axis=(0, 1))
    shares = np.abs(values - exact)[:, sound] / np.where(ranges > 0, ranges, np.inf)
    return f"{100 * shares.max():.2g}%"
