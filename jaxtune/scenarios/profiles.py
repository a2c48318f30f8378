"""References and disturbances that change in steps."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtune.errors import InputError
from jaxtune.fields import label, numbers
from jaxtune.linalg import Data
from jaxtune.plants.parameters import Parameters, Values
from jaxtune.plants.parametric_arrays import ParametricArray, parametric_array
from jaxtune.scenarios.time_grid import first_step, on_grid


class StepProfile(eqx.Module):
    """Rows of a time and some values. A row holds until the next; before the first, the trim."""

    table: ParametricArray
    trim: Float[Data, " k"]
    row_of_step: Int[Data, " steps"]
    dt: Float[Data, ""] | None  # only where the times depend on the parameters

    def __call__(self, values: Values) -> Float[Array, "steps k"]:
        table, rows = self.table(values), jnp.asarray(self.row_of_step)
        if self.dt is not None:
            steps = jnp.arange(len(rows))[:, None]
            rows = jnp.sum(table[:, 0] / self.dt <= steps * (1 + 1e-6) + 1e-6, axis=1)
        return jnp.concatenate([self.trim[None], table[:, 1:]])[rows]

    @property
    def nominal(self) -> Float[np.ndarray, "steps k"]:
        return np.vstack([self.trim, self.table.nominal[:, 1:]])[self.row_of_step]


def step_profile(
    key: str, given: Any, parameters: Parameters, trim: np.ndarray, dt: float, steps: int
) -> StepProfile:
    columns = 1 + len(trim)
    found = parametric_array(key, np.zeros((0, columns)) if given is None else given, parameters)
    table = numbers(key, found.nominal)
    table = table.reshape(-1, columns) if table.shape in ((columns,), (0,)) else table
    if table.ndim != 2 or table.shape[1] != columns:
        what = "tracked output" if key == "reference" else "disturbance of the model"
        raise InputError(
            f"{label(key)} has shape {table.shape}. Give rows of {columns}: a time, then a value "
            f"for each {what}."
        )
    if (backwards := np.diff(table[:, 0]) < 0).any():
        row = backwards.argmax() + 1
        raise InputError(f"{label(key)} goes back to time {table[row, 0]:g} in row {row}. Sort it.")
    table[:, 0] = on_grid(table[:, 0], dt)
    found = found.shaped(table)
    rows = np.searchsorted(first_step(table[:, 0], dt), np.arange(steps), side="right")
    varying = found.function is not None or (found.source[:, 0] >= 0).any()
    return StepProfile(found, trim, rows.astype(np.int32), np.array(dt) if varying else None)
