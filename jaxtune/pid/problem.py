"""The problem of tuning PID loops."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtune.errors import renamed
from jaxtune.mpc.closed_loop_problem import ClosedLoopProblem
from jaxtune.pid.assembly import assemble
from jaxtune.problem_arguments import ProblemArguments
from jaxtune.simulation.trajectory import Trajectory


class PIDProblem(ClosedLoopProblem):
    """Tune the `PIDGains` of one or more loops. The arguments are the keys of a problem file.

    - `loops`: Pairs of a measured output and the input that controls it, by name or by index.
    - `derivative_filter`: The derivative's greatest gain, as a multiple of `kp`.
    - `u_min`, `u_max`, `slew`, `slew_min`, `slew_max`: Bounds on the input, and on its change.
    - `y_min`, `y_max`: Bounds that the outputs are judged by. The controller does not know them.
    - `baseline`: The gains in use today. The SIMC rule gives a `kp` or a `ti` that is left out.
    - `ranges`: A range or a fixed value for each gain.

    The others are as for the tracking form of `jaxtune.mpc.MPCProblem`:

    - The model: `A`, `B`, `C`, `Bd`; `G`, `Gd`; or `states`, `inputs`, `disturbances`, `dxdt`,
      `intermediates`, `outputs`. With it go `dt`, `continuous`, `x_trim`, `u_trim`, `y_trim`,
      `d_trim`, `measured_outputs`, and `measured_disturbances`, which PID does not use.
    - Labels and sizes: `name`, `state_names`, `input_names`, `output_names`, `disturbance_names`,
      `u_scale`, `y_scale`.
    - The fleet: `parameters`, `plant`, `relative`, `A_std`, `B_std`, `time_limit`, `on_error`.
    - The tests: `scenario`, `steps`, `x0`, `u0`, `reference`, `disturbance`, `noise`,
      `disturbance_noise`.
    - The goal: `spec`, `threshold`, `risk`.
    - Parts to replace: `sample_plant`, `fleet`, `sample_controller`, `trajectory_cost`,
      `nominal_plant`, `nominal_plants`.
    """

    def __init__(
        self,
        A: Any = None,
        B: Any = None,
        C: Any = None,
        *,
        loops: Any = None,
        derivative_filter: Any = 10.0,
        name: str = "PID",
        dt: float | None = None,
        continuous: bool = False,
        parameters: Any = None,
        plant: Any = None,
        spec: Any = None,
        scenario: Any = None,
        baseline: Any = None,
        Bd: Any = None,
        G: Any = None,
        Gd: Any = None,
        states: Any = None,
        inputs: Any = None,
        disturbances: Any = None,
        dxdt: Any = None,
        intermediates: Any = None,
        outputs: Any = None,
        x_trim: Any = 0.0,
        u_trim: Any = 0.0,
        y_trim: Any = 0.0,
        d_trim: Any = 0.0,
        state_names: list[str] | None = None,
        input_names: list[str] | None = None,
        output_names: list[str] | None = None,
        disturbance_names: list[str] | None = None,
        measured_outputs: Any = None,
        measured_disturbances: Any = None,
        relative: float = 0.0,
        A_std: Any = 0.0,
        B_std: Any = 0.0,
        u_min: Any = None,
        u_max: Any = None,
        slew: Any = None,
        slew_min: Any = None,
        slew_max: Any = None,
        y_min: Any = None,
        y_max: Any = None,
        steps: Any = None,
        x0: Any = None,
        u0: Any = None,
        reference: Any = None,
        disturbance: Any = None,
        noise: Any = 0.0,
        disturbance_noise: Any = 0.0,
        u_scale: Any = 1.0,
        y_scale: Any = 1.0,
        ranges: Any = None,
        threshold: float | None = None,
        risk: float = 0.05,
        sample_plant: Callable[[PRNGKeyArray], PyTree] | None = None,
        fleet: PyTree = None,
        sample_controller: Callable[[PRNGKeyArray], Any] | None = None,
        trajectory_cost: Callable[[Trajectory], Float[Array, ""]] | None = None,
        nominal_plant: PyTree = None,
        nominal_plants: PyTree = None,
        time_limit: float | None = None,
        on_error: str = "raise",
    ) -> None:
        arguments = {k: value for k, value in locals().items() if k not in ("self", "__class__")}
        with renamed("mpc", "pid"):
            self._build(ProblemArguments(**arguments, form="pid"), assemble)
