"""The settings that decide a run's samples and its stopping time."""

from dataclasses import dataclass
from typing import Any

from jaxtune.errors import InputError, finite_number, one_of, probability, whole_number
from jaxtune.problem.base import BaseProblem
from jaxtune.stats.catalogue import RULES
from jaxtune.stats.rule import Goal

DEFAULT_RISK = 0.05
_SHARES = {"delta": 0.5, "beta1": 0.25, "beta2": 0.25}


@dataclass(frozen=True)
class Settings:
    threshold: float
    risk: float
    nu: float
    delta: float
    beta1: float
    beta2: float
    rule: str
    seed: int
    precision: str

    @property
    def goal(self) -> Goal:
        return Goal(self.threshold, self.delta, self.beta1, self.beta2)


def checked_seed(seed: Any) -> int:
    return whole_number("seed", seed, 0, 2**63 - 1)


def threshold_of(problem: BaseProblem, threshold: Any) -> float:
    if threshold is None and problem.threshold is None:
        raise InputError(
            "threshold is missing, and the problem has no goal of its own. Give one; "
            "`jaxtune plan` shows which thresholds are within reach."
        )
    return finite_number("threshold", problem.threshold if threshold is None else threshold)


def make_settings(
    threshold: float,
    risk: float | None,
    *,
    default_risk: float = DEFAULT_RISK,
    nu: float = 0.0,
    delta: float | None = None,
    beta1: float | None = None,
    beta2: float | None = None,
    rule: str = "paper",
    seed: int = 0,
    precision: str = "float64",
) -> Settings:
    """The parts of the risk that are not given share what is left of it."""
    nu = finite_number("nu", nu)
    if not 0 <= nu < 1:
        raise InputError(f"nu must be at least 0 and below 1, not {nu:g}.")
    given = {"delta": delta, "beta1": beta1, "beta2": beta2}
    parts = {name: probability(name, part) for name, part in given.items() if part is not None}
    spent = sum(parts.values())
    if risk is None:
        risk = round(nu + spent, 15) if len(parts) == len(given) else default_risk
    risk = probability("risk", risk)
    if risk <= nu:
        raise InputError(f"risk ({risk:g}) must be above nu ({nu:g}). Raise risk or lower nu.")
    open_shares = {name: share for name, share in _SHARES.items() if name not in parts}
    left = risk - nu - spent
    if left < -1e-12 * risk or (open_shares and left <= 0):
        raise InputError(
            f"delta + beta1 + beta2 must fit within risk - nu = {risk - nu:g}, but "
            f"{' + '.join(parts)} is {spent:g}. Lower them or raise risk."
        )
    parts |= {name: left * share / sum(open_shares.values()) for name, share in open_shares.items()}
    return Settings(
        threshold=finite_number("threshold", threshold),
        risk=risk,
        nu=nu,
        rule=one_of("rule", rule, RULES),
        seed=checked_seed(seed),
        precision=precision,
        **parts,
    )
