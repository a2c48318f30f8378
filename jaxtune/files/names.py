"""The names in a table's header, as people vary them."""

import re
from collections.abc import Sequence

_AFFIX = r"(?:ref(?:erence)?|set_?point|set|sp|target|demand|desired|cmd|r|d)"
_WITH_AFFIX = re.compile(rf"{_AFFIX}_(.+)|(.+?)_{_AFFIX}")
_SHORTEST_ABBREVIATION = 3


def identifier(name: str) -> str:
    """Without a unit in brackets, and with `_` between its words."""
    return re.sub(r"\W+", "_", re.sub(r"[(\[].*", "", name).strip())


def plain(name: str) -> str:
    return identifier(name).strip("_").casefold()


def stem(name: str) -> str:
    """Also without a word such as "setpoint" before or after it."""
    found = _WITH_AFFIX.fullmatch(plain(name))
    return (found[1] or found[2]) if found else plain(name)


def unit_of(name: str) -> str | None:
    """What stands in brackets after it."""
    found = re.search(r"[(\[]\s*(.+?)\s*[)\]]\s*$", name)
    return found[1] if found else None


def is_set_point_of(column: str, names: Sequence[str]) -> bool:
    """Whether it is one of these `names` with a word such as "setpoint", or that word alone."""
    has_word = stem(column) != plain(column) and stem(column) in map(plain, names)
    return has_word or (len(plain(column)) > 1 and bool(re.fullmatch(_AFFIX, plain(column))))


def matched(header: Sequence[str], signals: Sequence[Sequence[str]]) -> dict[int, list[int]]:
    """For each signal that the header names, its column; or several, if they fit equally well.

    A signal may have several names. Closer spellings are matched first.
    """

    def abbreviates(column: str, name: str) -> bool:
        short, long = sorted((stem(column), plain(name)), key=len)
        return (
            len(short) >= _SHORTEST_ABBREVIATION
            and long.startswith(short)
            and long[len(short) :].isalpha()
        )

    tests = (
        lambda column, name: column == name,
        lambda column, name: identifier(column) == identifier(name),
        lambda column, name: plain(column) == plain(name),
        lambda column, name: stem(column) == plain(name),
        abbreviates,
    )
    found: dict[int, list[int]] = {}
    for test in tests:
        taken = {column for columns in found.values() for column in columns}
        free = [column for column, name in enumerate(header) if plain(name) and column not in taken]
        fits = {
            signal: [c for c in free if any(test(header[c], name) for name in names)]
            for signal, names in enumerate(signals)
            if signal not in found
        }
        claimed = [column for columns in fits.values() for column in columns]
        found |= {
            s: own for s, own in fits.items() if own and all(claimed.count(c) == 1 for c in own)
        }
    return found
