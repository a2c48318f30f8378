"""What a closed loop asks of a plant that runs outside JAX."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float


class FirstValues(NamedTuple):
    """How a simulation starts."""

    parameters: dict[str, float]
    x0: Float[np.ndarray, " n"] | None  # None leaves the plant its own first state
    u: Float[np.ndarray, " m"]
    d: Float[np.ndarray, " d"]


class Stepper(Protocol):
    def __call__(self, u: Float[np.ndarray, " m"], d: Float[np.ndarray, " d"]) -> Any:
        """Hold these for one sample, and return the readings at its end."""


class ExternalPlant:
    """Its readings are the model's outputs, or its states if the controller measures those."""

    is_native: ClassVar[bool] = False  # so that it may crash the process that runs it

    def ready(self) -> "ExternalPlant":
        """For this machine, before it is sent to a child process."""
        return self

    def running(self, first: FirstValues) -> AbstractContextManager[tuple[Any, Stepper]]:
        """One simulation: the first readings, or None for the trim, and the way to step it."""
        raise NotImplementedError


@dataclass(frozen=True)
class ObjectPlant(ExternalPlant):
    plant: Any

    @staticmethod
    def fits(plant: Any) -> bool:
        return all(callable(getattr(plant, name, None)) for name in ("reset", "step"))

    @contextmanager
    def running(self, first: FirstValues) -> Iterator[tuple[Any, Stepper]]:
        yield self.plant.reset(first.parameters), self.plant.step


def is_external(plant: Any) -> bool:
    """Of the argument `plant`."""
    return "fmu" in plant if isinstance(plant, Mapping) else ObjectPlant.fits(plant)
