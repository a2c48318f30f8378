"""The specifications on the responses, as a table that compiled code reads row by row.

They are data, and not code, so that an engineer can edit them without waiting for the compiler.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtune.base.arrays import Data
from jaxtune.linalg.small import pad_to, pick, put
from jaxtune.metrics.interface import Trace, Window
from jaxtune.metrics.measures import METRICS

KINDS = ("output", "input", "state")
OVERSHOOT = -1  # the place of the summary's overshoot, which is no specification's
MOST_OVERSHOOTS = 8  # in one scenario


class ResponseSpecification(NamedTuple):
    """A specification in one scenario."""

    place: int  # among the measures
    measure: str
    kind: str
    signal: int
    scenario: int
    first: int  # the window's first step, and the one past its last
    stop: int
    band: float = 0.0


class Row(NamedTuple):
    """A `ResponseSpecification`, with its measure and its kind of signal as indices."""

    place: Int[Data, "*table"]
    measure: Int[Data, "*table"]
    kind: Int[Data, "*table"]
    signal: Int[Data, "*table"]
    first: Int[Data, "*table"]
    stop: Int[Data, "*table"]
    band: Float[Data, "*table"]


class Signal(NamedTuple):
    """One signal at every step."""

    values: Float[Array, " steps"]
    reference: Float[Array, " steps"]
    lower: Float[Array, " steps"]
    upper: Float[Array, " steps"]
    before: Float[Array, ""]  # the value and the reference before the first step
    reference_before: Float[Array, ""]

    @staticmethod
    def of(trace: Trace, bounds: tuple[Data, Data], index: Data, steps: int) -> "Signal":
        """Column `index`, padded to the `steps` of the longest scenario."""

        def entry(table: Data) -> Array:
            if not table.shape[-1]:  # then no row names this kind of signal
                return jnp.zeros(table.shape[:-1])
            return lax.dynamic_index_in_dim(jnp.asarray(table, float), index, -1, keepdims=False)

        columns = (
            pad_to(jnp.broadcast_to(entry(table), len(trace.values)), steps)
            for table in (trace.values, trace.reference, *bounds)
        )
        at_rest = trace.reference[0] if trace.trim is None else trace.trim
        return Signal._make([*columns, entry(trace.before), entry(at_rest)])

    def within(self, row: Row, dt: Data, limit: Data) -> Window:
        earlier = jnp.maximum(row.first - 1, 0)
        before, reference_before = (
            jnp.where(row.first > 0, pick(each, earlier), at_start)
            for each, at_start in zip(self[:2], self[-2:], strict=True)
        )
        window = Window(
            *self[:4], before, reference_before, row.first, row.stop, dt, limit, row.band
        )
        return window._replace(values=jnp.where(window.inside, self.values, 0))


class SpecificationTable(eqx.Module):
    """Each scenario's specifications, then its steps of the set-points, then padding."""

    rows: Row  # by scenario and row
    counts: Int[Data, "scenarios 2"]  # without those steps, and with them
    measures: tuple[str, ...] = eqx.field(static=True)  # which a row's index refers to
    has_room: bool = eqx.field(static=True, default=False)  # then it has no gradient

    @staticmethod
    def of(listed: Sequence[ResponseSpecification], scenarios: int) -> "SpecificationTable":
        measures = tuple(name for name in METRICS if any(name == s.measure for s in listed))
        by_scenario = [[s for s in listed if s.scenario == index] for index in range(scenarios)]
        table = np.zeros((len(Row._fields), scenarios, max(map(len, by_scenario))))
        table[-2:] = 1  # so that no measure of the padding divides by zero
        for scenario, own in enumerate(by_scenario):
            for index, s in enumerate(own):
                names = measures.index(s.measure), KINDS.index(s.kind)
                table[:, scenario, index] = s.place, *names, s.signal, s.first, s.stop, s.band
        counts = [[sum(s.place != OVERSHOOT for s in own), len(own)] for own in by_scenario]
        rows = Row._make([*table[:-1].astype(np.int32), table[-1]])
        return SpecificationTable(rows, np.array(counts, np.int32), measures)

    def listed(self) -> list[ResponseSpecification]:
        found = []
        for scenario, (_, count) in enumerate(np.asarray(self.counts)):
            for index in range(count):
                row = (np.asarray(column)[scenario, index].item() for column in self.rows)
                place, measure, kind, signal, *window = row
                names = self.measures[measure], KINDS[kind]
                found.append(ResponseSpecification(place, *names, signal, scenario, *window))
        return found

    def with_room_for(self, specifications: int) -> "SpecificationTable":
        """Of one shape, and with every measure, whatever specifications it holds."""
        if not (specifications and self.measures):
            return self
        index_among_all = np.array([list(METRICS).index(name) for name in self.measures], np.int32)
        rows = self.rows._replace(measure=index_among_all[self.rows.measure])
        spare = specifications + MOST_OVERSHOOTS - rows.place.shape[1]
        rows = Row._make(np.pad(column, ((0, 0), (0, spare))) for column in rows)
        return replace(self, rows=rows, measures=tuple(METRICS), has_room=True)

    def measured(
        self,
        signal_of: Callable[[Row], Signal],
        scenario: Any,
        with_overshoot: Any,
        limits: Float[Data, " specifications"],
        dt: Float[Data, ""],
    ) -> Float[Array, " specifications+1"]:
        """Each specification's value, and then the overshoot. Where there is none, `-inf`."""
        blank, limits = jnp.full(len(limits) + 1, -jnp.inf, float), jnp.append(limits, 1.0)
        if not self.measures or (with_overshoot is False and len(blank) == 1):
            return blank
        scenario = jnp.asarray(scenario, jnp.int32)
        own = Row._make(pick(column, scenario) for column in self.rows)
        counts = pick(self.counts, scenario)
        count = jnp.where(with_overshoot, counts[1], counts[0])
        metrics = [METRICS[name].__call__ for name in self.measures]

        def measure_row(index: Array, found: Array) -> Array:
            row = Row._make(pick(column, index) for column in own)
            place = jnp.where(row.place == OVERSHOOT, len(found) - 1, row.place)
            window = signal_of(row).within(row, dt, pick(limits, place))
            value = jnp.where(index < count, lax.switch(row.measure, metrics, window), -jnp.inf)
            return put(found, place, jnp.maximum(pick(found, place), value))

        # Without a gradient, the loop can stop at a count that is known only when it runs.
        may_stop = self.has_room or len(blank) == 1
        return lax.fori_loop(0, count if may_stop else len(own.place), measure_row, blank)
