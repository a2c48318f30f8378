"""TOML, with hints for the spellings that MATLAB and Windows users bring to it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from jaxtune.errors import InputError
from jaxtune.files.text import read_text

_HINTS = {
    r'"[^"]*\\[^"]*"': "Write a path with / in place of \\, or between single quotes.",
    r"[“”‘’]": "Use plain quotes, not typographic ones.",  # noqa: RUF001
    r"[\u2010-\u2015\u2212]": "Use the minus sign of the keyboard, not a dash.",
    r"(?<![\w'\"])(Inf|INF|[Ii]nfinity|NaN|True|False|TRUE|FALSE)\b": (
        "Write inf, nan, true and false in lower case."
    ),
    r"(?<![\w.])\.\d|\d\.(?![\d\w])|\d\.[eE]": "Put a digit on each side of the point: 0.5, 5.0.",
    r"=\s*\[[^\"']*(;|\d\s+-?\d)": 'Write [[1, 2], [3, 4]], or quote it: "[1 2; 3 4]".',
    r"=\s*-?\d+,\d": "Use a decimal point: 0.5.",
    r"^\s*%|[^\"']\s%": "Start a comment with #.",
    r";\s*$": "Leave out the semicolon.",
    r"=[^\"']*[A-Za-z/*^]": "Put text, file names and expressions in quotes.",
}


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1][:10_000].partition("#")[0] if place else ""
        hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, line))
        hint = "" if "overwrite" in str(error) else next(hints, "")
        raise InputError(f"{path} is not valid TOML: {error}. {hint}".strip()) from None


def matlab_matrix(text: str) -> list[list[float | str]]:
    """The rows of `[1 2; 3 4]`. An entry that is no number stays text."""

    def entry(word: str) -> float | str:
        try:
            return float(word)
        except ValueError:
            return word

    inside = text.strip()
    if not inside.endswith("]") or re.search(r"[][]", inside[1:-1]):
        raise InputError(f'{text[:40]!r} is not a matrix. Write it as in "[1 2; 3 4]".')
    lines = re.split(r"[;\n]", re.sub(r"\.\.\..*\n", " ", inside[1:-1]))
    return [[entry(w) for w in re.split(r"[,\s]+", line) if w] for line in lines if line.strip()]
