"""An MPC is an estimator and a parametric QP. The two forms differ only in how they `prepare`."""

from typing import NamedTuple

from jaxtyping import Array, Float, PyTree

from jaxtune.controllers.interface import Controller, LinearController, Move, Start, linearised
from jaxtune.controllers.mpc.parametric_qp import ParametricQP
from jaxtune.controllers.mpc.solving import WarmStart, solve_step
from jaxtune.controllers.mpc.step_qp import Constraints, StepQP
from jaxtune.estimators.interface import Estimate, Estimator, Observation


class PreparedMPC(NamedTuple):
    parametric: ParametricQP
    filter_gain: Float[Array, "*modes measurements z"] | None


class MPCState(NamedTuple):
    prediction: PyTree  # the estimator's
    warm: WarmStart


class MPC(Controller):
    constraints: Constraints
    estimator: Estimator

    def init(self, prepared: PreparedMPC, start: Start) -> MPCState:
        return MPCState(self.estimator.init(start.x0_estimate), WarmStart.cold(self.constraints))

    def build_qp(
        self, prepared: PreparedMPC, prediction: PyTree, observation: Observation
    ) -> tuple[StepQP, Estimate]:
        found = self.estimator.correct(prepared.filter_gain, prediction, observation)
        qp = StepQP(self.constraints, prepared.parametric, found.z, observation.last_u, found.mode)
        return qp, found

    def step(
        self, prepared: PreparedMPC, state: MPCState, observation: Observation
    ) -> tuple[MPCState, Move]:
        qp, estimate = self.build_qp(prepared, state.prediction, observation)
        warm, solution = solve_step(qp, state.warm)
        prediction = self.estimator.predict(estimate, solution.u)
        return MPCState(prediction, warm), Move(solution.u, solution.kind)

    def linearise(self, prepared: PreparedMPC, point: Observation) -> LinearController:
        """While no bound is active."""

        def unconstrained_step(prediction: PyTree, observation: Observation) -> tuple:
            qp, estimate = self.build_qp(prepared, prediction, observation)
            u = qp.unconstrained_input()
            return self.estimator.predict(estimate, u), Move(u)

        return linearised(unconstrained_step, self.estimator.init(None), point)
