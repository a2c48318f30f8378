"""Simulating a problem whose plant runs outside JAX. Its draws and its linear loop stay inside."""

import traceback
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxtune.base.leaves import in_precision, item
from jaxtune.engine.jax_simulator import JaxSimulator, Pairs
from jaxtune.engine.samples import NO_SAMPLES, Chunk, Crash
from jaxtune.engine.simulator import Task
from jaxtune.errors import SimulationError
from jaxtune.problem.kernel import ExternalSimulation, PlantError, SampleRequest


@dataclass(frozen=True, eq=False)
class ExternalSimulator(JaxSimulator):
    external: ExternalSimulation

    def run(self, task: Task, turn: int, start: int, count: int) -> Chunk:
        try:
            return super().run(task, turn, start, count)
        except SimulationError as error:
            if not isinstance(failure := error.__cause__, PlantError):
                raise
            cause = traceback.format_exception(failure.__cause__) if failure.__cause__ else []
            return Chunk(
                NO_SAMPLES, Crash(start + (error.index or 0), str(failure), "".join(cause))
            )

    @property
    def _trajectories_a_call(self) -> int:
        return 1

    def _simulated(self, requests: list[SampleRequest], pairs: Pairs, count: int) -> list[tuple]:
        pairs = in_precision(jax.device_get(pairs), "float64")
        return [self._in_scenario(request, pairs, count) for request in requests if count]

    def _in_scenario(self, request: SampleRequest, pairs: Pairs, count: int) -> tuple:
        """As `compiled.simulate` gives it."""
        nominal_plants = self.code.kernel.nominal_plants  # type: ignore[attr-defined]
        nominals = len(next(iter(jax.tree.leaves(nominal_plants)), [0]))
        samples, trajectory = [], None
        for index in range(count):
            plant, controller = item(pairs, index)
            plants = [(item(nominal_plants, i), request.nominal) for i in range(nominals)]
            outcomes = []
            for each, is_asked in [*plants, (plant, request.actual)]:
                outcome = self.external.blank_outcome()
                try:
                    if is_asked:
                        run = each, controller, request.scenario, request.overshoot
                        outcome, trajectory = self.external.simulate(*run)
                except PlantError as error:
                    raise SimulationError(f"The plant {error}.", index) from error
                outcomes.append(outcome)
            samples.append((_stacked(outcomes[:-1]), outcomes[-1]))
        return *_stacked(samples), _stacked([trajectory])


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *each: np.stack(each), *trees)
