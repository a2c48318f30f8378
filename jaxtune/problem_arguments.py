"""The arguments of an `MPCProblem`, on their way to the parts that check and use them."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from jaxtyping import Array, Float, PRNGKeyArray, PyTree


@dataclass(frozen=True, eq=False, kw_only=True)
class ProblemArguments:
    """As the user gave them, so an `Any` may be numbers, expressions, a function or a system."""

    # The problem
    name: str
    form: str
    parameters: Any
    spec: Any
    scenario: Any
    baseline: Any
    threshold: float | None
    risk: float

    # [model]
    A: Any
    B: Any
    C: Any
    Bd: Any
    G: Any
    Gd: Any
    dxdt: Any
    outputs: Any
    states: Any
    inputs: Any
    disturbances: Any
    dt: float | None
    continuous: bool
    x_trim: Any
    u_trim: Any
    y_trim: Any
    d_trim: Any
    measured_outputs: Any
    measured_disturbances: Any
    state_names: list[str] | None
    input_names: list[str] | None
    output_names: list[str] | None
    disturbance_names: list[str] | None

    # [uncertainty]
    relative: float
    A_std: Any
    B_std: Any

    # [mpc]
    horizon: int
    control_horizon: int | None
    solver: str
    u_min: Any
    u_max: Any
    slew: Any
    x_min: Any
    x_max: Any
    y_min: Any
    y_max: Any
    M: Any
    f: Any
    E: Any
    h: Any
    slack_weight: float
    tracked_outputs: Any
    preview: bool
    offset_model: str | None

    # [scenario]
    steps: Any
    modes: Any
    x0: Any
    u0: Any
    reference: Any
    disturbance: Any
    noise: Any
    disturbance_noise: Any

    # [search]
    q_mean: float
    r_mean: float
    x_scale: Any
    u_scale: Any
    y_scale: Any
    ranges: Any

    # Parts that the user replaces
    sample_plant: Callable[[PRNGKeyArray], PyTree] | None
    fleet: PyTree
    sample_controller: Callable[[PRNGKeyArray], Any] | None
    trajectory_cost: Callable[[Any], Float[Array, ""]] | None
    plant_step: Callable[[PyTree, Array, Array, Array], Array] | None
    nominal_plant: PyTree
    nominal_plants: PyTree

    @staticmethod
    def only(**values: Any) -> "ProblemArguments":
        """With None for all the others."""
        unset: dict[str, Any] = {field.name: None for field in fields(ProblemArguments)}
        return ProblemArguments(**unset | values)

    def value_of(self, key: str) -> Any:
        return getattr(self, key)
