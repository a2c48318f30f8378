"""What a search has simulated, so that an interrupted one need not simulate it again.

To resume, the search runs from its start and asks the journal before each simulation. It nearly
always asks what it asked before. But an edited problem, or the rounding of another machine, can
send it down another path. So each entry carries a digest of the request that it answers, and from
the first request that differs, the rest of the journal is discarded.
"""

from collections import deque
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxtune.base.digests import digest
from jaxtune.engine.samples import Samples, logger

_DIGEST_DIGITS = 13  # hexadecimal; a float holds that many exactly


class _Entry(NamedTuple):
    request: float  # a digest; NaN, which equals nothing, where the request has none
    table: Float[np.ndarray, "rows columns"]
    simulations: int


class SequentialTest(NamedTuple):
    attempt: int  # counts from 1, and sets the test's share of the chance of error
    first_plant: int  # no earlier test has seen this plant, or any after it


def request_digest(subject: PyTree, *details: PyTree) -> float:
    """The `subject` is mostly a list of controllers."""
    leaves = jax.tree.leaves(subject)
    if leaves and all(isinstance(leaf, np.ndarray) and leaf.dtype == float for leaf in leaves):
        # One array is described many times faster than hundreds of small ones.
        subject = np.concatenate([leaf.ravel() for leaf in leaves])
    found = digest((subject, *details))
    return np.nan if found is None else float(int(found[:_DIGEST_DIGITS], 16))


class Journal:
    """`tests` and `tested_plants` count what sequential tests have spent, even discarded ones."""

    def __init__(self, saved: dict[str, Any]) -> None:
        self._unread = deque(_unpacked(saved.get("entries", np.empty(0))))
        self._entries: list[_Entry] = []
        self.tests, self.tested_plants = saved.get("tests", 0), saved.get("tested_plants", 0)
        self.discarded = 0  # simulations
        self._note_discarded(saved.get("without_digests", 0))

    def saved(self) -> dict[str, Any]:
        """Each entry is its digest, its simulations, its table's shape, and then its table."""
        entries = [
            [[request, simulations, *table.shape], table.ravel()]
            for request, table, simulations in (*self._entries, *self._unread)
        ]
        flat = np.concatenate([np.empty(0), *(part for entry in entries for part in entry)])
        return {"entries": flat, "tests": self.tests, "tested_plants": self.tested_plants}

    def replay(self, request: float, count: int) -> list[Samples]:
        """As many of a request's `count` samples as were simulated before."""
        parts: list[Samples] = []
        while count > 0 and (table := self._read(request)) is not None:
            parts.append(_samples_of(table))
            count -= len(table)
        return parts

    def record(self, request: float, samples: Samples) -> None:
        if samples.size:
            self._entries.append(_Entry(request, _table_of(samples), samples.size))

    def begin_test(self, controller: PyTree) -> SequentialTest:
        request = request_digest("sequential test", controller)
        if (table := self._read(request)) is not None:
            return SequentialTest(*table[0].astype(int).tolist())
        self.tests += 1
        test = SequentialTest(self.tests, self.tested_plants)
        self._entries.append(_Entry(request, np.array([test], float), 0))
        return test

    def _read(self, request: float) -> Float[np.ndarray, "rows columns"] | None:
        if self._unread and self._unread[0].request == request:
            self._entries.append(self._unread.popleft())
            return self._entries[-1].table
        self._note_discarded(sum(entry.simulations for entry in self._unread))
        self._unread.clear()
        return None

    def _note_discarded(self, simulations: int) -> None:
        self.discarded += simulations
        if simulations:
            logger.warning(discard_note(simulations))


def _table_of(samples: Samples) -> Float[np.ndarray, "rows columns"]:
    """The fields in their order, after a column that says how many measures there are."""
    return np.column_stack([np.full(samples.size, samples.measures.shape[1]), *samples])


def _samples_of(table: Float[np.ndarray, "rows columns"]) -> Samples:
    (count, *_), nominal_costs, costs, softened, unsolved = table[:, :5].T
    measures, unstable, figures = np.hsplit(table[:, 5:-1], [int(count), int(count) + 1])
    flags = softened > 0, unsolved > 0
    rest = unstable[:, 0] > 0, figures, table[:, -1].astype(np.int32)
    return Samples(nominal_costs, costs, *flags, measures, *rest)


def discard_note(simulations: int) -> str:
    return (
        f"{simulations:,} saved simulations could not be matched to the controllers that the "
        "search now tries, so it searched again from there."
    )


def _unpacked(flat: Float[np.ndarray, " numbers"]) -> list[_Entry]:
    entries, start = [], 0
    while start < len(flat):
        simulations, rows, columns = flat[start + 1 : start + 4].astype(int).tolist()
        table = flat[start + 4 :][: rows * columns].reshape(rows, columns)
        entries.append(_Entry(flat[start], table, simulations))
        start += 4 + table.size
    return entries
