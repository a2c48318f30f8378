"""The arguments of an MPC or PID problem, on their way to the parts that check and use them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from jaxtyping import Array, Float, PRNGKeyArray, PyTree


@dataclass(frozen=True, eq=False, kw_only=True)
class ProblemArguments:
    """As the user gave them, so an `Any` may be numbers, expressions, a function or a system."""

    # The problem
    name: str = "MPC"
    form: str = "regulator"
    parameters: Any = None
    plant: Any = None
    operating_point: Any = None
    spec: Any = None
    scenario: Any = None
    baseline: Any = None
    threshold: float | None = None
    risk: float = 0.05

    # [model]
    A: Any = None
    B: Any = None
    C: Any = None
    Bd: Any = None
    G: Any = None
    Gd: Any = None
    dxdt: Any = None
    intermediates: Any = None
    outputs: Any = None
    states: Any = None
    inputs: Any = None
    disturbances: Any = None
    dt: float | None = None
    continuous: bool = False
    x_trim: Any = 0.0
    u_trim: Any = 0.0
    y_trim: Any = 0.0
    d_trim: Any = 0.0
    measured_outputs: Any = None
    measured_disturbances: Any = None
    state_names: list[str] | None = None
    input_names: list[str] | None = None
    output_names: list[str] | None = None
    disturbance_names: list[str] | None = None

    # [uncertainty]
    relative: float = 0.0
    A_std: Any = 0.0
    B_std: Any = 0.0

    # [mpc]
    horizon: int = 10
    control_horizon: Any = None
    terminal: Any = None
    solver: str = "active-set"
    u_min: Any = None
    u_max: Any = None
    slew: Any = None
    slew_min: Any = None
    slew_max: Any = None
    x_min: Any = None
    x_max: Any = None
    y_min: Any = None
    y_max: Any = None
    M: Any = None
    f: Any = None
    E: Any = None
    h: Any = None
    slack_weight: float = 1e5
    tracked_outputs: Any = None
    softness: Any = 1.0
    u_target: Any = None
    preview: Any = False
    estimator: str = "kalman"
    offset_model: Any = None
    process_noise: str = "input"
    schedule_on: Any = None
    hysteresis: float = 0.0

    # [pid]
    loops: Any = None
    derivative_filter: Any = 10.0

    # [scenario]
    steps: Any = None
    modes: Any = 0
    x0: Any = None
    x0_estimate: Any = None
    u0: Any = None
    price: Any = None
    reference: Any = None
    disturbance: Any = None
    noise: Any = 0.0
    disturbance_noise: Any = 0.0

    # [search]
    q_mean: float = 1.0
    r_mean: float = 0.01
    x_scale: Any = 1.0
    u_scale: Any = 1.0
    y_scale: Any = 1.0
    d_scale: Any = 1.0
    shared_weights: bool = False
    ranges: Any = None

    # Parts that the user replaces
    sample_plant: Callable[[PRNGKeyArray], PyTree] | None = None
    fleet: PyTree = None
    sample_controller: Callable[[PRNGKeyArray], Any] | None = None
    trajectory_cost: Callable[[Any], Float[Array, ""]] | None = None
    plant_step: Callable[[PyTree, Array, Array, Array], Array] | None = None
    nominal_plant: PyTree = None
    nominal_plants: PyTree = None

    # For a plant that runs outside JAX
    time_limit: float | None = None
    on_error: str = "raise"

    @property
    def set_keys(self) -> set[str]:
        """The arguments that differ from their defaults."""
        plain = (type(None), bool, int, float, str)
        return {
            key
            for key, value in vars(self).items()
            if not (isinstance(value, plain) and value == _DEFAULTS[key])
        }

    def without(self, keys: Iterable[str]) -> "ProblemArguments":
        """With the default for each of these `keys`."""
        return replace(self, **{key: _DEFAULTS[key] for key in keys})

    def value_of(self, key: str) -> Any:
        return getattr(self, key)


_DEFAULTS = vars(ProblemArguments())
