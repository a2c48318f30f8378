"""Arithmetic in a problem file. It is parsed against a list of what is allowed, and never run."""

import ast
import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from jaxtune.errors import InputError, nearest

MOST_CHARACTERS = 5000
MOST_BRACKETS = 30
MOST_DEPTH = 200
MOST_POWER = 100

NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    rf"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|({NAME.pattern})|(\*\*|[-+*/^(),])|(\S))"
)
_SAME_NAME = "sqrt exp log log2 log10 sin cos tan sinh cosh tanh abs sign"
# Each function's name in NumPy, and the least and most arguments.
FUNCTIONS = {name: (name, 1, 1) for name in _SAME_NAME.split()} | {
    **{f"a{name}": (f"arc{name}", 1, 1) for name in ("sin", "cos", "tan")},
    "ln": ("log", 1, 1),
    "atan2": ("arctan2", 2, 2),
    "hypot": ("hypot", 2, 2),
    "min": ("minimum", 2, 20),
    "max": ("maximum", 2, 20),
}
_CONSTANTS = {"pi": math.pi, "inf": math.inf}
_SYMBOLS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}

Node = float | str | tuple  # a number, a name, or an operation and its operands


@dataclass(frozen=True)
class Expression:
    text: str
    tree: Node
    names: frozenset[str]

    def __call__(self, values: Mapping[str, Any], apply: Callable[..., Any]) -> Any:
        """`apply(operation, *operands)` does the arithmetic: see `arithmetic`."""
        return _value(self.tree, values, apply)


def arithmetic(library: Any) -> Callable[..., Any]:
    """For NumPy or jax.numpy."""

    def apply(operation: str, *operands: Any) -> Any:
        first, *rest = (library.asarray(operand, float) for operand in operands)
        if operation == "^":
            power = operands[1]
            if isinstance(power, float | np.ndarray) and not np.all(np.abs(power) <= MOST_POWER):
                raise InputError(
                    f"a power may be at most {MOST_POWER}, not {np.max(np.abs(power)):g}"
                )
            # A whole power has a slope at zero and below.
            return first ** (int(power) if isinstance(power, float) and power % 1 == 0 else rest[0])
        function: Any = _OPERATORS.get(operation) or getattr(library, FUNCTIONS[operation][0])
        return reduce(function, rest, first) if rest else function(first)

    return apply


def _value(node: Node, values: Mapping[str, Any], apply: Callable[..., Any]) -> Any:
    if isinstance(node, tuple):
        return apply(node[0], *(_value(operand, values, apply) for operand in node[1:]))
    return values[node] if isinstance(node, str) else node


def parse(field: str, text: str, known: Collection[str]) -> Expression:
    try:
        source, leaves = _plain_source(text)
        used: set[str] = set()
        tree = _converted(ast.parse(source, mode="eval").body, leaves, known, used, 0)
    except (SyntaxError, RecursionError, MemoryError):
        reason = "it is not well formed. Check its brackets, and write * for each product"
        raise refusal(field, text, reason) from None
    except InputError as error:
        raise refusal(field, text, str(error)) from None
    return Expression(text, tree, frozenset(used))


def refusal(field: str, text: str, reason: str) -> InputError:
    shown = text if len(text) <= 80 else text[:77] + "..."
    return InputError(f"{field}: in {shown!r}, {reason}{'' if reason[-1] in '.?' else '.'}")


def _plain_source(text: str) -> tuple[str, list[float | str]]:
    """Python's parser sees only operators and numbered leaves, so `lambda` is a name like any."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"there are more than {MOST_CHARACTERS:,} characters")
    leaves: list[float | str] = []
    words, depth = [], 0
    for number, name, symbol, other in _TOKEN.findall(text.strip().replace("\u2212", "-")):
        if other:
            raise InputError(
                f"{other!r} is not arithmetic. Use numbers, names, + - * / ^ and functions; or, "
                'for a whole array, a file such as "model.mat:A" or "A.csv"'
            )
        if (depth := depth + (symbol == "(") - (symbol == ")")) > MOST_BRACKETS:
            raise InputError(f"brackets are nested more than {MOST_BRACKETS} deep")
        words.append(symbol.replace("^", "**") or f"leaf{len(leaves)}")
        leaves += [] if symbol else [name or float(number)]
    return " ".join(words), leaves


def _converted(node: ast.AST, leaves: list, known: Collection[str], used: set, depth: int) -> Node:
    if depth > MOST_DEPTH:
        raise InputError(f"operations are nested more than {MOST_DEPTH} deep")

    def applied(operation: str, *nodes: ast.AST, first: tuple = ()) -> Node:
        operands = (*first, *(_converted(each, leaves, known, used, depth + 1) for each in nodes))
        constant = [isinstance(operand, float) for operand in operands]
        if all(constant) or (operation == "^" and constant[1]):
            with np.errstate(all="ignore"):  # which also checks the power
                value = arithmetic(np)(
                    operation, operands[0] if constant[0] else 1.0, *operands[1:]
                )
        return float(value) if all(constant) else (operation, *operands)

    match node:
        case ast.Name(id=leaf):
            found = leaves[int(leaf[4:])]
            if found in known:
                used.add(found)
            elif isinstance(found, str) and found not in _CONSTANTS:
                hint = nearest(found, known) if known else "Define it under [parameters]."
                raise InputError(f"the name '{found}' is unknown. {hint}")
            return found if found in known else _CONSTANTS.get(found, found)
        case ast.BinOp(left, kind, right) if type(kind) in _SYMBOLS:
            return applied(_SYMBOLS[type(kind)], left, right)
        case ast.UnaryOp(kind, operand):
            return applied("*", operand, first=(-1.0 if isinstance(kind, ast.USub) else 1.0,))
        case ast.Call(ast.Name(id=leaf), arguments, []):
            name = leaves[int(leaf[4:])]
            if name not in FUNCTIONS:
                hint = f"Write * for a product; the functions are {', '.join(FUNCTIONS)}"
                raise InputError(f"'{name}' is not a function. {hint}")
            if not FUNCTIONS[name][1] <= len(arguments) <= FUNCTIONS[name][2]:
                raise InputError(f"{name} takes {FUNCTIONS[name][1]} argument(s)")
            return applied(name, *arguments)
    raise SyntaxError
