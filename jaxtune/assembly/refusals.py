"""What to say of a key that a problem does not have."""

import re
from collections.abc import Collection
from typing import Any, NoReturn

from jaxtune.assembly.keys import TABLE_OF, TABLES, WEIGHTS, keys_of
from jaxtune.base.fields import label
from jaxtune.errors import SET_POINTS, InputError, nearest, one_of

# What people ask of an MPC tool that jaxtune does not have, by the words that they might try.
_LACKING = {
    "ltv|adaptive": (
        'adaptive MPC. Use form = "nonlinear", or schedule linear models with [[operating_point]]'
    ),
    "(mixed_)?(integer|binary|discrete|boolean)_?(inputs?|u)?|hybrid|mi[ql]p": (
        "integer or binary inputs. Every input is continuous"
    ),
    "ukf|mhe|unscented.*|moving_horizon.*": (
        "unscented and moving-horizon estimators. Its filters are Kalman filters"
    ),
    "tube|min_?max|stochastic|chance_constraints?|terminal_(set|constraint)": (
        "terminal sets, or robust or stochastic MPC. It tunes a nominal MPC to be robust"
    ),
}
_SET_POINT = "set_?points?|sp|r|ref|references|targets?|y_?ref"
_NONLINEAR = "nonlinear_?mpc|nmpc|nlmpc|ekf|extended.*"
NEEDS_STATES = (
    "The nonlinear form predicts with differential equations or matrices, and model.G is neither. "
    'Give model.dxdt, or set form = "tracking" under [mpc].'
)


def refuse_if_lacking(field: str, word: Any) -> None:
    word = re.sub("[ -]", "_", word.lower()) if isinstance(word, str) else ""
    for pattern, feature in _LACKING.items():
        if re.fullmatch(pattern, word):
            raise InputError(f"{field}: jaxtune lacks {feature}.")
    if re.fullmatch(_NONLINEAR, word) or word == "nonlinear" == field.rpartition(".")[2]:
        raise InputError(
            f'{field}: for nonlinear MPC, set form = "nonlinear" under [mpc]. Its default '
            "estimator is an extended Kalman filter."
        )


def choice(key: str, value: Any, known: Collection[str]) -> str:
    refuse_if_lacking(label(key), value)
    return one_of(label(key), value, known)


def refuse_other_form(field: str, key: str, form: str) -> None:
    """If the `key` is one that only other forms have."""
    owners = [owner for owner in TABLES if key in (*keys_of(owner), *WEIGHTS[owner])]
    owners = ["regulator", "tracking"] if key == "schedule" else owners
    if form == "nonlinear" and key in ("G", "Gd"):
        raise InputError(NEEDS_STATES)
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
    elif re.fullmatch(_SET_POINT, key):
        hint = SET_POINTS
    elif key in TABLE_OF:
        table = next(name for name, keys in TABLES[form].items() if key in keys)
        hint = f"It belongs under [{table}]."
    elif key == "name":
        hint = "It belongs above the first table."
    elif key in WEIGHTS[form]:
        hint = "The weights in use today belong under [baseline]."
    raise InputError(f"Unknown key '{field}'. {hint}")
