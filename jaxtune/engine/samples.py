"""What simulations produce."""

import logging
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxtune.errors import SimulationError

logger = logging.getLogger("jaxtune")

FIGURES = (
    "spectral_radius",
    "sensitivity",
    "disk_margin",
    "noise_gain",
    "overshoot",
    "multiloop_disk_margin",
)


class Samples(NamedTuple):
    nominal_costs: Float[np.ndarray, " n"]  # zero where only plants were drawn
    costs: Float[np.ndarray, " n"]
    softened: Bool[np.ndarray, " n"]
    unsolved: Bool[np.ndarray, " n"]
    measures: Float[np.ndarray, "n measures"]
    unstable: Bool[np.ndarray, " n"]  # False where that was not asked
    figures: Float[np.ndarray, "n 0_or_FIGURES"]  # NaN where one was not asked
    unconverged: Int[np.ndarray, " n"]  # steps

    @staticmethod
    def of_costs(nominal_costs: np.ndarray, costs: np.ndarray, **others: np.ndarray) -> "Samples":
        no, none = np.zeros(len(costs), bool), np.empty((len(costs), 0))
        blank = Samples(nominal_costs, costs, no, no, none, no, none, no.astype(np.int32))
        return blank._replace(**others)

    @property
    def stable_costs(self) -> Float[np.ndarray, " n"]:
        """Infinite for an unstable loop, however well it did in a short test."""
        return np.where(self.unstable, np.inf, self.costs)

    def figure(self, name: str) -> Float[np.ndarray, " n"]:
        return self.figures[:, FIGURES.index(name)]

    @property
    def size(self) -> int:
        return len(self.costs)

    @property
    def failures(self) -> int:
        return int(np.sum(np.isinf(self.nominal_costs) | np.isinf(self.costs)))

    def first(self, count: int) -> "Samples":
        return Samples(*(column[:count] for column in self))


NO_SAMPLES = Samples.of_costs(np.empty(0), np.empty(0))


class Crash(NamedTuple):
    """How the user's simulator failed, as text that can leave a worker process."""

    sample: int
    summary: str  # goes on from "Sample 42"
    traceback: str

    def error(self, result: Any = None) -> SimulationError:
        kept = f" The {result.samples:,} finished samples are kept." if result is not None else ""
        error = SimulationError(
            f"Sample {self.sample} {self.summary}.{kept} Mend the simulator, or count such "
            "samples as failures with on_error='fail'.",
            self.sample,
            result,
        )
        if self.traceback:
            error.add_note(self.traceback)
        return error


class Chunk(NamedTuple):
    samples: Samples
    crash: Crash | None = None  # the samples end just before it


def joined(parts: list[Samples]) -> Samples:
    parts = [part for part in parts if part.size] or [NO_SAMPLES]
    return Samples(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def failures_as_infinite(costs: Float[ArrayLike, " n"]) -> Float[np.ndarray, " n"]:
    costs = np.asarray(costs, float)
    return np.where(np.isfinite(costs), costs, np.inf)


def failure_note(failures: int, unsolved: int, total: int) -> str:
    cause = f"; in {unsolved:,} a solver or the simulator gave up" if unsolved else ""
    return (
        f"{failures:,} of {total:,} samples diverged or failed, and count as infinite cost{cause}."
    )


def log_failures(samples: Samples) -> None:
    if samples.failures:
        logger.warning(failure_note(samples.failures, int(samples.unsolved.sum()), samples.size))
