"""A PID controller for one choice of gains, ready to run or to export."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxtune.controllers.pid.definition import PIDDefinition
from jaxtune.controllers.weights import PIDGains
from jaxtune.errors import InputError, SimulationError
from jaxtune.mpc.running import (
    RUNAWAY,
    SignalReader,
    StepStatus,
    plausible_size,
    present_bounds,
    refuse_untold,
)
from jaxtune.mpc.unit_kernel import UnitKernel
from jaxtune.scenarios.known_signals import NO_BOUND


@eqx.filter_jit
def _coefficients_and_first_state(kernel: UnitKernel, gains: PIDGains) -> Any:
    nominal = jax.tree.map(lambda each: jnp.asarray(each)[0], kernel.nominal_plants)
    loop = kernel.loop(nominal, prepared := kernel.prepare(gains))
    state = loop.plant.init(loop.scenario.x0, loop.scenario.disturbances)
    return prepared, kernel.controller.init(prepared, loop.start(state))


class TunedPID:
    """Call `pid(y, reference)` once a step for the next input, in absolute units.

    It is what `problem.controller(gains)` gives for a `definition` and a `kernel`. `gains` has them
    in full, and `first_state` is where `reset` begins. It keeps the `last_u` that it gave, and the
    last step's `status`.

    If it is `strict`, a bad measurement raises an error. If not, the `status` says so, and the last
    input is held.
    """

    def __init__(
        self, definition: PIDDefinition, kernel: UnitKernel, gains: PIDGains, strict: bool = True
    ) -> None:
        d = self._definition = definition
        with jax.core.eval_context(), jax.enable_x64():
            self.gains = jax.device_get(kernel.full_weights(gains))
            found = jax.device_get(_coefficients_and_first_state(kernel, self.gains))
        self._coefficients, self.first_state = found
        if not np.isfinite(self._coefficients).all():
            raise InputError(
                "These gains give no controller. Make each finite, and ti and td 0 or more."
            )
        self.strict = strict
        self._places = [d.measured_outputs.index(output) for output in d.outputs]
        self._largest_y = plausible_size(d.trim.y, d.y_scale)
        self._largest_u = plausible_size(d.trim.u, d.u_scale)
        self.reset()

    def reset(self) -> None:
        """Forget the past, and begin as the first scenario does."""
        self._begin(self.first_state.integral, self.first_state.last_y, self._definition.u0)

    def start(self, y: Any = None, u: Any = None, disturbance: Any = None) -> None:
        """Begin without a bump, as if the plant were at rest with these signals, or at the trim.

        `y` are the measurements, and `u` is the input that acts now. PID uses no `disturbance`.
        """
        d, read, (kp, b, *_) = self._definition, SignalReader(self.strict), self._coefficients
        offset, u = (
            np.zeros(len(kp)),
            d.trim.u if u is None else read.sensors("u", u, len(d.trim.u)),
        )
        u = u if read.is_good(u, self._largest_u) else d.trim.u
        if y is not None:
            y = read.sensors("y", y, len(d.measured_outputs))[self._places]
            offset = (
                y - d.trim.y[d.outputs] if read.is_good(y, self._largest_y[d.outputs]) else offset
            )
        self._begin((u - d.trim.u)[d.inputs] + kp * (1 - b) * offset, offset, u)

    def _begin(self, integral: np.ndarray, last_y: np.ndarray, u: np.ndarray) -> None:
        d = self._definition
        self._integral, self._derivative, self._last_y = integral, 0 * integral, last_y
        self.last_u, self.status = u.copy(), StepStatus.FINE
        self._reference = d.trim.y[d.tracked_outputs]
        self._known = {each.key: SignalReader(True).known(d, each, None) for each in d.known}

    def __call__(
        self,
        y: Float[ArrayLike, " measurements"],
        reference: Float[ArrayLike, " loops"] | None = None,
        disturbance: Any = None,
        *,
        applied: Float[ArrayLike, " m"] | None = None,
        u_min: Any = None,
        u_max: Any = None,
    ) -> Float[np.ndarray, " m"]:
        """The `reference` is in the order of the model's outputs, and by default is their trim.

        `applied` is the input that acted since the last call, if it was not the one given.
        """
        d, read, tables = (
            self._definition,
            SignalReader(self.strict),
            {"u_min": u_min, "u_max": u_max},
        )
        kp, b, reset, decay, kick = self._coefficients
        refuse_untold(d, tables)
        y = read.sensors("y", y, len(d.measured_outputs))[self._places]
        reference = d.trim.y[d.tracked_outputs] if reference is None else reference
        reference = read.rows("reference", reference, len(kp), 0, 1)[0]
        known = {each.key: read.known(d, each, tables[each.key]) for each in d.known}
        last_u = self.last_u if applied is None else read.sensors("applied", applied, len(d.trim.u))
        last_u = read.or_last(last_u, self.last_u, self._largest_u)
        self._reference = read.or_last(
            reference, self._reference, self._largest_y[d.tracked_outputs]
        )
        self._known = {
            key: read.or_last(new, self._known[key], NO_BOUND) for key, new in known.items()
        }
        self._integral = self._integral + reset * (last_u - self.last_u)[d.inputs]

        lower, upper = present_bounds(d, self._known)
        u, is_finite = np.clip(last_u, lower, upper), True
        if read.is_good(y, self._largest_y[d.outputs]):
            y, trim = y - d.trim.y[d.outputs], d.trim.y[d.outputs]
            r = self._reference[np.searchsorted(d.tracked_outputs, d.outputs)] - trim
            self._derivative = decay * self._derivative - kick * (y - self._last_y)
            v = d.trim.u.copy()
            v[d.inputs] += kp * (b * r - y) + self._integral + self._derivative
            if is_finite := bool(np.all(np.abs(v) <= RUNAWAY)):
                u = np.clip(np.clip(v, last_u + d.slew_min, last_u + d.slew_max), lower, upper)
                self._integral = self._integral + reset * (kp * (r - y) + (u - v)[d.inputs])
            elif self.strict:
                raise SimulationError("The integral has run away. Make ti longer than dt / 2.")
            else:
                self._integral = (u - d.trim.u)[d.inputs]
            self._last_y = y
        self.last_u, self.status = u, read.status(False, is_finite)
        return u.copy()
