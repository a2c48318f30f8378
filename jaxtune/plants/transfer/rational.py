"""Arithmetic on transfer functions: sums of ratios of polynomials in `s`, each with a delay."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from jaxtune.errors import InputError
from jaxtune.files.expressions import Expression, Node, arithmetic, names_in
from jaxtune.plants.parameters import Parameters, Values

MOST_DEGREE = 24
MOST_TERMS = 16

Polynomial = list[Any]  # the lowest power first


class Term(NamedTuple):
    numerator: Polynomial
    denominator: Polynomial
    delay: Any = None


@dataclass(frozen=True)
class _Sum:
    terms: list[Term]


class Expansion(NamedTuple):
    terms: list[Term]
    factors: list[Polynomial]  # the numerator of each sum in the expression, in order


def expand(expression: Expression, values: Values, library: Any) -> Expansion:
    """The lengths of all its lists depend on the expression alone, and not on the values."""
    factors: list[Polynomial] = []
    on_numbers = arithmetic(library)

    def apply(operation: str, *operands: Any) -> Any:
        if not any(isinstance(operand, _Sum) for operand in operands):
            return on_numbers(operation, *operands)
        terms = _combined(operation, operands, on_numbers)
        longest = max(len(part) for term in terms for part in term[:2])
        if len(terms) > MOST_TERMS or longest > MOST_DEGREE + 1:
            raise InputError(f"the limits are degree {MOST_DEGREE} and {MOST_TERMS} delayed terms")
        if operation in ("+", "-"):
            factors.append(terms[0].numerator)
        return _Sum(terms)

    whole = expression(values | {"s": _Sum([Term([0.0, 1.0], [1.0])])}, apply)
    return Expansion(_terms(whole), factors)


def with_fixed_powers(
    expression: Expression, parameters: Parameters
) -> tuple[Expression, set[str]]:
    """With a number for each power of `s` that names parameters; and those parameters."""
    nominal, fixed = parameters.completed(parameters.nominal(), np), set[str]()

    def folded(node: Node) -> Node:
        if not isinstance(node, tuple):
            return node
        operation, *operands = node[0], *map(folded, node[1:])
        names = names_in(operands[-1])
        if operation == "^" and "s" in names_in(operands[0]) and names and "s" not in names:
            if wrong := sorted(names & parameters.uncertain):
                raise InputError(f"a power of s cannot depend on the uncertain '{wrong[0]}'")
            fixed.update(parameters.sources_of(names))
            power = Expression(expression.text, operands[-1], names)
            operands[-1] = float(power(nominal, arithmetic(np)))
        return operation, *operands

    return replace(expression, tree=folded(expression.tree)), fixed


def _terms(value: Any) -> list[Term]:
    return value.terms if isinstance(value, _Sum) else [Term([value], [1.0])]


def _combined(operation: str, operands: tuple, on_numbers: Callable[..., Any]) -> list[Term]:
    left, right = _terms(operands[0]), _terms(operands[-1])
    match operation:
        case "+" | "-":
            right = _product(right, _terms(-1.0)) if operation == "-" else right
            return _merged(left + right)
        case "*":
            return _product(left, right)
        case "/":
            return _product(left, _inverse(right))
        case "^":
            power = operands[1]
            if not isinstance(power, float) or power % 1 or abs(power) > MOST_DEGREE:
                raise InputError(f"a power of s must be a whole number, at most {MOST_DEGREE}")
            result, factor = _terms(1.0), left if power >= 0 else _inverse(left)
            for _ in range(int(abs(power))):
                if len(result := _product(result, factor)) > MOST_TERMS or len(result[0][0]) > 99:
                    break  # and the caller refuses it
            return result
        case "exp":
            numerator, denominator, delay = left[0]
            if len(left) == len(denominator) == 1 and len(numerator) <= 2 and delay is None:
                level, slope = (on_numbers("/", a, denominator[0]) for a in [*numerator, 0.0][:2])
                return [Term([on_numbers("exp", level)], [1.0], -slope)]
    raise InputError("s may stand only in polynomials, their ratios, and exp(-delay * s)")


def multiply(left: Polynomial, right: Polynomial) -> Polynomial:
    product: Polynomial = [0.0] * (len(left) + len(right) - 1)
    for i, a in enumerate(left):
        for j, b in enumerate(right):
            product[i + j] = product[i + j] + a * b
    return product


def _product(left: list[Term], right: list[Term]) -> list[Term]:
    def delay(one: Any, other: Any) -> Any:
        return other if one is None else one if other is None else one + other

    return [
        Term(multiply(a[0], b[0]), multiply(a[1], b[1]), delay(a.delay, b.delay))
        for a in left
        for b in right
    ]


def _inverse(terms: list[Term]) -> list[Term]:
    if len(terms) > 1:
        raise InputError("a delay stands in a sum that divides. Only whole terms may be delayed")
    numerator, denominator, delay = terms[0]
    return [Term(denominator, numerator, None if delay is None else -delay)]


def _merged(terms: list[Term]) -> list[Term]:
    """With those that have no delay over one denominator."""
    plain = [term for term in terms if term.delay is None]
    while len(plain) > 1:
        (a, b, _), (c, d, _) = plain.pop(), plain.pop()
        both = zip_longest(multiply(a, d), multiply(c, b), fillvalue=0.0)
        plain.append(Term([x + y for x, y in both], multiply(b, d)))
    return plain + [term for term in terms if term.delay is not None]
