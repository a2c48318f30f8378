"""A problem's scenarios, each as the problem's own arguments with its keys in place."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxtune.assembly.by_name import ordered_arguments
from jaxtune.assembly.keys import TABLES, TIMED_KEYS, ProblemArguments
from jaxtune.assembly.refusals import refuse_unknown_key
from jaxtune.base.fields import MOST_SCENARIOS
from jaxtune.errors import InputError, blamed_on


class NamedScenario(NamedTuple):
    name: str  # empty for a lone scenario that has none
    given: ProblemArguments
    tables: dict[str, Any]  # its signals over time, by their keys

    def blamed(self) -> AbstractContextManager:
        return in_scenario(self.name)


def in_scenario(name: Any) -> AbstractContextManager:
    """Name the scenario in the message of an error in one of its keys."""
    return blamed_on(f"In scenario '{name}'" if name else "", about="scenario.")


def named_scenarios(given: ProblemArguments) -> list[NamedScenario]:
    """A key that stands beside the list, as `noise=0.1` may, serves those that leave it out."""
    timed = TIMED_KEYS[given.form]
    shared = {key: given.value_of(key) for key in timed if is_table(given.value_of(key))}
    given = given.without(shared)
    if given.scenario is None:
        return [NamedScenario("", given, _tables_of(given) | shared)]
    tables = _as_list(given.scenario)
    is_list = isinstance(tables, list | tuple) and all(isinstance(t, Mapping) for t in tables)
    if not is_list or not 1 <= len(tables) <= MOST_SCENARIOS:
        raise InputError(
            f"scenario must be a list of 1 to {MOST_SCENARIOS} tables. Start each with the line "
            "[[scenario]]."
        )
    found: list[NamedScenario] = []
    known = TABLES[given.form]["scenario"]
    for index, table in enumerate(tables):
        name = table.get("name", "")
        if not isinstance(name, str) or (len(tables) > 1 and not name.strip()):
            raise InputError(f'scenario[{index}].name must be text, as in name = "large step".')
        if name in (each.name for each in found):
            raise InputError(f"scenario[{index}].name repeats '{name}'. Give each its own name.")
        own = {key: value for key, value in table.items() if key not in ("name", *timed)}
        if given.form == "tracking" and np.ndim(own.get("modes", ())) == 0:
            own["modes"] = [own["modes"]]  # as the default, 0, leaves the choice to the controller
        with in_scenario(name):
            for key in (key for key in own if key not in known):
                refuse_unknown_key(f"scenario.{key}", key, [*known, *timed, "name"], given.form)
            arguments = replace(given, **own)
            arguments = replace(arguments, **ordered_arguments(arguments))
        over_time = {key: table[key] for key in timed if table.get(key) is not None}
        found.append(NamedScenario(name, arguments, _tables_of(arguments) | shared | over_time))
    for key in sorted(given.set_keys & set(known) | set(shared)):
        if all(key in table for table in tables):
            raise InputError(
                f"{key} would do nothing, as each scenario has its own. Leave one out."
            )
    return found


def is_table(value: Any) -> bool:
    """Whether a bound or a target has rows over time, and not one number for each signal."""
    return np.array(value, object).ndim == 2


def _tables_of(given: ProblemArguments) -> dict[str, Any]:
    keys = ("reference", "disturbance", "price")
    return {key: given.value_of(key) for key in keys if given.value_of(key) is not None}


def set_keys_of(scenarios: list[NamedScenario]) -> set[str]:
    """The arguments that differ from their defaults in any scenario."""
    return set().union(*(each.given.set_keys for each in scenarios))


def without_keys(scenarios: Any, changes: Mapping[str, Any]) -> Any:
    """So that each of these `changes` reaches every scenario. A fixed bound leaves its tables."""
    if scenarios is None:
        return None
    fixed = {key for key in TIMED_KEYS["tracking"] if not is_table(changes.get(key))}
    dropped = changes.keys() - fixed - {"name"}
    return [{k: v for k, v in table.items() if k not in dropped} for table in _as_list(scenarios)]


def _as_list(scenarios: Any) -> Any:
    return [scenarios] if isinstance(scenarios, Mapping) else scenarios
