"""The problem of tuning the weights of a constrained, gain-scheduled MPC."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, cast

import jax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtune.engine.tracing import current_code, version_of_code
from jaxtune.errors import InputError, finite_number, nearest, probability
from jaxtune.leaves import unpacked
from jaxtune.mpc.plants import FleetSampler
from jaxtune.mpc.regulator import kernel as compiled
from jaxtune.mpc.regulator.assembly import Hooks, assemble
from jaxtune.mpc.regulator.definition import Definition, define
from jaxtune.mpc.regulator.tuned import TunedMPC
from jaxtune.mpc.systems import is_continuous, is_system, system_arguments
from jaxtune.mpc.types import Plant, Trajectory, Weights
from jaxtune.problem import Problem


class MPCProblem(Problem):
    """Tune `Q` and `R` of an MPC on the model `x+ = x_trim + A (x - x_trim) + B (u - u_trim)`.

    Each array is shared, or given for each mode. One number serves for every entry.

    - `A`, `B`, `C`: The model and its outputs. `A` may be a state-space system, or a list of them.
    - `dt`, `continuous`: The sample time, and whether the model is still to be discretised.
    - `x_trim`, `u_trim`: The set-point, and the input that holds it.
    - `name`, `state_names`, `input_names`, `output_names`: Labels.
    - `relative`, `A_std`, `B_std`: Standard deviations of Gaussian noise on each entry.
    - `horizon`, `solver`: Steps of prediction; "active-set" or "boxosqp".
    - `x_min`, `x_max`, `M`, `f`: Bounds on the state, with `M x <= f`. They soften if they must.
    - `u_min`, `u_max`, `slew`, `E`, `h`: Hard bounds on the input and its change, with `E u <= h`.
    - `modes`, `steps`, `x0`, `u0`: The modes, how long each lasts, the first state and last input.
    - `q_mean`, `r_mean`, `x_scale`, `u_scale`: Mean eigenvalues of weights on the scaled signals.
    - `threshold`, `risk`: The goal that calls take by default.

    Those are the keys of a problem file. The rest replace a part:

    - `sample_plant(key)` or `fleet`, a set of plants to draw from, for the Gaussian uncertainty.
    - `sample_controller(key) -> Weights`, for the paper's weight sampler.
    - `trajectory_cost(run)`, for the tracking cost.
    - `plant_step(plant, x, u, mode) -> next x`, for the linear plant. A plant is then any pytree.
    - `nominal_plant`, or `nominal_plants` to average over, for the model in the nominal cost.
    """

    def __init__(
        self,
        A: Any,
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
        sample_controller: Callable[[PRNGKeyArray], Weights] | None = None,
        trajectory_cost: Callable[[Trajectory], Float[Array, ""]] | None = None,
        plant_step: Callable[[PyTree, Array, Array, Array], Array] | None = None,
        nominal_plant: PyTree = None,
        nominal_plants: PyTree = None,
    ) -> None:
        given = {key: value for key, value in locals().items() if key not in ("self", "__class__")}
        self._arguments = dict(given)
        if is_system(A):
            given |= system_arguments(A, given)
        if not isinstance(name, str):
            raise InputError(f"name must be text, not {name!r}. Put it in quotes.")
        self._given = given
        self._definition = define(given)
        self._hooks = Hooks(*(given[key] for key in Hooks._fields))
        self._mpc = assemble(self._definition, self._hooks)
        self._version = current_code(self._mpc).version
        super().__init__(
            self._sample_controller,
            self._sample_plant,
            self._cost,
            self._nominal_cost,
            name=name,
            threshold=None if threshold is None else finite_number("goal.threshold", threshold),
            risk=probability("goal.risk", risk),
        )
        self._kernel = self._mpc
        self._description, self._sizes = self._describe(), self._definition.sizes()

    @property
    def model(self) -> Plant:
        """The discrete-time local models that the MPC predicts with."""
        return jax.tree.map(lambda matrix: matrix.copy(), self._mpc.design.model)

    @property
    def nominal_plant(self) -> PyTree:
        """The plant behind the nominal cost: the first, if that is a mean over several."""
        return unpacked(jax.tree.map(lambda leaf: leaf[0].copy(), self._mpc.nominal_plants))

    def simulate(self, plant: PyTree, weights: Weights) -> Trajectory:
        """The closed loop of `plant` and `weights`. Works under `jit`, `vmap` and `grad`."""
        return self._call(compiled.simulate, *self._pair(plant, weights))

    def controller(self, weights: Weights) -> TunedMPC:
        """The MPC with these `weights`, as a function of the state, the last input and the mode."""
        return TunedMPC(self._mpc, weights)

    def replace(self, **changes: Any) -> "MPCProblem":
        """The same problem with `changes` to its arguments."""
        for key in changes.keys() - self._given.keys():
            raise InputError(f"MPCProblem has no argument '{key}'. {nearest(key, self._given)}")
        given = self._given
        if is_system(changes.get("A")):
            # What the old model settled, or gave beside it, is now the new system's to settle.
            stale = {"B": None, "continuous": False} | {
                key: self._arguments[key] for key in given if key.endswith(("C", "_names"))
            }
            given = given | stale | ({} if is_continuous(changes["A"]) else {"dt": None})
        problem = MPCProblem(**given | changes)
        problem._arguments = self._arguments | changes
        return problem

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with version_of_code(self._version):
            return function(self._mpc, *arguments)

    def _pair(self, plant: PyTree, weights: Weights) -> tuple[PyTree, Weights]:
        return self._mpc.full_plant(plant), self._mpc.full_weights(weights)

    def _sample_controller(self, key: PRNGKeyArray) -> Weights:
        return self._call(compiled.sample_controller, key)

    def _sample_plant(self, key: PRNGKeyArray) -> PyTree:
        return unpacked(self._call(compiled.sample_plant, key))

    def _cost(self, plant: PyTree, weights: Weights) -> Float[Array, ""]:
        return self._call(compiled.outcome, *self._pair(plant, weights)).cost

    def _nominal_cost(self, weights: Weights) -> Float[Array, ""]:
        return self._call(compiled.nominal_outcome, self._mpc.full_weights(weights)).cost

    def _describe(self) -> dict[str, Any]:
        hooks = {name: hook for name, hook in self._hooks._asdict().items() if hook is not None}
        # Linear plants are data that a saved run can hold. Functions are only named.
        data: dict[str, Any] = {}
        if "plant_step" not in hooks:
            if "fleet" in hooks:
                data["fleet"] = cast(FleetSampler, self._mpc.draw_plant).plants
            if hooks.keys() & {"nominal_plant", "nominal_plants"}:
                data["nominal_plants"] = self._mpc.nominal_plants
        functions = sorted(name for name, hook in hooks.items() if callable(hook))
        return {
            "complete": not functions,
            "functions": functions,
            "mpc": asdict(self._definition) | {key: tuple(plants) for key, plants in data.items()},
        }


def from_description(description: dict[str, Any], **goal: Any) -> MPCProblem | None:
    """The MPC that a saved run describes, without the user's functions; None for other problems."""
    return MPCProblem(**description["mpc"], **goal) if "mpc" in description else None


def definition_of(problem: MPCProblem) -> Definition:
    return problem._definition
