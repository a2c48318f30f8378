"""A plant's response to a log's inputs at the log's own times, and its slopes by the unknowns.

The compiled code takes a block of rows, and hands its state on to the next block. So it is compiled
once, whatever the lengths of the logs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxtune.assembly.plant_to_fit import PlantToFit
from jaxtune.base.fields import MOST_STEPS
from jaxtune.errors import InputError
from jaxtune.fitting.logs import Log
from jaxtune.linalg.exponential import exponentials_at
from jaxtune.linalg.small import matvec
from jaxtune.plants.equations.integration import integrate
from jaxtune.plants.equations.model import Equations, as_vector
from jaxtune.plants.equations.trimming import equilibrium
from jaxtune.plants.parameters import Values
from jaxtune.plants.state_space import StateSpaceFamily
from jaxtune.plants.transfer.model import TransferFamily, companion_form

_BLOCK = 512


class Dual(NamedTuple):
    """Values, and their slopes along a first axis: by each unknown, and then each first state."""

    value: Any
    slopes: Any


class Response:
    """Call it with the unknowns, and for a free start the first state, for each row's outputs."""

    def __init__(self, plant: PlantToFit, states: int) -> None:
        self._plant, self.states = plant, states
        self._family: Any = plant.named.model.family
        self._compiled_block = jax.jit(self._block_with_slopes)

    def first_state(self, log: Log, unknowns: np.ndarray) -> Dual:
        """Where the plant rests before the log. The slopes are by the unknowns."""
        return Dual(np.zeros(self.states), np.zeros((len(unknowns), self.states)))

    def __call__(self, log: Log, unknowns: np.ndarray, x0: np.ndarray | None) -> Dual:
        if x0 is None:
            return self._outputs(log, unknowns, self.first_state(log, unknowns))
        slopes = np.eye(len(unknowns) + self.states, self.states, -len(unknowns))
        return self._outputs(log, unknowns, Dual(x0, slopes))

    def _outputs(self, log: Log, unknowns: np.ndarray, first: Dual) -> Dual:
        return self._over_blocks(unknowns, first, *self._rows(log))

    def _rows(self, log: Log) -> tuple[np.ndarray, ...]:
        """The time before each row, what was held over it, and what holds from the row on."""
        return np.diff(log.time, prepend=0), np.vstack([log.before, log.held[:-1]]), log.held

    def _block(self, values: Values, state: Array, *rows: Array) -> tuple[Array, Array]:
        """The state after the last row, and the outputs at each."""
        raise NotImplementedError

    def _values(self, unknowns: Any) -> Values:
        parameters = self._plant.parameters
        values = parameters.nominal() | dict(zip(self._plant.unknowns, unknowns, strict=True))
        return parameters.completed({name: jnp.asarray(value) for name, value in values.items()})

    def _block_with_slopes(self, unknowns: Array, state: Dual, *rows: Array) -> tuple[Dual, Dual]:
        def along(direction: Array, slope: Array) -> tuple:
            return jax.jvp(
                lambda unknowns, x: self._block(self._values(unknowns), x, *rows),
                (unknowns, state.value),
                (direction, slope),
            )

        directions = jnp.eye(len(state.slopes), len(unknowns))
        values, slopes = jax.vmap(along, out_axes=(None, 0))(directions, state.slopes)
        return Dual(values[0], slopes[0]), Dual(values[1], slopes[1])

    def _over_blocks(self, unknowns: np.ndarray, state: Dual, *rows: np.ndarray) -> Dual:
        """The first of the `rows` is the time before each, which is 0 in the padding."""
        count, found = len(rows[0]), []
        spare = [[(0, -count % _BLOCK), *[(0, 0)] * (each.ndim - 1)] for each in rows]
        padded = [
            np.pad(rows[0], spare[0]),
            *map(partial(np.pad, mode="edge"), rows[1:], spare[1:]),
        ]
        for first in range(0, count, _BLOCK):
            block = (each[first : first + _BLOCK] for each in padded)
            state, outputs = jax.device_get(self._compiled_block(unknowns, state, *block))
            found.append(outputs)
        values, slopes = zip(*found, strict=True)
        return Dual(np.concatenate(values)[:count], np.concatenate(slopes, axis=1)[:, :count])


def _held_response(joint: Array, x: Array, times: Array, held: Array) -> Float[Array, "rows n"]:
    """`(x, u) <- expm(joint time) (x, u)` for each row, where `joint` is `[[A, B], [0, 0]]`."""
    return _stepped(exponentials_at(joint, times)[:, : len(x)], x, held)


def _stepped(steps: Float[Array, "rows n n+m"], x: Array, held: Array) -> Float[Array, "rows n"]:
    def advance(x: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (x := matvec(row[0], jnp.concatenate([x, row[1]]))), x

    return lax.scan(advance, x, (steps, held))[1]


class _Matrices(Response):
    """In deviations from the rest before the log. Each output's offset takes up that level."""

    def _rows(self, log: Log) -> tuple[np.ndarray, ...]:
        times, held, _ = super()._rows(log)
        return times, held - log.before

    def _matrices(self, values: Values) -> tuple[Float[Array, "n n+m+d"], Float[Array, "p n"]]:
        family = self._family
        return jnp.hstack([family.A(values), family.B(values), family.Bd(values)]), family.C(values)

    def _block(self, values: Values, state: Array, *rows: Array) -> tuple[Array, Array]:
        top, C = self._matrices(values)
        x = _held_response(jnp.pad(top, ((0, top.shape[1] - len(top)), (0, 0))), state, *rows)
        return x[-1], x @ C.T


class _DiscreteMatrices(_Matrices):
    """Each sample gets the mean of the input over it, and the outputs are interpolated."""

    def _outputs(self, log: Log, unknowns: np.ndarray, first: Dual) -> Dual:
        place, held = log.time / self._plant.named.dt, log.held - log.before
        if (steps := int(place[-1]) + 2) > 10 * MOST_STEPS:
            raise InputError(f"It lasts {steps:,} times model.dt. Check the unit of its time.")
        knots = np.append(place, steps)
        areas = np.pad(np.cumsum(np.diff(knots)[:, None] * held, axis=0), ((1, 0), (0, 0)))
        means = np.diff([np.interp(np.arange(steps + 1), knots, each) for each in areas.T]).T
        index, share = place.astype(int), place[:, None] % 1
        return Dual._make(
            y[..., index, :] * (1 - share) + y[..., index + 1, :] * share
            for y in self._over_blocks(unknowns, first, np.ones(steps), means)
        )

    def _block(self, values: Values, state: Array, *rows: Array) -> tuple[Array, Array]:
        top, C = self._matrices(values)
        x = _stepped(jnp.broadcast_to(top, (_BLOCK, *top.shape)), state, rows[1])
        return x[-1], jnp.vstack([state, x[:-1]]) @ C.T


class _TransferFunctions(Response):
    """Exact for any delay: each path also stops wherever a change of its input reaches it."""

    def __init__(self, plant: PlantToFit) -> None:
        family: Any = plant.named.model.family
        super().__init__(plant, family.states)
        self._delays = jax.jit(lambda unknowns: self._companion(self._values(unknowns)).delay)

    def _companion(self, values: Values) -> Any:
        return companion_form(self._family.paths, values, self._family.dt, jnp)

    def _outputs(self, log: Log, unknowns: np.ndarray, first: Dual) -> Dual:
        paths, time = self._family.paths, log.time / self._family.dt
        delays = np.asarray(self._delays(unknowns))
        delays = np.where(delays >= 0, delays, np.nan)
        changes = np.flatnonzero(np.diff(log.held, axis=0, prepend=log.before[None]).any(axis=1))
        levels = np.vstack([log.before, log.held[changes]]) - log.before
        plain, is_change = (
            np.append(time[changes], time),
            np.arange(len(changes) + len(time)) < len(changes),
        )
        columns, samples = [], []
        for path, delay in zip(paths, delays, strict=True):
            arrival = np.minimum(plain + is_change * delay, time[-1] + 1e-9)
            order = np.argsort(arrival, kind="stable")  # so a change precedes a row at its time
            # How the time before each stop varies with the delay. One past the end stays there.
            shifts = (is_change & (arrival <= time[-1]))[order]
            passed = np.append(0, np.cumsum(is_change[order])[:-1])  # changes, before each stop
            times = np.diff(arrival[order], prepend=0)
            columns.append([times, np.diff(shifts * 1.0, prepend=0), levels[passed, path.channel]])
            samples.append(np.flatnonzero(~is_change[order]))
        each = self._over_blocks(unknowns, first, *np.transpose(columns, (1, 2, 0)))
        of_paths = np.eye(len(self._family.trim.y))[[path.output for path in paths]]
        rows = np.transpose(samples), np.arange(len(paths))
        return Dual._make(part[..., *rows] @ of_paths for part in each)

    def _block(self, values: Values, state: Array, *rows: Array) -> tuple[Array, Array]:
        (joint, C, direct, delay), (times, by_delay, held) = self._companion(values), rows
        times += by_delay * (delay - lax.stop_gradient(delay))
        paths = joint, state.reshape(C.shape), times.T, held.T[..., None]
        x = lax.map(lambda path: _held_response(*path), paths)
        return x[:, -1].ravel(), jnp.sum(x * C[:, None], axis=2).T + direct * held


class _Equations(Response):
    def __init__(self, plant: PlantToFit, states: int) -> None:
        super().__init__(plant, states)
        self._trim = plant.named.model.trim

        def rates(point: Array, unknowns: Array) -> tuple[Array, Array]:
            x, u, d = jnp.split(point, [states, states + len(self._trim.u)])
            found = as_vector(self._family.written[0], x, u, d, self._values(unknowns))
            return found, found

        self._slopes = jax.jit(jax.jacfwd(rates, (0, 1), has_aux=True))

    def first_state(self, log: Log, unknowns: np.ndarray) -> Dual:
        """With `f(x, u0) = 0`, the slopes are `-inv(df/dx) df/dunknowns`. NaN if there is none."""

        def equations(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            (slopes, _), rates = jax.device_get(self._slopes(point, unknowns))
            return rates, slopes

        try:
            x = equilibrium(equations, self._trim.x, log.before)
            (A, by_unknowns), _ = jax.device_get(self._slopes(np.append(x, log.before), unknowns))
            return Dual(x, -np.linalg.lstsq(A[:, : len(x)], by_unknowns)[0].T)
        except (InputError, ValueError):
            return Dual(np.nan * self._trim.x, np.zeros((len(unknowns), self.states)))

    def _block(self, values: Values, state: Array, *rows: Array) -> tuple[Array, Array]:
        family, inputs = self._family, len(self._trim.u)
        (dxdt, outputs), size = family.written, jnp.asarray(family.size)

        def advance(x: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            time, held, now = row
            longest = jnp.where(family.longest < 1, family.longest * family.dt / time, 1)
            acting = held[:inputs], held[inputs:], values
            rates: Callable = lambda x, acting: as_vector(dxdt, x, *acting)  # noqa: E731
            x = integrate(rates, x, acting, time, size, jnp.minimum(longest, 1))
            return x, as_vector(outputs, x, now[inputs:], values)

        return lax.scan(advance, state, rows)


def response_of(plant: PlantToFit) -> Response:
    family = plant.named.model.family
    if isinstance(family, TransferFamily):
        return _TransferFunctions(plant)
    if isinstance(family, Equations):
        return _Equations(plant, family.states)
    assert isinstance(family, StateSpaceFamily)
    return (_DiscreteMatrices if family.dt is None else _Matrices)(plant, family.states)
