import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import jaxtune as jt
from jaxtune.files.expressions import arithmetic, parse

VALUES = {"a": 1.5, "lambda": -0.25, "ω": 2.0}


def value(text):
    with np.errstate(all="ignore"):
        return parse("model.A", text, list(VALUES))(VALUES, arithmetic(np))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a^2 * 2", -4.5),
        ("2**-1 + .5e1 - 010", -4.5),
        ("lambda^3 / ω", -1 / 128),
        ("max(a, ω, 1) * sin(pi / 6) + atan2(0, -1)", 1 + math.pi),
        (" sqrt(abs(lambda))\n+ ln(exp(a))", 2),
    ],
)
def test_arithmetic(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "not arithmetic"),
        ("a.real", "not arithmetic"),
        ("a if a else a", "not well formed"),
        ("(a, a)", "not well formed"),
        ("a // 2", "not well formed"),
        ("max(*a)", "takes 2"),
        ("2 a", "write \\* for each product"),
        ("", "not well formed"),
        ("open(a)", "not a function"),
        ("lamda", "Did you mean 'lambda'"),
        ("9**9**9", "at most 100"),
        ("a^1e6", "at most 100"),
        ("(" * 31 + "a" + ")" * 31, "nested more than 30"),
        ("-" * 900 + "a", "nested more than 200"),
        ("a+" * 9000 + "a", "characters"),
    ],
)
def test_anything_else_is_refused_with_its_field(text, message):
    with pytest.raises(jt.InputError, match=f"model.A: .*{message}"):
        value(text)


PIECES = [*VALUES, *"+-*/^(),.e019 '[]_=:", "**", "exp", "max", "1e999", "\0", "²", "٣"]


@settings(max_examples=600)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=8))
def test_any_text_gives_a_number_or_a_refusal(text):
    with suppress(jt.InputError):
        assert np.asarray(value(text)).dtype == float


def _joined(parts):
    (left, a), symbol, (right, b) = parts
    return f"({left} {symbol} {right})", {"+": a + b, "-": a - b, "*": a * b}[symbol]


leaves = st.sampled_from(list(VALUES.items())) | st.floats(-9, 9).map(lambda x: (repr(x), x))


@given(st.recursive(leaves, lambda e: st.tuples(e, st.sampled_from("+-*"), e).map(_joined)))
def test_random_arithmetic_has_pythons_value(pair):
    assert value(pair[0]) == pytest.approx(pair[1])
