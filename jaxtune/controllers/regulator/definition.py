"""The checked data of a regulator. The names of the fields are a saved run's, so they stay."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxtune.base.arrays import broadcast
from jaxtune.base.fields import (
    MOST_HORIZON,
    MOST_INPUTS,
    MOST_MODES,
    MOST_STATES,
    check_bounds,
    counted,
    label,
    matrices,
    rate_limits,
    refuse_where,
    vectors,
)
from jaxtune.controllers.definition import Keywords
from jaxtune.controllers.mpc.solving import SOLVERS
from jaxtune.controllers.mpc.terminal import LQR, terminal_weight
from jaxtune.errors import InputError, one_of, whole_number
from jaxtune.linalg.structure import unreached_pole
from jaxtune.plants.discretisation import discretised
from jaxtune.plants.records import Plant

_BOUNDS = {"x_min": -np.inf, "x_max": np.inf, "u_min": -np.inf, "u_max": np.inf, "slew": np.inf}


@dataclass(frozen=True, eq=False, kw_only=True)
class RegulatorSettings:
    """What the controller knows. A leading axis `k` has an entry for each mode, or one for all."""

    A: Float[np.ndarray, "k n n"]
    B: Float[np.ndarray, "k n m"]
    x_trim: Float[np.ndarray, "modes n"]
    u_trim: Float[np.ndarray, "modes m"]
    horizon: int
    x_min: Float[np.ndarray, "modes n"]
    x_max: Float[np.ndarray, "modes n"]
    u_min: Float[np.ndarray, "modes m"]
    u_max: Float[np.ndarray, "modes m"]
    slew: Float[np.ndarray, "modes m"]
    slew_min: Float[np.ndarray, "modes m"] | None
    slew_max: Float[np.ndarray, "modes m"] | None
    terminal: float | None  # the multiple of Q, or None for the Riccati equation's solution
    M: Float[np.ndarray, "modes r n"] | None
    f: Float[np.ndarray, "modes r"] | None
    E: Float[np.ndarray, "modes s m"] | None
    h: Float[np.ndarray, "modes s"] | None
    solver: str

    @property
    def rates(self) -> tuple[Float[np.ndarray, "modes m"], Float[np.ndarray, "modes m"]]:
        """The least and the greatest change of each input in a step."""
        return rate_limits(self.slew, self.slew_min, self.slew_max)


@dataclass(frozen=True, eq=False, kw_only=True)
class RegulatorDefinition(RegulatorSettings):
    """With the rest of its problem. Here `A` and `B` may be continuous."""

    C: Float[np.ndarray, "k p n"]
    dt: float | None
    continuous: bool
    state_names: list[str]
    input_names: list[str]
    output_names: list[str]
    relative: float
    A_std: Float[np.ndarray, "k n n"]
    B_std: Float[np.ndarray, "k n m"]
    modes: Int[np.ndarray, " segments"]
    steps: Int[np.ndarray, " segments"]
    x0: Float[np.ndarray, " n"]
    u0: Float[np.ndarray, " m"]
    q_mean: float
    r_mean: float
    x_scale: Float[np.ndarray, " n"]
    u_scale: Float[np.ndarray, " m"]

    def sizes(self, length: str) -> str:
        outputs, (states, inputs) = self.C.shape[1], self.B.shape[1:]
        counts = counted(state=states, input=inputs, output=outputs, mode=len(self.x_trim))
        return f"{counts}, {length}"

    def discrete_models(self) -> tuple[np.ndarray, np.ndarray]:
        if not self.continuous or self.dt is None:
            return self.A, self.B
        return discretised(self.A, self.B, self.dt)


def checked_model(A: Any, B: Any) -> Plant:
    """With a leading axis for the local model."""
    given, A = A, matrices("A", A, None, None)
    states = whole_number(f"The number of states in {label('A')}", A.shape[1], 1, MOST_STATES)
    if A.shape[2] != states:
        raise InputError(
            f"{label('A')} has shape {np.shape(given)}. Give a square matrix, or a list of one for "
            "each mode."
        )
    B = matrices("B", B, states, None)
    whole_number(f"The number of inputs in {label('B')}", B.shape[2], 1, MOST_INPUTS)
    if len(A) != len(B) and min(len(A), len(B)) > 1:
        raise InputError(
            f"{label('B')} has {len(B)} matrices but {label('A')} has {len(A)}. Make them agree."
        )
    return Plant(*(broadcast(a, (max(len(A), len(B)), *a.shape[1:])) for a in (A, B)))


def checked_settings(given: Keywords, model: Plant, **by_mode: np.ndarray) -> RegulatorSettings:
    """`by_mode` are any other arrays that have an entry for each mode."""
    states, inputs = model.B.shape[1:]
    data: dict[str, Any] = {"A": model.A, "B": model.B}
    data |= {"x_trim": vectors("x_trim", given["x_trim"], states)}
    data |= {"u_trim": vectors("u_trim", given["u_trim"], inputs)}
    data |= _constraints(given, states, inputs)
    _share_among_modes(data, {"A": model.A} | by_mode)
    settings = RegulatorSettings(**data)
    _check_bounds(settings)
    return settings


def _constraints(given: Keywords, states: int, inputs: int) -> dict[str, Any]:
    data: dict[str, Any] = {
        "horizon": whole_number(label("horizon"), given["horizon"], 1, MOST_HORIZON),
        "solver": one_of(label("solver"), given["solver"], SOLVERS),
        "terminal": None if (terminal := terminal_weight(given["terminal"])) == LQR else terminal,
    }
    for key in ("slew_min", "slew_max"):
        value = given[key]
        data[key] = None if value is None else vectors(key, value, inputs, infinite=True)
    for key, no_bound in _BOUNDS.items():
        value = no_bound if given[key] is None else given[key]
        data[key] = vectors(key, value, states if key[0] == "x" else inputs, infinite=True)
    for matrix, level, size in (("M", "f", states), ("E", "h", inputs)):
        data[matrix] = data[level] = None
        if (given[matrix] is None) != (given[level] is None):
            raise InputError(f"{label(matrix)} and {label(level)} go together. Give both.")
        if given[matrix] is not None:
            data[matrix] = matrices(matrix, given[matrix], None, size)
            data[level] = vectors(level, given[level], data[matrix].shape[1], infinite=True)
    return data


def _share_among_modes(data: dict[str, Any], others: dict[str, Any]) -> None:
    keys = ["x_trim", "u_trim", *_BOUNDS, "slew_min", "slew_max", "M", "f", "E", "h"]
    keys = [key for key in keys if data[key] is not None]
    every = others | {key: data[key] for key in keys}
    counts = {key: len(each) for key, each in every.items() if len(each) > 1}
    first, modes = next(iter(counts.items()), ("A", 1))
    for key, count in counts.items():
        if count != modes:
            raise InputError(
                f"{label(key)} is given for {count} modes, but {label(first)} for {modes}. "
                "Give one entry for all modes, or one for each."
            )
    whole_number(f"The number of modes in {label(first)}", modes, 1, MOST_MODES)
    for key in keys:
        data[key] = broadcast(data[key], (modes, *data[key].shape[1:]))


def _check_bounds(d: RegulatorSettings) -> None:
    check_bounds(x=(d.x_min, d.x_max), u=(d.u_min, d.u_max))
    refuse_where(
        (d.u_trim < d.u_min) | (d.u_trim > d.u_max),
        f"{label('u_trim')} is outside {label('u_min')} and {label('u_max')} at {{}}. Bounds are "
        "in absolute units.",
    )
    if d.f is not None:
        refuse_where(d.f == -np.inf, f"{label('f')} is -inf at {{}}. Use inf for no bound.")
    if d.E is not None and d.h is not None:
        terms = d.E * d.u_trim[:, None]
        refuse_where(
            terms.sum(axis=2) > d.h + 1e-12 * abs(terms).sum(axis=2),
            f"{label('u_trim')} breaks {label('E')} u <= {label('h')} at {{}}. Bounds are in "
            "absolute units.",
        )


def check_stabilisable(model: Plant) -> None:
    for mode, (A, B) in enumerate(zip(*model, strict=True)):
        if (pole := unreached_pole(A, B)) is not None:
            raise InputError(
                f"{label('A')} and {label('B')} cannot be stabilised in mode {mode}: no input "
                f"reaches the pole of modulus {abs(pole):.4g}. Check B, or remove that state."
            )
