"""The sizes and the constants of the C code, in the layout that its loops read."""

from typing import Any, NamedTuple

import numpy as np

from jaxtune.controllers.mpc.step_qp import ACCURACY, NEARER
from jaxtune.export.description import Description, Variables, state_parameters
from jaxtune.qp.active_set import default_iteration_cap, feasibility_tolerance, rounding_tolerance
from jaxtune.scenarios.known_signals import NO_BOUND

_ROWS_AT_ONCE = 4  # whole blocks of rows let the compiler use vector instructions
_QPS_IN_CAP = 2  # a step may need the QP as stated, and then another


class CData(NamedTuple):
    size: dict[str, int]
    shared: Variables
    modes: list[Variables]  # of the filter, or of a regulator's trims and bounds
    qps: list[Variables]
    tables: Variables  # as in the description
    tolerances: dict[str, float]


def c_data(description: Description, precision: str) -> CData:
    first, tables = description.modes[0], description.shared.get("tables", {})
    size = {"inputs": len(first["u0"]), "modes": len(description.modes)}
    if description.form == "regulator":
        size |= {"measurements": len(first["x_ss"]), "signals": 0}
        keys = ("x_ss", "u_ss", "u_min", "u_max", "slew_min", "slew_max")
        shared = {"u0": first["u0"]} | _largest(first, precision)
        modes = [{key: each[key] for key in keys} for each in description.modes]
    else:
        size |= {"measurements": len(first["ym_trim"]), "references": int(first["tracked"].sum())}
        size |= {
            "signals": len(first["default_signals"]),
            "disturbances": len(first.get("d_trim", ())),
        }
        shared, modes = _with_set_points(first, tables) | _largest(first, precision), []
        size["bound_pairs"] = len(first.get("bound_places", ()))
    if description.form == "pid":
        shared |= _pid(first)
        return CData(size, _arrays(shared), modes, [], tables, {"no_bound": NO_BOUND})
    if description.form == "tracking":
        size |= {"estimates": len(first["A"]), "reference_stages": first["reference_stages"]}
        shared |= {"default_y": first["default_y"]} | first.get("schedule", {})
        modes = _filters(description.modes)
        size |= {key: len(modes[0][f"{key}_value"]) for key in ("transition", "measurement")}
    qps = [_qp(each, precision) for each in description.modes]
    shared["soft_rows"] = np.flatnonzero(np.any([each["give"] for each in qps], axis=0))
    size |= _qp_sizes(description, qps[0], len(shared["soft_rows"]))
    if not size["slacks"]:
        qps = [
            {k: v for k, v in each.items() if k not in ("give", "soft_inverse_norm")}
            for each in qps
        ]
    info = np.finfo(precision)
    tolerances = {
        "no_bound": NO_BOUND,
        "rounding": rounding_tolerance(precision),
        "dependent": float(info.eps) ** 1.4,
        "epsilon": float(info.eps),
        "nearer": NEARER,
        "largest": float(info.max),
    }
    modes, qps = ([_arrays(each) for each in items] for items in (modes, qps))
    return CData(size, _arrays(shared), modes, qps, tables, tolerances)


def _arrays(variables: Variables) -> Variables:
    return {key: np.asarray(value) for key, value in variables.items()}


def _largest(c: Variables, precision: str) -> Variables:
    """Finite in the code's precision, so that an infinite signal is always over it."""
    most = float(np.finfo(precision).max)
    return {key: np.minimum(c[key], most) for key in c if key.startswith("largest_")}


def _with_set_points(c: Variables, tables: Variables) -> Variables:
    keys = ("u0", "default_u", "u_min", "u_max", "slew_min", "slew_max", "default_signals")
    found = {key: c[key] for key in (*keys, "bound_places", "bound_ranges") if key in c}
    for key in tables.keys() & {"u_min", "u_max"}:  # each input's place among the signals, or -1
        is_moving = tables[key]["columns"] > 0
        found[f"{key}_place"] = np.where(
            is_moving, tables[key]["start"] + is_moving.cumsum() - 1, -1
        )
    return found


def _pid(c: Variables) -> Variables:
    kp, ti, td, N, dt = (c[key] for key in ("kp", "ti", "td", "derivative_filter", "dt"))
    decay = td / (td + N * dt)
    kept = ["kp", "setpoint_weight", "ym_trim", "first_integral", "first_y"]
    kept += ["loop_measurement", "loop_reference", "loop_input"]
    reset = dt / np.where(ti > 0, ti, np.inf)
    own = {"reset": reset, "unwind": np.minimum(reset, 1), "decay": decay, "kick": kp * N * decay}
    return {key: c[key] for key in kept} | own


def _filters(modes: list[Variables]) -> list[Variables]:
    """A model with dead time is mostly zeros, so its matrices are lists of their other entries."""
    found = [
        {key: c[key] for key in ("ym_trim", "u_trim", "signal_trim", "first_prediction")}
        | {"gain": c["L"].T, "at_rest": c["at_rest"].T}
        for c in modes
    ]
    for name, keys in (("transition", ("A", "Bd", "B")), ("measurement", ("Cm", "Dm"))):
        matrices = [np.hstack([c[key] for key in keys]) for c in modes]
        count = max(1, *(int(np.count_nonzero(each)) for each in matrices))
        for own, matrix in zip(found, matrices, strict=True):
            columns, rows = np.nonzero(matrix.T)
            for part, values in (
                ("row", rows),
                ("column", columns),
                ("value", matrix[rows, columns]),
            ):
                own[f"{name}_{part}"] = np.pad(values, (0, count - len(values)))
    return found


def _qp(c: Variables, precision: str) -> Variables:
    rows = len(c["qp_G"])
    spare = -rows % _ROWS_AT_ONCE if rows else _ROWS_AT_ONCE

    def padded(values: Any, fill: float = 0) -> np.ndarray:
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, spare)], constant_values=fill)

    give, inverse_norm = c.get("qp_give", np.zeros(rows)), c["qp_inverse_norm"]
    accuracy = ACCURACY[np.finfo(precision).bits] * c["qp_widest_move"]
    return {
        "F": padded(c["qp_F"].T),
        "G": padded(c["qp_G"].T),
        "lower": padded(c["qp_lower"], -np.inf),
        "upper": padded(c["qp_upper"], np.inf),
        "margin": padded(feasibility_tolerance(precision) * c["qp_size"]),
        "inverse_norm": padded(inverse_norm, 1),
        "give": padded(give),
        "soft_inverse_norm": padded(1 / np.hypot(1 / inverse_norm, give), 1),
        "Kz": c["qp_Kz"],
        "Kw": c["qp_Kw"][:, : len(c["u0"])],
        "accuracy": min(accuracy, float(np.finfo(precision).max)),
        "stage": padded(c["qp_stage"]),
    }


def _qp_sizes(description: Description, qp: Variables, slacks: int) -> dict[str, int]:
    (variables, rows), parameters = qp["G"].shape, len(qp["F"])
    return {
        "horizon": description.shared["horizon"],
        "variables": variables,
        "slacks": slacks,
        "rows": rows,
        "parameters": parameters,
        "state_parameters": state_parameters(description),
        "slots": min(variables + slacks, rows),
        "iterations": _QPS_IN_CAP * default_iteration_cap(variables + slacks, rows),
    }


def memory_used(data: CData, precision: str) -> dict[str, int]:
    """In bytes, rounded up to cover padding and small variables."""
    real, size = np.dtype(precision).itemsize, data.size
    arrays = [a for table in (data.shared, *data.modes, *data.qps) for a in table.values()]
    constants = sum(a.size * (real if a.dtype.kind == "f" else 4) for a in arrays)
    slots, width = size.get("slots", 0), size.get("variables", 0) + size.get("slacks", 0)
    kept = size["inputs"] + size["signals"] + 4 * size["measurements"]
    kept += 2 * size.get("bound_pairs", 0)
    kept += (
        size["modes"] * size.get("estimates", 0) + slots * (width + 3) + slots * (slots + 1) // 2
    )
    local = 3 * size.get("rows", 0) + 3 * width + 3 * slots + 4 * size.get("parameters", 0)
    local += size["modes"] * size.get("estimates", 0) + 4 * size["inputs"] + size["measurements"]
    used = {
        "constants": constants + 32,
        "state": real * kept + 48,
        "stack": real * local + (1024 if slots else 256),
    }
    return {key: -(-value // 64) * 64 for key, value in used.items()}
