"""The keys of a problem file: each one's table, the forms that have it, and unknown ones."""

import re
from collections.abc import Collection
from typing import Any, NoReturn

from jaxtune.errors import InputError, nearest, one_of

# The keys of each table of a problem file, in groups that the forms share.
_OF_ALL = {
    "model": "A B C dt continuous x_trim u_trim state_names input_names output_names "
    "Bd states inputs disturbances dxdt intermediates outputs d_trim disturbance_names",
    "uncertainty": "relative A_std B_std",
    "scenario": "steps x0 u0 disturbance noise disturbance_noise",
    "search": "u_scale",
    "goal": "threshold risk",
}
_OF_MPC = {
    "mpc": "form horizon terminal u_min u_max slew slew_min slew_max E h solver",
    "scenario": "modes",
    "search": "x_scale",
}
_WITH_SET_POINTS = {
    "model": "G Gd measured_outputs measured_disturbances y_trim",
    "scenario": "reference",
    "search": "y_scale",
}
_OF_REGULATOR = {"mpc": "x_min x_max M f", "search": "q_mean r_mean"}
_OF_TRACKING = {
    "mpc": "control_horizon tracked_outputs u_target preview y_min y_max slack_weight softness "
    "estimator offset_model process_noise schedule_on hysteresis",
    "scenario": "x0_estimate price",
    "search": "d_scale shared_weights",
}
_OF_PID = {"pid": "loops derivative_filter u_min u_max slew slew_min slew_max y_min y_max"}
_GROUPS = {
    "regulator": (_OF_ALL, _OF_MPC, _OF_REGULATOR),
    "tracking": (_OF_ALL, _OF_MPC, _WITH_SET_POINTS, _OF_TRACKING),
    "pid": (_OF_ALL, _WITH_SET_POINTS, _OF_PID),
}
_TABLE_NAMES = ("model", "uncertainty", "mpc", "pid", "scenario", "search", "goal")

FORMS = ("regulator", "tracking")  # of MPC. Within jaxtune, "pid" is a third.
TABLES = {
    form: {
        table: keys
        for table in _TABLE_NAMES
        if (keys := [key for group in groups for key in group.get(table, "").split()])
    }
    for form, groups in _GROUPS.items()
}
# A key that PID shares with MPC is known by its place in [mpc].
TABLE_OF = {
    key: table for form in ("pid", *FORMS) for table, keys in TABLES[form].items() for key in keys
}
_WEIGHTS = {
    "regulator": ("Q", "R"),
    "tracking": ("output", "move", "input", "process", "drift"),
    "pid": ("kp", "ti", "td", "setpoint_weight"),
}
# Keys and arguments that are in none of those tables, and that only some forms have.
_OTHER_KEYS = {
    "regulator": ("plant_step", "schedule", *_WEIGHTS["regulator"]),
    "tracking": ("operating_point", "schedule", "ranges", *_WEIGHTS["tracking"]),
    "pid": ("ranges", *_WEIGHTS["pid"]),
}
# Keys of the controller that a scenario may also have, as a table over time.
TIMED_KEYS = {
    "regulator": (),
    "tracking": ("u_target", "y_min", "y_max", "u_min", "u_max"),
    "pid": ("y_min", "y_max", "u_min", "u_max"),
}
# The keys of [model] that state its dynamics, which [plant] may also have.
DYNAMICS_KEYS = (
    *("A", "B", "C", "Bd", "G", "Gd", "continuous", "x_trim", "y_trim", "state_names"),
    *("states", "inputs", "disturbances", "dxdt", "intermediates", "outputs"),
)
# With any of these, a regulator's plants are `Unit`s, as the tracking form's always are.
UNIT_KEYS = (
    *("Bd", "states", "inputs", "disturbances", "dxdt", "outputs", "d_trim", "disturbance_names"),
    *("intermediates", "disturbance", "noise", "disturbance_noise", "plant"),
)
# What people ask of an MPC tool that jaxtune does not have, by the words that they might try.
_LACKING = {
    "nonlinear_?(mpc)?|nmpc|nlmpc|ltv|adaptive": (
        "nonlinear or adaptive MPC. The plant may be nonlinear, and the controller may be "
        "scheduled over linear models with [[operating_point]]"
    ),
    "(mixed_)?(integer|binary|discrete|boolean)_?(inputs?|u)?|hybrid|mi[ql]p": (
        "integer or binary inputs. Every input is continuous"
    ),
    "ekf|ukf|mhe|extended.*|unscented.*|moving_horizon.*": (
        "nonlinear or moving-horizon estimators. Its filter is a steady-state Kalman filter"
    ),
    "tube|min_?max|stochastic|chance_constraints?|terminal_(set|constraint)": (
        "terminal sets, or robust or stochastic MPC. It tunes a nominal MPC to be robust"
    ),
}


def refuse_if_lacking(field: str, word: Any) -> None:
    for pattern, feature in _LACKING.items():
        if isinstance(word, str) and re.fullmatch(pattern, re.sub("[ -]", "_", word.lower())):
            raise InputError(f"{field}: jaxtune lacks {feature}.")


def choice(key: str, value: Any, known: Collection[str]) -> str:
    refuse_if_lacking(label(key), value)
    return one_of(label(key), value, known)


def refuse_other_form(field: str, key: str, form: str) -> None:
    """If the `key` is one that only other forms have."""
    owners = [
        owner
        for owner, tables in TABLES.items()
        if key in _OTHER_KEYS[owner] or any(key in keys for keys in tables.values())
    ]
    if owners and form == "pid" and form not in owners:
        raise InputError(f"{field} belongs to MPC, and not to PID. Leave it out.")
    if owners == ["pid"] != [form]:
        raise InputError(f"{field} belongs to PID. Use [pid] in place of [mpc], or leave it out.")
    if owners and form not in owners:
        raise InputError(
            f'{field} belongs to the {owners[0]} form. Set form = "{owners[0]}" under [mpc], or '
            "leave it out."
        )


def refuse_unknown_key(field: str, key: str, known: Collection[str], form: str) -> NoReturn:
    """For a `key` that its table does not have in this `form`."""
    refuse_if_lacking(field, key)
    refuse_other_form(field, key, form)
    hint = nearest(key, known)
    if key == "D":
        hint = "The outputs are C x, with no direct feed-through. Leave D out."
    elif key in TABLE_OF:
        table = next(name for name, keys in TABLES[form].items() if key in keys)
        hint = f"It belongs under [{table}]."
    elif key == "name":
        hint = "It belongs above the first table."
    elif key in _WEIGHTS[form]:
        hint = "The weights in use today belong under [baseline]."
    raise InputError(f"Unknown key '{field}'. {hint}")


def label(key: str) -> str:
    """A key with its table, as a problem file has it."""
    return f"{TABLE_OF[key]}.{key}" if key in TABLE_OF else key
