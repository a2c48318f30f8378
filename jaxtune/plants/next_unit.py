"""The fleet from which the next unit comes, as far as a table of measured units shows it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads `special` when it is first used
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtune.base.arrays import Data
from jaxtune.errors import InputError, one_of
from jaxtune.plants.distributions import matrix_root
from jaxtune.stats.population import predictive_scale

FLEET = "fleet"
_DISTRIBUTIONS = ("lognormal", "normal")
_SPARE_UNITS = 3  # beyond the parameters; with fewer, the next unit has no finite variance


class NextUnit(eqx.Module):
    """The predictive Student's t, which allows for having measured only `n` units:

    log |parameters| = mean + root z sqrt((n - 1)(n + 1) / (n chi-square))

    `z` is standard normal, and chi-square has `n - p` degrees of freedom. For the `distribution`
    "normal" there is no logarithm.
    """

    mean: Float[Data, " p"]
    root: Float[Data, "p p"]  # root root' is the sample covariance
    sign: Float[Data, " p"]
    units: int = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    distribution: str = eqx.field(static=True)

    @property
    def freedom(self) -> int:
        return self.units - len(self.names)

    @property
    def nominal(self) -> dict[str, float]:
        values = self._values(np.zeros(len(self.names)), np)
        return dict(zip(self.names, values.tolist(), strict=True))

    def draw(self, key: PRNGKeyArray) -> dict[str, Array]:
        # A sum of squares needs no loop of unknown length, as a gamma draw would.
        z, rest = jnp.split(jax.random.normal(key, (self.units,)), [len(self.names)])
        values = self._values(z * predictive_scale(self.units) / jnp.sqrt(jnp.sum(rest**2)), jnp)
        return dict(zip(self.names, values, strict=True))

    def probes(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        z = rng.normal(size=(count, len(self.names))) * predictive_scale(self.units)
        values = self._values(z / np.sqrt(rng.chisquare(self.freedom, (count, 1))), np)
        return dict(zip(self.names, values.T, strict=True))

    def share_of_other_sign(self, name: str) -> float:
        """Than its mean's, where the fleet is normal."""
        place = self.names.index(name)
        scale = np.linalg.norm(self.root[place]) * predictive_scale(self.units) / self.freedom**0.5
        return float(scipy.special.stdtr(self.freedom, -abs(self.mean[place]) / scale))

    def standardised(self, drawn: dict[str, np.ndarray]) -> Float[np.ndarray, "plants p"]:
        """In the coordinates in which the measured units have mean 0 and unit covariance."""
        values = np.column_stack([drawn[name] for name in self.names])
        values = np.log(np.abs(values)) if self.distribution == "lognormal" else values
        return np.linalg.solve(self.root, (values - self.mean).T).T

    def _values(self, t: Any, xp: Any) -> Any:
        values = self.mean + xp.sum(t[..., None, :] * self.root, axis=-1)
        return self.sign * xp.exp(values) if self.distribution == "lognormal" else values


def next_unit(field: str, columns: dict[str, np.ndarray], distribution: Any) -> NextUnit:
    """A column that is the same in every unit is left out, and so stays fixed."""
    distribution = one_of(f"{field}.{FLEET}", distribution, _DISTRIBUTIONS)
    units = len(next(iter(columns.values())))
    varying = {name: column for name, column in columns.items() if np.ptp(column) or units == 1}
    if not varying:
        raise InputError(
            f"{field}: all units are the same, so they show no spread. Leave out {FLEET}."
        )
    if units < (needed := len(varying) + _SPARE_UNITS):
        raise InputError(
            f"{field}: a {distribution} fleet in {', '.join(varying)} needs at least {needed} "
            f"units, and the table has {units}. Measure more units, let fewer parameters vary, or "
            f"leave out {FLEET} to certify the listed units alone."
        )
    values = np.column_stack(list(varying.values()))
    sign = np.sign(values[0])
    if distribution == "lognormal":
        for name in np.compress(np.any(values * sign <= 0, axis=0), list(varying)):
            raise InputError(
                f"{field}.{name} has a zero or both signs, so it is not lognormal. Use "
                f'{FLEET} = "normal", or give {name} its own distribution outside the table.'
            )
        values = np.log(np.abs(values))
    deviation, correlation = values.std(axis=0, ddof=1), np.atleast_2d(np.corrcoef(values.T))
    sizes, axes = np.linalg.eigh(correlation)
    if sizes[0] < 1e-10:
        involved = ", ".join(np.compress(np.abs(axes[:, 0]) > 1e-4, list(varying)))
        raise InputError(
            f"{field}: of {involved}, one follows from the others in every unit. Take it out of "
            "the table, and write it as an expression under [parameters]."
        )
    root = deviation[:, None] * matrix_root(correlation)
    return NextUnit(values.mean(axis=0), root, sign, units, tuple(varying), distribution)
