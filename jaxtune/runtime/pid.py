"""A PID controller for one choice of gains, ready to run or to export."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxtune.controllers.interface import Start, StepStatus
from jaxtune.controllers.moving_bounds import bound_pairs, plausible_size
from jaxtune.controllers.pid.controller import PIDState
from jaxtune.controllers.pid.definition import PIDDefinition
from jaxtune.controllers.weights import PIDGains
from jaxtune.errors import InputError, SimulationError
from jaxtune.estimators.interface import Observation
from jaxtune.problem.closed_loop import ClosedLoopKernel
from jaxtune.runtime.signals import RUNAWAY, SignalReader, present_bounds, refuse_untold
from jaxtune.runtime.stepping import Stepper, in_float64
from jaxtune.scenarios.known_signals import NO_BOUND


@eqx.filter_jit
def _coefficients_and_first_state(kernel: ClosedLoopKernel, gains: PIDGains) -> Any:
    nominal = jax.tree.map(lambda each: jnp.asarray(each)[0], kernel.nominal_plants)
    loop = kernel.loop(nominal, prepared := kernel.prepare(gains))
    return prepared, kernel.controller.init(prepared, loop.begin()[1])


class TunedPID:
    """Call `pid(y, reference)` once a step for the next input, in absolute units.

    It is what `problem.controller(gains)` gives for a `definition` and a `kernel`. `gains` has them
    in full, and `first_state` is where `reset` begins. It keeps the `last_u` that it gave, and the
    last step's `status`.

    If it is `strict`, a bad measurement raises an error. If not, the `status` says so, and the last
    input is held.
    """

    def __init__(
        self,
        definition: PIDDefinition,
        kernel: ClosedLoopKernel,
        gains: PIDGains,
        strict: bool = True,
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
        self._stepper = Stepper(kernel.controller, self._coefficients)
        self._told = kernel.scenarios[0].known
        self._places = [d.measured_outputs.index(output) for output in d.outputs]
        self._largest_y = plausible_size(d.trim.y, d.y_scale)
        self._largest_u = plausible_size(d.trim.u, d.u_scale)
        self._pairs = bound_pairs(d, {each.key: each.size for each in d.known})
        self.reset()

    def reset(self) -> None:
        """Forget the past, and begin as the first scenario does."""
        self._begin(self.first_state)

    def start(self, y: Any = None, u: Any = None, disturbance: Any = None) -> None:
        """Begin without a bump, as if the plant were at rest with these signals, or at the trim.

        `y` are the measurements, and `u` is the input that acts now. PID uses no `disturbance`.
        """
        d, read = self._definition, SignalReader(self.strict)
        u = d.trim.u if u is None else read.sensors("u", u, len(d.trim.u))
        u = u if read.is_good("u", u, self._largest_u) else d.trim.u
        trim = d.trim.y[d.measured_outputs]
        y, is_good = self._measurements(read, trim if y is None else y)
        pid: Any = self._stepper.controller
        self._begin(in_float64(pid.at_rest, self._coefficients, Start(y if is_good else trim, u)))

    def _measurements(self, read: SignalReader, given: Any) -> tuple[np.ndarray, bool]:
        """With 0 for those that no loop uses, and whether the others are plausible."""
        d = self._definition
        y = read.sensors("y", given, len(d.measured_outputs))
        is_good = read.is_good("y", y[self._places], self._largest_y[d.outputs])
        return np.where(np.isin(d.measured_outputs, d.outputs), y, 0), is_good

    def _begin(self, state: PIDState) -> None:
        d, self._state = self._definition, state._asdict()
        self.last_u, self.status = np.array(state.u), StepStatus.FINE
        self._reference = d.trim.y[d.tracked_outputs]
        self._known = {each.key: d.default_of(each) for each in d.known}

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
        d, read = self._definition, SignalReader(self.strict)
        refuse_untold(d, tables := {"u_min": u_min, "u_max": u_max})
        y, has_measurement = self._measurements(read, y)
        reference = d.trim.y[d.tracked_outputs] if reference is None else reference
        reference = read.rows("reference", reference, len(d.outputs), 0, 1)[0]
        known = {each.key: read.known(d, each, tables[each.key]) for each in d.known}
        last_u = self.last_u if applied is None else read.sensors("applied", applied, len(d.trim.u))
        last_u = read.or_last("applied", last_u, self.last_u, self._largest_u)
        largest = self._largest_y[d.tracked_outputs]
        reference = read.or_last("reference", reference, self._reference, largest)
        known = {key: read.or_last(key, known[key], self._known[key], NO_BOUND) for key in known}
        known = read.uncrossed(self._pairs, known, self._known)
        told = tuple(known.get(each.key, np.zeros(each.size)) for each in self._told)
        seen = Observation(y, last_u, reference, known=told, missing=np.array(not has_measurement))
        state, move = self._stepper(self._state, seen)
        is_sane = all(np.all(np.abs(each) <= RUNAWAY) for each in state.values())
        if self.strict and not is_sane:
            raise SimulationError("The integral has run away. Check the gains and the signals.")
        u = np.array(move.u) if is_sane else np.clip(last_u, *present_bounds(d, known))
        self._state = state if is_sane else state | {"integral": (u - d.trim.u)[d.inputs], "u": u}
        self._reference, self._known = reference, known
        self.last_u, self.status = u, read.status(False, is_sane)
        return u.copy()
