"""Controllers as points, in coordinates in which a step of one is a large change."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxtune.base.leaves import in_precision, numbers_of, packed, unpacked
from jaxtune.engine.runner import Runner
from jaxtune.errors import InputError
from jaxtune.tuning import descent

# A number whose bounds have one sign, and a ratio above this, moves by its logarithm.
_WIDE = 100
_STEPS_ACROSS = 5
_LONGEST_LOG_STEP = 2.5


class Parametrisation(NamedTuple):
    origin: Float[np.ndarray, " k"]
    bounds: Float[np.ndarray, "k 2"] | None
    controller: Callable[[Float[np.ndarray, " k"]], Any]


class Box:
    """Bounds on each number of a controller. Whole numbers stay as the sampler drew them."""

    def __init__(self, bounds: tuple[PyTree, PyTree], like: Any) -> None:
        leaves, sides = numbers_of(like), [numbers_of(side) for side in bounds]
        try:
            self.lower, self.upper = (
                _flat([np.broadcast_to(a, b.shape) for a, b in zip(side, leaves, strict=True)])  # type: ignore[arg-type]
                for side in sides
            )
            jax.tree.map(lambda *_: None, like, *bounds)
        except (TypeError, ValueError):
            raise InputError(
                "bounds must be two controllers of the form that sample_controller draws, made of "
                "numbers and arrays."
            ) from None
        if not np.all((self.lower <= self.upper) & np.isfinite(self.upper - self.lower)):
            raise InputError("bounds must be finite, with the least controller first.")
        real = _flat([np.full(leaf.shape, leaf.dtype.kind == "f") for leaf in leaves or ()]) > 0
        self.free = real & (self.lower < self.upper)

    def clipped(self, controller: Any) -> Any:
        return _builder(controller)(_flat(numbers_of(controller)).clip(self.lower, self.upper))

    def parametrisation(self, start: Any) -> Parametrisation:
        # A range that is all negative, as of a reverse-acting gain, is taken in its mirror image.
        sign = np.where(self.upper[self.free] < 0, -1, 1)
        lower, upper = np.sort([sign * self.lower[self.free], sign * self.upper[self.free]], axis=0)
        wide = (lower > 0) & (upper >= _WIDE * lower)

        def warped(values: np.ndarray) -> np.ndarray:
            return np.where(wide, np.log(np.where(wide, values, 1)), values)

        step = (warped(upper) - warped(lower)) / _STEPS_ACROSS
        step = np.where(wide, np.minimum(step, _LONGEST_LOG_STEP), step)
        numbers, built = _flat(numbers_of(start)).clip(self.lower, self.upper), _builder(start)

        def controller(point: np.ndarray) -> Any:
            moved = numbers.copy()
            values = np.where(wide, np.exp(np.where(wide, point * step, 0)), point * step)
            moved[self.free] = sign * values.clip(lower, upper)
            return built(moved)

        ends = np.column_stack([warped(lower), warped(upper)]) / step[:, None]
        return Parametrisation(warped(sign * numbers[self.free]) / step, ends, controller)


def kernel_parametrisation(runner: Runner, start: Any) -> Parametrisation:
    start = in_precision(start, "float64")
    origin = runner.apply(descent.begin, start).point

    def controller(point: np.ndarray) -> Any:
        return unpacked(
            runner.apply(descent.controller_at, start, descent.unflattened(point, origin))
        )

    return Parametrisation(_flat(jax.tree.leaves(origin)), None, controller)


def _flat(leaves: list[np.ndarray] | None) -> Float[np.ndarray, " numbers"]:
    return np.concatenate([np.ravel(leaf) for leaf in leaves or [np.zeros(0)]]).astype(float)


def _builder(like: Any) -> Callable[[np.ndarray], Any]:
    """From flat numbers to a controller of this form. A search calls it thousands of times."""
    leaves, structure = numbers_of(like) or [], jax.tree.structure(packed(like))
    ends = np.cumsum([leaf.size for leaf in leaves]).tolist()
    is_plain = all(isinstance(leaf, np.ndarray | np.generic) for leaf in jax.tree.leaves(like))

    def built(numbers: np.ndarray) -> Any:
        new = [
            (numbers[end - a.size : end].reshape(a.shape) if a.dtype.kind == "f" else a)[()]
            for a, end in zip(leaves, ends, strict=True)
        ]
        controller = jax.tree.unflatten(structure, new)
        return controller if is_plain else unpacked(controller)

    return built
