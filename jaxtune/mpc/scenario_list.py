"""A problem's scenarios, each as the problem's own arguments with its keys in place."""

from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

from jaxtune.errors import InputError, blamed_on
from jaxtune.fields import MOST_SCENARIOS
from jaxtune.keys import TABLES, refuse_unknown_key
from jaxtune.mpc.by_name import ordered_arguments
from jaxtune.problem_arguments import ProblemArguments


class NamedScenario(NamedTuple):
    name: str  # empty for a lone scenario that has none
    given: ProblemArguments

    def blamed(self) -> AbstractContextManager:
        return in_scenario(self.name)


def in_scenario(name: Any) -> AbstractContextManager:
    """Name the scenario in the message of an error in one of its keys."""
    return blamed_on(f"In scenario '{name}'" if name else "", about="scenario.")


def named_scenarios(given: ProblemArguments) -> list[NamedScenario]:
    """A key that stands beside the list, as `noise=0.1` may, serves those that leave it out."""
    if given.scenario is None:
        return [NamedScenario("", given)]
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
        own = {key: value for key, value in table.items() if key != "name"}
        with in_scenario(name):
            for key in (key for key in own if key not in known):
                refuse_unknown_key(f"scenario.{key}", key, [*known, "name"], given.form)
            arguments = replace(given, **own)
            arguments = replace(arguments, **ordered_arguments(arguments))
        found.append(NamedScenario(name, arguments))
    for key in sorted(given.set_keys & set(known)):
        if all(key in table for table in tables):
            raise InputError(
                f"{key} would do nothing, as each scenario has its own. Leave one out."
            )
    return found


def set_keys_of(scenarios: list[NamedScenario]) -> set[str]:
    """The arguments that differ from their defaults in any scenario."""
    return set().union(*(each.given.set_keys for each in scenarios))


def without_keys(scenarios: Any, keys: Collection[str]) -> Any:
    """So that a change of one of these `keys` reaches every scenario."""
    if scenarios is None:
        return None
    dropped = set(keys) - {"name"}
    return [{k: v for k, v in table.items() if k not in dropped} for table in _as_list(scenarios)]


def _as_list(scenarios: Any) -> Any:
    return [scenarios] if isinstance(scenarios, Mapping) else scenarios
