"""A closed loop under an MPC, cut open at the QP, which each fast driver solves its own way.

One step of `reference.run` is `build_qp`, then the solver, then `advance`.
"""

from typing import NamedTuple

from jaxtyping import Array, Float, Int, PyTree

from jaxtune.controllers.mpc.controller import MPC, PreparedMPC
from jaxtune.controllers.mpc.parametric_qp import ParametricQP
from jaxtune.controllers.mpc.step_qp import Constraints, StepQP
from jaxtune.estimators.interface import Estimate
from jaxtune.plants.interface import PlantSignals
from jaxtune.simulation.closed_loop import ClosedLoop, Rig


class States(NamedTuple):
    rig: Rig
    prediction: PyTree  # the estimator's


class MPCLoop(ClosedLoop):
    controller: MPC
    prepared: PreparedMPC

    @property
    def constraints(self) -> Constraints:
        return self.controller.constraints

    @property
    def parametric(self) -> ParametricQP:
        return self.prepared.parametric

    def init(self) -> States:
        return States(self.begin()[0], self.controller.estimator.init(self.scenario.x0_estimate))

    def build_qp(
        self, states: States, last_u: Float[Array, " m"], step: Int[Array, ""]
    ) -> tuple[StepQP, Estimate, PlantSignals]:
        signals, observation = self.observe(states.rig, last_u, step)
        return *self.controller.build_qp(self.prepared, states.prediction, observation), signals

    def advance(
        self, states: States, estimate: Estimate, u: Float[Array, " m"], step: Int[Array, ""]
    ) -> States:
        rig = self.apply(states.rig, u, step)
        return States(rig, self.controller.estimator.predict(estimate, u))
