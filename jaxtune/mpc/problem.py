"""The problem of tuning the weights of a constrained MPC, in either form."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtune.keys import FORMS, choice
from jaxtune.mpc.closed_loop_problem import (
    ClosedLoopProblem,
    arguments_of,
    form_of,
)
from jaxtune.mpc.regulator import assembly as regulator
from jaxtune.mpc.tracking import assembly as tracking
from jaxtune.plants.records import Plant
from jaxtune.problem_arguments import ProblemArguments
from jaxtune.simulation.trajectory import Trajectory


class MPCProblem(ClosedLoopProblem):
    """Tune the weights of an MPC. `form` is "regulator" or "tracking".

    The regulator feeds back the whole state of `x+ = x_trim + A (x - x_trim) + B (u - u_trim)`, and
    its `Q` and `R` are tuned. Each array is shared, or given for each mode. One number serves for
    every entry, and any entry may be an expression in the parameters. A vector may also be a dict
    from signals' names to their values.

    - `parameters`: Each name's number, or its `value` with `std`, `relative`, or `min` and `max`.
      Under "table", columns of measured units.
    - `spec`: Specifications, as a list of dicts. The cost is then the worst of measure over limit.
    - `scenario`: Several scenarios, as a list of dicts. Each has a `name`, and any keys of a
      problem file's [scenario], such as `steps`, `x0` and `reference`.
    - `baseline`: The weights in use today. By default, the usual first guess.
    - `A`, `B`, `C`: The model and its outputs. `A` may be a state-space system, or a list of them.
    - `dt`, `continuous`: The sample time, and whether the model is still to be discretised.
    - `x_trim`, `u_trim`: The set-point, and the input that holds it.
    - `name`, `state_names`, `input_names`, `output_names`: Labels.
    - `relative`, `A_std`, `B_std`: Standard deviations of Gaussian noise on each entry.
    - `horizon`, `solver`: Steps of prediction; "active-set" or "boxosqp".
    - `x_min`, `x_max`, `M`, `f`: Bounds on the state, with `M x <= f`. They soften if they must.
    - `u_min`, `u_max`, `slew`, `E`, `h`: Hard bounds on the input and its change, with `E u <= h`.
    - `slew_min`, `slew_max`: Unequal bounds on that change. The first is at most 0.
    - `terminal`: "lqr" for the infinite-horizon cost, or a multiple of the last stage's weight.
    - `modes`, `steps`, `x0`, `u0`: The modes, how long each lasts, the first state and last input.
    - `q_mean`, `r_mean`, `x_scale`, `u_scale`: Mean eigenvalues of weights on the scaled signals.
    - `threshold`, `risk`: The goal that calls take by default.

    These serve both forms. With any of them, a regulator has one mode.

    - `Bd`: With `A`, `B` and `C`, how disturbances enter. Each may be a function of the parameters.
    - `states`, `inputs`, `disturbances`, `dxdt`, `outputs`: Or differential equations in these
      names; or the functions `dxdt(x, u, d, parameters)` and `outputs(x, d, parameters)`.
    - `intermediates`: Named expressions that `dxdt` and `outputs` may use.
    - `plant`: What is simulated, if that is not the model: a dict of these keys, or a system. It
      may also run outside JAX: `{"fmu": path}`, or an object whose `reset(parameters)` and
      `step(u, d)` each return the outputs.
    - `time_limit`, `on_error`: For such a plant, as in `PythonProblem`.
    - `d_trim`, `disturbance_names`: The disturbances' trim, and their labels.
    - `disturbance`: Rows of a time and the values that hold from then on; or a dict or data frame
      of named columns. A value may be an expression in the time `t`.
    - `noise`, `disturbance_noise`: Standard deviations, for each measurement and disturbance. A
      regulator measures each state.

    The tracking form follows set-points from measured outputs, and its `TrackingWeights` are tuned.

    - `G`, `Gd`: Transfer functions from inputs and disturbances, as text in `s` or as systems.
    - `y_trim`: The outputs' trim, for `G`.
    - `measured_outputs`, `measured_disturbances`, `tracked_outputs`: Indices or names.
    - `control_horizon`: The number of free moves, or a list of how long each is held.
    - `preview`: What is known ahead, of "reference", "disturbance", "bounds" and "price".
    - `estimator`: "kalman", or "state" to measure the state.
    - `offset_model`: Where the filter has integrators: "output", "input", "none", or names.
    - `process_noise`, `x0_estimate`: Whether the filter's noise is on each "input" or "state"; and
      its first estimate, as numbers or "x0".
    - `y_min`, `y_max`, `slack_weight`, `softness`: Soft bounds on the outputs, the cost of passing
      them, and each output's share of the slack.
    - `u_target`: What the input weight pulls to: numbers, or "steady".
    - `reference`, `price`: The set-points and the inputs' prices, in the form of `disturbance`.
      `u_target`, `y_min`, `y_max`, `u_min` and `u_max` may also be such rows.
    - `operating_point`: For gain scheduling, a list of dicts. Each has `at`, and its own trims,
      parameters or matrices.
    - `schedule_on`, `hysteresis`, `shared_weights`: The measured signals that `at` refers to; how
      much nearer another point must be to take over; and whether all points have the same weights.
    - `y_scale`, `d_scale`: The typical sizes of the outputs and the disturbances.
    - `ranges`: A range or a fixed value for each weight.

    Those are the keys of a problem file. The rest replace a part:

    - `sample_plant(key)` or `fleet`, a set of plants to draw from, for the Gaussian uncertainty.
    - `sample_controller(key) -> Weights`, for the paper's weight sampler.
    - `trajectory_cost(run)`, for the tracking cost.
    - `plant_step(plant, x, u, mode) -> next x`, for the linear plant. A plant is then any pytree.
    - `nominal_plant`, or `nominal_plants` to average over, for the model in the nominal cost.
    """

    def __init__(
        self,
        A: Any = None,
        B: Any = None,
        C: Any = None,
        *,
        name: str = "MPC",
        dt: float | None = None,
        continuous: bool = False,
        x_trim: Any = 0.0,
        u_trim: Any = 0.0,
        state_names: list[str] | None = None,
        input_names: list[str] | None = None,
        output_names: list[str] | None = None,
        relative: float = 0.0,
        A_std: Any = 0.0,
        B_std: Any = 0.0,
        horizon: int = 10,
        x_min: Any = None,
        x_max: Any = None,
        u_min: Any = None,
        u_max: Any = None,
        slew: Any = None,
        M: Any = None,
        f: Any = None,
        E: Any = None,
        h: Any = None,
        solver: str = "active-set",
        modes: Any = 0,
        steps: Any = None,
        x0: Any = None,
        u0: Any = None,
        q_mean: float = 1.0,
        r_mean: float = 0.01,
        x_scale: Any = 1.0,
        u_scale: Any = 1.0,
        threshold: float | None = None,
        risk: float = 0.05,
        sample_plant: Callable[[PRNGKeyArray], PyTree] | None = None,
        fleet: PyTree = None,
        sample_controller: Callable[[PRNGKeyArray], Any] | None = None,
        trajectory_cost: Callable[[Trajectory], Float[Array, ""]] | None = None,
        plant_step: Callable[[PyTree, Array, Array, Array], Array] | None = None,
        nominal_plant: PyTree = None,
        nominal_plants: PyTree = None,
        form: str = "regulator",
        parameters: Any = None,
        spec: Any = None,
        baseline: Any = None,
        Bd: Any = None,
        G: Any = None,
        Gd: Any = None,
        states: Any = None,
        inputs: Any = None,
        disturbances: Any = None,
        dxdt: Any = None,
        outputs: Any = None,
        y_trim: Any = 0.0,
        d_trim: Any = 0.0,
        disturbance_names: list[str] | None = None,
        measured_outputs: Any = None,
        measured_disturbances: Any = None,
        tracked_outputs: Any = None,
        control_horizon: Any = None,
        preview: Any = False,
        offset_model: Any = None,
        y_min: Any = None,
        y_max: Any = None,
        slack_weight: float = 1e5,
        reference: Any = None,
        disturbance: Any = None,
        noise: Any = 0.0,
        disturbance_noise: Any = 0.0,
        y_scale: Any = 1.0,
        ranges: Any = None,
        scenario: Any = None,
        plant: Any = None,
        intermediates: Any = None,
        terminal: Any = None,
        slew_min: Any = None,
        slew_max: Any = None,
        softness: Any = 1.0,
        u_target: Any = None,
        price: Any = None,
        estimator: str = "kalman",
        process_noise: str = "input",
        x0_estimate: Any = None,
        d_scale: Any = 1.0,
        operating_point: Any = None,
        schedule_on: Any = None,
        hysteresis: float = 0.0,
        shared_weights: bool = False,
        time_limit: float | None = None,
        on_error: str = "raise",
    ) -> None:
        arguments = {k: value for k, value in locals().items() if k not in ("self", "__class__")}
        is_tracking = choice("form", form, FORMS) == "tracking"
        assemble = tracking.assemble if is_tracking else regulator.assemble
        self._build(ProblemArguments(**arguments), assemble)

    @property
    def form(self) -> str:
        """Which MPC this is."""
        return arguments_of(self).form

    @property
    def model(self) -> Plant:
        """The discrete-time local models that the MPC predicts with."""
        return jax.tree.map(np.copy, form_of(self).model)
