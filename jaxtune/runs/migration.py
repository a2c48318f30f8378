"""From the content of each older format to that of the next."""

from typing import Any

import numpy as np


def _from_1(content: dict[str, Any]) -> dict[str, Any]:
    """Format 1 kept only the last certificate, and not the sample that it came from."""
    certificate, attempts = content["certificate"], []
    if certificate:
        names = ("origin", "threshold", "seed", "plants", "passed", "confidence")
        searched = len(content["samples"]["costs"])
        attempts = [{name: certificate[name] for name in names} | {"searched": searched}]
        certificate = certificate | {"earlier": [], "checks": [], "numbers": None}
    content["samples"]["measures"] = np.empty((len(content["samples"]["costs"]), 0))
    absent = dict.fromkeys(("unfinished", "responses", "baseline", "compared"))
    return content | absent | {"certificate": certificate, "attempts": attempts}


_STEPS = (_from_1,)


def upgraded(content: dict[str, Any]) -> dict[str, Any]:
    for step in _STEPS[content["format"] - 1 :]:
        content = step(content)
    return content
