"""An MPC is an estimator and a parametric QP. The two forms differ only in how they `prepare`."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxtune.controllers.interface import Controller, LinearController, Move, linearised
from jaxtune.controllers.mpc.parametric_qp import ParametricQP
from jaxtune.controllers.mpc.solving import WarmStart, solve_step
from jaxtune.controllers.mpc.step_qp import Constraints, StepQP
from jaxtune.estimators.interface import Estimator, Observation


class PreparedMPC(NamedTuple):
    parametric: ParametricQP
    filter_gain: Float[Array, "measurements z"] | None


class MPCState(NamedTuple):
    prediction: Float[Array, " z"] | None  # the estimator's
    warm: WarmStart


class MPC(Controller):
    constraints: Constraints
    estimator: Estimator

    def init(self, prepared: PreparedMPC) -> MPCState:
        return MPCState(self.estimator.init(), WarmStart.cold(self.constraints))

    def build_qp(
        self, prepared: PreparedMPC, prediction: Array | None, observation: Observation
    ) -> StepQP:
        z = self.estimator.correct(prepared.filter_gain, prediction, observation)
        return StepQP(
            self.constraints, prepared.parametric, z, observation.last_u, observation.mode
        )

    def step(
        self, prepared: PreparedMPC, state: MPCState, observation: Observation
    ) -> tuple[MPCState, Move]:
        qp = self.build_qp(prepared, state.prediction, observation)
        warm, solution = solve_step(qp, state.warm)
        prediction = self.estimator.predict(qp.z, solution.u)
        return MPCState(prediction, warm), Move(solution.u, solution.kind)

    def linearise(self, prepared: PreparedMPC, point: Observation) -> LinearController:
        """While no bound is active."""

        def unconstrained_step(prediction: Array | None, observation: Observation) -> tuple:
            qp = self.build_qp(prepared, prediction, observation)
            u = qp.unconstrained_input()
            return self.estimator.predict(qp.z, u), Move(u)

        return linearised(unconstrained_step, self.estimator.init(), point)
