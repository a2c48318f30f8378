"""One log's parameters, by least squares on the error of the simulated outputs."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy  # which loads `optimize` and `stats` when they are first used
from jaxtyping import Bool, Float

from jaxtune.assembly.plant_to_fit import PlantToFit
from jaxtune.errors import InputError
from jaxtune.fitting.logs import Log
from jaxtune.fitting.responses import Response

POOR_FIT = 80.0  # per cent
_FARTHEST = np.log(1e6)  # from its start, for a parameter that keeps its sign
_CANDIDATES, _STARTS = 24, 2  # beside the user's start, in one round
_SPREADS = np.log(3), np.log(30)  # of the candidates, in a first round and in one after a poor fit
_EVALUATIONS = 100
_ALIKE = 1e-4  # two costs that differ by this share are those of one fit
_CLEARLY = 0.8  # of the cost, for another sign than the user's to be believed
_DOUBTFUL = 0.05  # an error, as a share of the output's spread, that earns a wider search
_CAUCHY = 2.4  # times the noise, which is then 95% efficient if the noise is normal


class Coordinates(NamedTuple):
    """A parameter whose bounds allow only one sign moves by its logarithm, and another plainly.

    With no bounds it keeps the sign of its start, as a time constant or a delay must.
    """

    start: Float[np.ndarray, " k"]
    low: Float[np.ndarray, " k"]
    high: Float[np.ndarray, " k"]

    @property
    def is_logarithmic(self) -> Bool[np.ndarray, " k"]:
        other_side = np.where(self.start > 0, self.low, -self.high)
        return (self.start != 0) & ((other_side >= 0) | np.isinf(other_side))

    @property
    def scale(self) -> Float[np.ndarray, " k"]:
        width = self.high - self.low
        plain = np.where(np.isfinite(width), width / 4, np.where(self.start, abs(self.start), 1))
        return np.where(self.is_logarithmic, self.start, plain)

    def values(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """And their slopes."""
        grown = self.start * np.exp(z * self.is_logarithmic)
        values = np.where(self.is_logarithmic, grown, self.start + self.scale * z)
        return np.clip(values, self.low, self.high), np.where(
            self.is_logarithmic, grown, self.scale
        )

    def of(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            logarithm = np.log(np.maximum(values / self.scale, 0)).clip(-_FARTHEST, _FARTHEST)
        return np.where(self.is_logarithmic, logarithm, (values - self.start) / self.scale)

    @property
    def bounds(self) -> Float[np.ndarray, "2 k"]:
        return np.sort([self.of(self.low), self.of(self.high)], axis=0)


class Estimate(NamedTuple):
    coordinates: Coordinates
    z: np.ndarray  # the coordinates of the parameters, then each output's offset, then any x0
    cost: float
    errors: Float[np.ndarray, "rows logged"]  # as shares of each output's standard deviation
    slopes: Float[np.ndarray, "rows*logged z"]

    @property
    def values(self) -> Float[np.ndarray, " k"]:
        return self.coordinates.values(self.z[: len(self.coordinates.start)])[0]

    @property
    def fit(self) -> Float[np.ndarray, " logged"]:
        return 100 * (1 - np.sqrt(np.mean(self.errors**2, axis=0)))


def _better(found: Estimate | None, other: Estimate | None, share: float) -> Estimate | None:
    """The `other`, if it costs less than that `share`."""
    return other if other and (not found or other.cost < share * found.cost) else found


class Estimator:
    """Of the `names` among the plant's unknowns. The others stay at their starts."""

    def __init__(
        self, plant: PlantToFit, response: Response, log: Log, names: list[str], is_free: bool
    ) -> None:
        self._response, self._log, self._is_free = response, log, is_free
        self._places = [list(plant.unknowns).index(name) for name in names]
        self._starts = np.array([each.start for each in plant.unknowns.values()])
        self._coordinates = Coordinates(*np.array([plant.unknowns[name] for name in names]).T)
        self._sizes, self._x_trim = log.y.std(axis=0), plant.named.model.trim.x
        self._noise: float | None = None  # once the loss is robust

    def best(self, is_robust: bool) -> Estimate:
        own = self._coordinates
        found = self._searched(own, _SPREADS[0], is_robust)
        if self._is_doubtful(found):
            found = _better(found, self._searched(own, _SPREADS[1], is_robust), 1 - _ALIKE)
            # A first guess may have the wrong sign, where no bound says that it cannot.
            for place in np.flatnonzero((own.low < 0) & (own.high > 0) & own.is_logarithmic):
                start = np.where(np.arange(len(own.start)) == place, -own.start, own.start)
                other = self._solved(own._replace(start=start), np.zeros(len(start)))
                found = _better(found, other, _CLEARLY)
        if found is None:
            hint = (
                "" if self._is_free else ' If it has no rest at u0, set start = "free" under [fit].'
            )
            raise InputError(
                "The plant cannot be simulated on it from the first guess, as its response is not "
                f"finite. Check the unit of its time, and the values under [parameters].{hint}"
            )
        return self._nearest_to_start(found)

    def _is_doubtful(self, found: Estimate | None) -> bool:
        return found is None or np.sqrt(2 * found.cost / found.errors.size) > _DOUBTFUL

    def _searched(self, own: Coordinates, spread: float, is_robust: bool) -> Estimate | None:
        """From the user's start, and from the best few of some candidates around it."""
        low, high = own.bounds
        is_boxed = np.isfinite(own.high - own.low) & (high - low < _FARTHEST)
        low, high = np.where(is_boxed, own.bounds, np.clip(own.bounds, -spread, spread))
        shares = np.random.default_rng(0).permuted(
            np.tile(np.arange(_CANDIDATES), (len(low), 1)), axis=1
        )
        candidates = list(low + (high - low) * (shares.T + 0.5) / _CANDIDATES)
        candidates.sort(
            key=lambda z: np.nan_to_num(np.sum(self._begun(own, z)[1] ** 2), nan=np.inf)
        )
        each = [self._solved(own, z) for z in (np.zeros(len(low)), *candidates[:_STARTS])]
        if not (solved := [estimate for estimate in each if estimate is not None]):
            return None
        least = min(estimate.cost for estimate in solved)
        found = next(each for each in solved if each.cost <= least * (1 + _ALIKE))
        if is_robust and self._noise is None:
            for _ in range(3):  # the drop-outs inflate the first estimate of the noise
                deviation = np.median(np.abs(found.errors - np.median(found.errors, axis=0)))
                self._noise = max(1.48 * float(deviation), 1e-4)
                found = self._solved(own, found.z) or found
        return found

    def _evaluated(self, own: Coordinates, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors, and their slopes by `z`."""
        log, count = self._log, len(own.start)
        values, by_z = own.values(z[:count])
        offsets, x0 = np.split(z[count:], [len(log.outputs)])
        unknowns = self._starts.copy()
        unknowns[self._places] = values
        y, slopes = self._response(log, unknowns, x0 if self._is_free else None)
        errors = (y[:, log.outputs] - log.y) / self._sizes + offsets
        slopes = (slopes[:, :, log.outputs] / self._sizes).reshape(len(slopes), -1).T
        by_offsets = np.tile(np.eye(len(offsets)), (len(y), 1))
        slopes = np.hstack([slopes[:, self._places] * by_z, by_offsets, slopes[:, len(unknowns) :]])
        is_sound = np.abs(errors).max() < 1e50 and np.abs(slopes).max() < 1e50
        return errors if is_sound else np.nan * errors, slopes

    def _begun(self, own: Coordinates, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole `z` from the parameters' part, with the best offsets; and its errors."""
        x0 = np.zeros(0)
        if self._is_free:
            x0 = self._response.first_state(self._log, self._starts).value
            x0 = x0 if np.isfinite(x0).all() else self._x_trim
        errors = self._evaluated(own, np.concatenate([z, 0 * self._sizes, x0]))[0]
        offsets = -errors.mean(axis=0)
        return np.concatenate([z, offsets, x0]), errors + offsets

    def _solved(self, own: Coordinates, z: np.ndarray) -> Estimate | None:
        z = self._begun(own, z)[0] if len(z) == len(own.start) else z
        last: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

        def at(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if z.tobytes() not in last:
                last.clear()
                last[z.tobytes()] = self._evaluated(own, z)
            return last[z.tobytes()]

        if not np.isfinite(z).all() or not np.isfinite(at(z)[0]).all():
            return None
        spare = len(z) - len(own.start)
        low, high = np.hstack([own.bounds, np.full((2, spare), [[-np.inf], [np.inf]])])
        sizes = np.linalg.norm(at(z)[1], axis=0) / np.sqrt(at(z)[0].size)
        scale = np.where(
            (np.arange(len(z)) >= len(own.start)) & (sizes > 1e-100), 1 / (sizes + 1e-300), 1
        )
        # SciPy's first step is as long as `z`, and so tiny near 0. It therefore sees `z` moved.
        shift = scale * 0.5 - z
        found = scipy.optimize.least_squares(
            lambda moved: at(moved - shift)[0].ravel(),
            np.clip(z, low, high) + shift,
            lambda moved: at(moved - shift)[1],
            bounds=(low + shift, high + shift),
            x_scale=scale,
            loss="linear" if self._noise is None else "cauchy",
            f_scale=_CAUCHY * (self._noise or 1),
            max_nfev=_EVALUATIONS,
        )
        return Estimate(own, found.x - shift, found.cost, *at(found.x - shift))

    def _nearest_to_start(self, found: Estimate) -> Estimate:
        """Two lags fit as well if they swap, and a fleet in which some units did would be wrong."""
        own = found.coordinates
        for pair in 2 * list(combinations(range(len(own.start)), 2)):
            i, j = pair
            values = found.values
            order = (own.start[i] - own.start[j]) or 1  # of equal starts, the first is the larger
            values[[i, j]] = values[[j, i]]
            is_allowed = np.all(
                (own.low <= values) & (values <= own.high) & (values * own.start >= 0)
            )
            if is_allowed and order * (values[i] - values[j]) > 0:
                z = np.append(own.of(values), found.z[len(values) :])
                errors, slopes = self._evaluated(own, z)
                if np.allclose(errors, found.errors, rtol=0, atol=1e-6):
                    found = found._replace(z=z, errors=errors, slopes=slopes)
        return found
