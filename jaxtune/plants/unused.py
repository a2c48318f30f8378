"""Parameters that vary from plant to plant, but never reach the simulation."""

import re
from collections.abc import Callable
from difflib import get_close_matches

import numpy as np
from jaxtyping import PyTree

from jaxtune.compilation.user_code import used_leaves
from jaxtune.plants.parameters import Parameters, Values

_IDENTIFIER = re.compile(r"(unit|serial|sample|part|batch)?_?(id|no|nr|number|index)?", re.I)


def unused_parameters(parameters: Parameters, effect: Callable[[Values], PyTree]) -> list[str]:
    """Of those that vary. `effect(values)` depends on each parameter that the simulation uses."""
    varying = [name for name in parameters.names if name in parameters.uncertain]
    # A column that numbers the units is not meant to be used.
    columns = {
        name for name, flag in zip(parameters.names, parameters.measured, strict=True) if flag
    }
    varying = [name for name in varying if not (name in columns and _IDENTIFIER.fullmatch(name))]
    if not varying:
        return []
    used = used_leaves(effect, {name: np.float64(1) for name in parameters.names})
    return [name for name in varying if not used[name]]


def unused_warnings(parameters: Parameters, effect: Callable[[Values], PyTree]) -> list[str]:
    fixed = {name.lower(): name for name in parameters.names if name not in parameters.uncertain}

    def warning(name: str) -> str:
        match = get_close_matches(name.lower(), fixed, n=1, cutoff=0.8)
        fix = (
            f"Did you mean '{fixed[match[0]]}'?" if match else "Use it in the model, or remove it."
        )
        return f"parameters.{name} varies, but no plant or scenario depends on it. {fix}"

    return list(map(warning, unused_parameters(parameters, effect)))
