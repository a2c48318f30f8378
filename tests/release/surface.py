"""The public surface as plain data. To record a release, run this file with it installed."""

import dataclasses
import enum
import importlib
import inspect
import json
import sys

import click

from jaxtune.cli import main

PACKAGES = ("", ".loop", ".mpc", ".pid", ".qp", ".stats", ".report", ".examples")

# Users import these from their modules too.
BY_MODULE = {
    "errors": ("InputError", "JaxtuneWarning", "SavedRunError", "SimulationError"),
    "problem": ("Problem", "PythonProblem"),
    "results.certificate": ("Attempt", "Certificate", "Check", "ListedUnits", "WorstPlant"),
    "results.optimum": ("Optimum", "Safeguard"),
    "results.plan": ("Option",),
    "results.result": ("Result",),
    "mpc.types": (
        *("ParametricPlant", "PIDGains", "Plant", "TrackingWeights", "Trajectory", "Unit"),
        "Weights",
    ),
}
# `problem.controller` builds these, and a user never does.
BUILT_BY_THE_LIBRARY = ("TunedMPC", "TunedPID")


def arguments(function):
    """Name, kind and default of each public argument, in order."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def described(value):
    if not inspect.isclass(value):
        return {"arguments": arguments(value)} if callable(value) else {}
    if issubclass(value, enum.Enum):
        return {"values": {member.name: member.value for member in value}}
    if issubclass(value, BaseException):
        return {"bases": [base.__name__ for base in value.__mro__]}
    members = {name: getattr(value, name) for name in dir(value) if not name.startswith("_")}
    if dataclasses.is_dataclass(value):
        members |= {f.name: None for f in dataclasses.fields(value) if not f.name.startswith("_")}
    if "__call__" in vars(value):
        members["__call__"] = value.__call__
    # Programs unpack a tuple, so its fields are pinned in their order.
    fields = {"fields": list(value._fields)} if issubclass(value, tuple) else {}
    own = {} if value.__name__ in BUILT_BY_THE_LIBRARY else {"arguments": arguments(value)}
    methods = {k: arguments(m) if inspect.isfunction(m) else None for k, m in members.items()}
    return own | fields | {"members": methods}


def names():
    modules = [importlib.import_module(f"jaxtune{package}") for package in PACKAGES]
    return {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}


def names_by_module():
    modules = {importlib.import_module(f"jaxtune.{place}"): own for place, own in BY_MODULE.items()}
    return {f"{m.__name__}.{name}": getattr(m, name) for m, own in modules.items() for name in own}


def commands():
    """Found by watching `main` start, so that it does not matter where the group lives."""
    groups, start = [], click.Group.main
    click.Group.main = lambda group, *_, **__: groups.append(group)
    try:
        main([])
    finally:
        click.Group.main = start

    def option(parameter):
        default = parameter.default
        return {
            "default": default if isinstance(default, str | int | float) and default else None,
            "flag": getattr(parameter, "is_flag", False),
            "required": parameter.required,
            "choices": list(getattr(parameter.type, "choices", ())),
        }

    def options(command):
        positional = [p for p in command.params if isinstance(p, click.Argument)]
        named = {flag: p for p in command.params if p not in positional for flag in p.opts}
        return {str(key): option(p) for key, p in [*enumerate(positional), *named.items()]}

    return {name: options(command) for name, command in groups[0].commands.items()}


if __name__ == "__main__":
    values = names() | names_by_module()
    found = {name: described(value) for name, value in values.items()} | commands()
    lines = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in found.items()]
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
