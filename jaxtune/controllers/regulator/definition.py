"""The checked data of an MPC problem: what a problem file says and a saved run keeps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxtune.controllers.mpc.solving import SOLVERS
from jaxtune.controllers.mpc.terminal import LQR, terminal_weight
from jaxtune.errors import InputError, one_of, positive_number, whole_number
from jaxtune.fields import (
    MOST_HORIZON,
    MOST_INPUTS,
    MOST_MODES,
    MOST_STATES,
    check_bounds,
    counted,
    flag,
    matrices,
    names,
    positive_vector,
    rate_limits,
    refuse_where,
    vector,
    vectors,
)
from jaxtune.keys import label
from jaxtune.linalg.structure import unreached_pole
from jaxtune.plants.discretisation import discretised
from jaxtune.plants.sampling import entry_spreads
from jaxtune.problem_arguments import ProblemArguments
from jaxtune.scenarios.schedule import modes_of_steps

_BOUNDS = {"x_min": -np.inf, "x_max": np.inf, "u_min": -np.inf, "u_max": np.inf, "slew": np.inf}


@dataclass(frozen=True, eq=False)
class RegulatorDefinition:
    """A leading axis `k` has one entry for each mode, or one entry that all modes share."""

    A: Float[np.ndarray, "k n n"]
    B: Float[np.ndarray, "k n m"]
    C: Float[np.ndarray, "k p n"]
    dt: float | None
    continuous: bool
    x_trim: Float[np.ndarray, "modes n"]
    u_trim: Float[np.ndarray, "modes m"]
    state_names: list[str]
    input_names: list[str]
    output_names: list[str]
    relative: float
    A_std: Float[np.ndarray, "k n n"]
    B_std: Float[np.ndarray, "k n m"]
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
    modes: Int[np.ndarray, " segments"]
    steps: Int[np.ndarray, " segments"]
    x0: Float[np.ndarray, " n"]
    u0: Float[np.ndarray, " m"]
    q_mean: float
    r_mean: float
    x_scale: Float[np.ndarray, " n"]
    u_scale: Float[np.ndarray, " m"]

    @property
    def rates(self) -> tuple[Float[np.ndarray, "modes m"], Float[np.ndarray, "modes m"]]:
        """The least and the greatest change of each input in a step."""
        return rate_limits(self.slew, self.slew_min, self.slew_max)

    def sizes(self, length: str) -> str:
        outputs, (states, inputs) = self.C.shape[1], self.B.shape[1:]
        counts = counted(state=states, input=inputs, output=outputs, mode=len(self.x_trim))
        return f"{counts}, {length}"

    def discrete_models(self) -> tuple[np.ndarray, np.ndarray]:
        if not self.continuous or self.dt is None:
            return self.A, self.B
        return discretised(self.A, self.B, self.dt)


def define(given: ProblemArguments) -> RegulatorDefinition:
    """Check and complete the arguments of `MPCProblem`."""
    data = _model(given)
    data |= entry_spreads(given, data["A"], data["B"]) | _constraints(given, *data["B"].shape[1:])
    _share_among_modes(data)
    data |= _scenario(given, data) | _search(given, *data["B"].shape[1:])
    definition = RegulatorDefinition(**data)
    _check_bounds(definition)
    _check_stabilisable(definition)
    return definition


def with_scenario(d: RegulatorDefinition, given: ProblemArguments) -> RegulatorDefinition:
    """With the modes, the steps and the start of another scenario."""
    changed = replace(d, **_scenario(given, vars(d)))
    _check_bounds(changed)
    return changed


def _model(given: ProblemArguments) -> dict[str, Any]:
    for key in ("A", "B"):
        if given.value_of(key) is None:
            raise InputError(f"{label(key)} is missing. The model needs both A and B.")
    A = matrices("A", given.A, None, None)
    states = whole_number("The number of states in model.A", A.shape[1], 1, MOST_STATES)
    if A.shape[2] != states:
        raise InputError(
            f"model.A has shape {np.shape(given.A)}. Give a square matrix, or a list of one "
            "for each mode."
        )
    B = matrices("B", given.B, states, None)
    inputs = whole_number("The number of inputs in model.B", B.shape[2], 1, MOST_INPUTS)
    if len(A) != len(B) and min(len(A), len(B)) > 1:
        raise InputError(
            f"model.B has {len(B)} matrices but model.A has {len(A)}. Make them agree."
        )
    A, B = (np.broadcast_to(a, (max(len(A), len(B)), *a.shape[1:])).copy() for a in (A, B))
    C = matrices("C", np.eye(states) if given.C is None else given.C, None, states)
    if flag("continuous", given.continuous) and given.dt is None:
        raise InputError("model.dt is missing. A continuous model needs a sample time.")
    dt = given.dt
    return {
        "A": A,
        "B": B,
        "C": C,
        "dt": None if dt is None else positive_number("model.dt, the sample time,", dt),
        "continuous": bool(given.continuous),
        "x_trim": vectors("x_trim", given.x_trim, states),
        "u_trim": vectors("u_trim", given.u_trim, inputs),
        "state_names": (state_names := names("state_names", given.state_names, "x", states)),
        "input_names": names("input_names", given.input_names, "u", inputs),
        "output_names": state_names
        if given.C is None and given.output_names is None
        else names("output_names", given.output_names, "y", C.shape[1]),
    }


def _constraints(given: ProblemArguments, states: int, inputs: int) -> dict[str, Any]:
    data: dict[str, Any] = {
        "horizon": whole_number("mpc.horizon", given.horizon, 1, MOST_HORIZON),
        "solver": one_of("mpc.solver", given.solver, SOLVERS),
        "terminal": None if (terminal := terminal_weight(given.terminal)) == LQR else terminal,
    }
    for key in ("slew_min", "slew_max"):
        value = given.value_of(key)
        data[key] = None if value is None else vectors(key, value, inputs, infinite=True)
    for key, no_bound in _BOUNDS.items():
        value = no_bound if given.value_of(key) is None else given.value_of(key)
        data[key] = vectors(key, value, states if key[0] == "x" else inputs, infinite=True)
    for matrix, level, size in (("M", "f", states), ("E", "h", inputs)):
        data[matrix] = data[level] = None
        if (given.value_of(matrix) is None) != (given.value_of(level) is None):
            raise InputError(f"{label(matrix)} and {label(level)} go together. Give both.")
        if given.value_of(matrix) is not None:
            data[matrix] = matrices(matrix, given.value_of(matrix), None, size)
            data[level] = vectors(
                level, given.value_of(level), data[matrix].shape[1], infinite=True
            )
    return data


def _share_among_modes(data: dict[str, Any]) -> None:
    keys = ["x_trim", "u_trim", *_BOUNDS, "slew_min", "slew_max", "M", "f", "E", "h"]
    keys = [key for key in keys if data[key] is not None]
    counts = {key: len(data[key]) for key in ("A", "C", *keys) if len(data[key]) > 1}
    first, modes = next(iter(counts.items()), ("A", 1))
    for key, count in counts.items():
        if count != modes:
            raise InputError(
                f"{label(key)} is given for {count} modes, but {label(first)} for {modes}. "
                "Give one entry for all modes, or one for each."
            )
    whole_number(f"The number of modes in {label(first)}", modes, 1, MOST_MODES)
    for key in keys:
        data[key] = np.broadcast_to(data[key], (modes, *data[key].shape[1:])).copy()


def _scenario(given: ProblemArguments, data: dict[str, Any]) -> dict[str, Any]:
    modes, steps = modes_of_steps(given.modes, given.steps, len(data["x_trim"]))
    start = {}
    for key, trim in (("x0", data["x_trim"][modes[0]]), ("u0", data["u_trim"][modes[0]])):
        start[key] = vector(
            key, trim if given.value_of(key) is None else given.value_of(key), len(trim)
        )
    return {"modes": modes, "steps": steps, **start}


def _search(given: ProblemArguments, states: int, inputs: int) -> dict[str, Any]:
    data: dict[str, Any] = {
        k: positive_number(label(k), given.value_of(k)) for k in ("q_mean", "r_mean")
    }
    for key, size in (("x_scale", states), ("u_scale", inputs)):
        data[key] = positive_vector(key, given.value_of(key), size)
    return data


def _check_bounds(d: RegulatorDefinition) -> None:
    check_bounds(x=(d.x_min, d.x_max), u=(d.u_min, d.u_max))
    refuse_where(
        (d.u_trim < d.u_min) | (d.u_trim > d.u_max),
        "model.u_trim is outside mpc.u_min and mpc.u_max at {}. Bounds are in absolute units.",
    )
    if d.f is not None:
        refuse_where(d.f == -np.inf, "mpc.f is -inf at {}. Use inf for no bound.")
    if d.E is not None and d.h is not None:
        terms = d.E * d.u_trim[:, None]
        refuse_where(
            terms.sum(axis=2) > d.h + 1e-12 * np.abs(terms).sum(axis=2),
            "model.u_trim breaks mpc.E u <= mpc.h at {}. Bounds are in absolute units.",
        )
    first, (fall, rise) = d.modes[0], d.rates
    stranded = (d.u0 + rise[first] < d.u_min[first]) | (d.u0 + fall[first] > d.u_max[first])
    if stranded.any():
        raise InputError(
            f"scenario.u0 is more than mpc.slew outside the input bounds at entry "
            f"{stranded.argmax()}, so no first input exists. Start inside the bounds."
        )


def _check_stabilisable(d: RegulatorDefinition) -> None:
    for mode, (A, B) in enumerate(zip(*d.discrete_models(), strict=True)):
        if (pole := unreached_pole(A, B)) is not None:
            raise InputError(
                f"model.A and model.B cannot be stabilised in mode {mode}: no input reaches "
                f"the pole of modulus {abs(pole):.4g}. Check B, or remove that state."
            )
