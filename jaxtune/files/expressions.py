"""Arithmetic in a problem file. It is parsed against a list of what is allowed, and never run."""

import ast
import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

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
_SAME_NAME = "sqrt exp log log2 log10 sin cos tan sinh cosh tanh abs sign round floor"
# Each function's name in NumPy, and the least and most arguments.
FUNCTIONS = {name: (name, 1, 1) for name in _SAME_NAME.split()} | {
    **{f"a{name}": (f"arc{name}", 1, 1) for name in ("sin", "cos", "tan")},
    "ln": ("log", 1, 1),
    "atan2": ("arctan2", 2, 2),
    "hypot": ("hypot", 2, 2),
    "min": ("minimum", 2, 20),
    "max": ("maximum", 2, 20),
}
# A parameter may take the name of one of the others, which earlier problem files were free to use.
RESERVED = FUNCTIONS.keys() - {"round", "floor"}
_CONSTANTS = {"pi": math.pi, "inf": math.inf}
_SYMBOLS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}

Node = float | str | tuple  # a number, a name, or an operation and its operands


class _Token(NamedTuple):
    """One of its fields is not empty."""

    number: str = ""
    name: str = ""
    symbol: str = ""
    other: str = ""


@dataclass(frozen=True)
class Expression:
    text: str
    tree: Node
    names: frozenset[str]

    def __call__(self, values: Mapping[str, Any], apply: Callable[..., Any]) -> Any:
        """`apply(operation, *operands)` does the arithmetic: see `arithmetic`."""
        return _value(self.tree, values, apply)


def names_in(node: Node) -> frozenset[str]:
    if isinstance(node, tuple):
        return frozenset().union(*map(names_in, node[1:]))
    return frozenset([node] if isinstance(node, str) else [])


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
            if isinstance(power, float) and 0 < power < 1 and library is not np:
                return _root(first, library, lambda base: library.power(base, power))
            if isinstance(power, float) and power % 1 == 0:  # which has a slope at zero and below
                return first ** int(power)
            return library.power(first, rest[0])
        if operation == "sqrt" and library is not np:
            return _root(first, library, library.sqrt)
        function: Any = _OPERATORS.get(operation) or getattr(library, FUNCTIONS[operation][0])
        return reduce(function, rest, first) if rest else function(first)

    return apply


def _root(base: Any, library: Any, root: Callable[[Any], Any]) -> Any:
    """With a slope of 0 at 0, so that `sqrt(v^2) * v` has its true slope at rest, and not NaN."""
    return library.where(base == 0, 0, root(library.where(base == 0, 1, base)))


def _value(node: Node, values: Mapping[str, Any], apply: Callable[..., Any]) -> Any:
    if isinstance(node, tuple):
        return apply(node[0], *(_value(operand, values, apply) for operand in node[1:]))
    return values[node] if isinstance(node, str) else node


def parse(field: str, text: str, known: Collection[str], *, textbook: bool = False) -> Expression:
    """In `textbook` notation a product needs no sign, as in `5s`, and `e^x` is `exp(x)`."""
    try:
        source, leaves = _plain_source(text, known, textbook)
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


def _plain_source(
    text: str, known: Collection[str], textbook: bool
) -> tuple[str, list[float | str]]:
    """Python's parser sees only operators and numbered leaves, so `lambda` is a name like any."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"there are more than {MOST_CHARACTERS:,} characters")
    leaves: list[float | str] = []
    words, depth = [], 0
    tokens = list(map(_Token._make, _TOKEN.findall(text.strip().replace("\u2212", "-"))))
    for number, name, symbol, other in _with_products(tokens, known) if textbook else tokens:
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


def _with_products(tokens: list[_Token], known: Collection[str]) -> list[_Token]:
    """With `*` between factors that stand side by side, and `exp(x)` for `e^(x)`."""
    found: list[_Token] = []
    divides = [False]  # at each depth of brackets: whether the last factor follows a `/`
    skip = False
    for place, token in enumerate(tokens):
        if skip:
            skip = False
            continue
        following = [each.symbol for each in tokens[place + 1 : place + 3]]
        if token.name == "e" and "e" not in known and following[:1] in (["^"], ["**"]):
            if following[1:] != ["("]:
                raise InputError("the power of e needs brackets, as in e^(-3*s)")
            token, skip = token._replace(name="exp"), True
        last = found[-1] if found else _Token()
        is_value = last.name not in RESERVED and (last.name in known or last.name in _CONSTANTS)
        is_call = token.symbol == "(" and not is_value
        ends_factor = last.number or last.symbol == ")" or (last.name and not is_call)
        if ends_factor and (token.name or token.symbol == "("):
            if divides[-1] and token.name != "exp":
                raise InputError(
                    "a product follows a /, so it could multiply or divide. Put the whole "
                    "denominator in brackets, or write *"
                )
            found.append(_Token(symbol="*"))
        found.append(token)
        if token.symbol == "(":
            divides.append(False)
        elif token.symbol == ")":
            divides = divides[:-1] or [False]
        elif token.symbol in ("/", "*") or (token.symbol in ("+", "-") and not _is_operator(last)):
            divides[-1] = token.symbol == "/"
    return found


def _is_operator(token: _Token) -> bool:
    return token.symbol not in ("", ")")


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
