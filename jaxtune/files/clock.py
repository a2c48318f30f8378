"""Clock times and dates, as loggers write them."""

import re
from datetime import datetime

TIME_UNITS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_SPELLINGS = {
    "ms": "ms|msecs?|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
_CLOCK = re.compile(
    r"(?:(?P<days>\d+) days?, |(?P<date>\d+[./]\d+[./]\d+),? +)?"
    r"(?P<hours>\d+):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?",
    re.I,
)
_ISO_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d")
_DAY = 86400


def time_unit_named(word: str) -> str | None:
    """Its key in `TIME_UNITS`."""
    units = (unit for unit, forms in _SPELLINGS.items() if re.fullmatch(forms, word, re.I))
    return next(units, None)


def is_clock_or_date(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell) or _ISO_DATE.match(cell))


def seconds_since_first(cells: list[str]) -> list[float]:
    """Raises `ValueError(row, reason)`. Two fields, as in 12:30, are hours and minutes."""
    read = _moment if _ISO_DATE.match(cells[0]) else _time_of_day
    first_date, found, midnights = _date_of(cells[0]), [0.0], 0
    for row, cell in enumerate(cells):
        if _date_of(cell) != first_date and read is _time_of_day:
            raise ValueError(
                row, "could have the day or the month first. Write 2024-03-01 12:30:00"
            )
        try:
            seconds = read(cell, cells[0])
        except (TypeError, ValueError):
            raise ValueError(row, f"is not a time like the first row's, {cells[0]!r}") from None
        if read is _time_of_day and seconds + midnights * _DAY < found[-1] - _DAY / 2:
            midnights += 1
        found.append(round(seconds + midnights * _DAY, 6))
    return found[1:]


def _date_of(cell: str) -> str | None:
    clock = _CLOCK.fullmatch(cell)
    return clock["date"] if clock else None


def _moment(cell: str, first: str) -> float:
    now, start = (datetime.fromisoformat(each.replace("/", "-")) for each in (cell, first))
    return (now - start).total_seconds()


def _time_of_day(cell: str, first: str) -> float:
    def seconds(text: str) -> float:
        if (clock := _CLOCK.fullmatch(text)) is None:
            raise ValueError(text)
        hours = int(clock["hours"])
        if clock["half"]:
            hours = hours % 12 + 12 * (clock["half"].lower() == "pm")
        minutes = 60 * (24 * int(clock["days"] or 0) + hours) + int(clock["minutes"])
        return 60 * minutes + float((clock["seconds"] or "0").replace(",", "."))

    return seconds(cell) - seconds(first)
