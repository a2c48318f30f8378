"""A simulation that tries a guess before it calls the solver, and what it hands to the next one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxtune.controllers.mpc.controller import MPC
from jaxtune.controllers.mpc.solving import CONSTRAINED, UNCONSTRAINED, WarmStart, solve_step
from jaxtune.controllers.mpc.step_qp import StepQP
from jaxtune.linalg.small import pick, pick_each, put, put_each, when
from jaxtune.simulation.closed_loop import Run
from jaxtune.simulation.fast.mpc_loop import MPCLoop
from jaxtune.simulation.fast.reuse.guess import ActiveRow, ActiveSetGuess, is_worth_shifting
from jaxtune.simulation.fast.reuse.regions import MOST_ENTRIES, CriticalRegion, region_of
from jaxtune.simulation.fast.sequential import (
    LoopState,
    as_run,
    first_step,
    kept_if_consecutive,
    qp_at,
    take_unconstrained_steps,
    with_input,
)

_MOST_NUMBERS = 2**17  # in the cached sets
_MOST_STEPS_WITH_REGIONS = 20_000  # they would double the memory of a long run
_NEVER_NEAR_A_BOUND = UNCONSTRAINED - 1  # in the notes of a step that needed no guess


class CacheMode(NamedTuple):
    """A run that neither records nor replays makes its guesses for itself alone."""

    records: Bool[Array, ""]  # it leaves its active sets in the cache
    replays: Bool[Array, ""]  # it takes them from there
    with_regions: Bool[Array, ""]  # and likewise a critical region for each


class ActiveSetCache(NamedTuple):
    """The sets of a run, end to end. Once room runs out, later steps go without."""

    active: ActiveRow
    # Each step's `first` and `stop` in `active`; and its mode, where plants may differ in that.
    spans: Int[Array, "steps+1 2_or_3"]
    visited: Float[Array, "steps+1 z"] | None  # by the last run, where a bound may have been active
    regions: CriticalRegion | None

    @staticmethod
    def empty(controller: MPC, steps: int) -> "ActiveSetCache":
        constraints, estimator = controller.constraints, controller.estimator
        entries = estimator.layout.size
        like = WarmStart.cold(constraints).working
        size, width = like.normals.shape
        room = max(2 * size, min(steps * size, _MOST_NUMBERS // width))
        active = ActiveRow(*(jnp.zeros((room, *a.shape[1:]), a.dtype) for a in ActiveRow.of(like)))
        few = entries <= MOST_ENTRIES and steps <= _MOST_STEPS_WITH_REGIONS
        few &= not estimator.chooses_mode
        regions = (
            CriticalRegion.nowhere(steps + 1, entries, constraints.layout.inputs) if few else None
        )
        spans = jnp.zeros((steps + 1, 2 + estimator.chooses_mode), jnp.int32)
        return ActiveSetCache(active, spans, regions and regions.centre, regions)


class _Guessing(NamedTuple):
    now: LoopState
    guess: ActiveSetGuess
    notes: Int[Array, "steps+1 3_or_4"]  # how each input was found, and the span of its set
    visited: Float[Array, "steps+1 z"] | None
    shifts: Bool[Array, ""]  # whether the next step should try this one's set
    solved: Bool[Array, ""]  # whether this step took the solver
    optimal: Bool[Array, ""]  # whether this step has its input, so that the run can go on


def run_with_reuse(
    loop: MPCLoop, cache: ActiveSetCache, cache_mode: CacheMode
) -> tuple[Run, ActiveSetCache]:
    """Three nested loops, so that a cheap step never carries the state of a dearer one:

    +--> take unconstrained steps, until a bound may be active
    |      |
    |    guess the active set: from the cache, or the last step's, shifted by a stage
    |      |
    +-yes- is z in the cached critical region?
    |      | no
    +-yes- does the guess meet the KKT conditions?
    |      | no
    +----- solve the QP, starting from the guess, and record its active set
    """
    layout, steps = loop.constraints.layout, loop.scenario.steps
    last = loop.scenario.stop - 1

    def to_guessed_step(carry: _Guessing) -> _Guessing:
        before, guess, notes, visited, shifts, solved, _ = carry
        now = take_unconstrained_steps(loop, before)
        step, qp = now.step, qp_at(loop, now)
        is_next = (step == before.step + 1) & (qp_at(loop, before).mode == qp.mode)
        shifts &= is_next & guess.can_shift
        first, stop = jnp.where(cache_mode.replays, _cached_span(cache, step, qp), guess.stop)
        guess = ActiveSetGuess(guess.active, jnp.where(shifts, guess.first, first), stop)
        if layout.stage_rows:
            guess = when(shifts, lambda guess: guess.shift_one_stage(qp), guess)
        u, optimal = now.u, no
        if visited is not None:
            usable = cache_mode.replays & cache_mode.with_regions
            visited = put(visited, step, qp.z)
            region = pick_each(cache.regions, step * usable)  # or one that is in the CPU's cache
            optimal = usable & region.holds(qp.z)
            u = guess.input_of(region.plan_at(qp.z), qp)
        # An empty guess must fail if every row was tested, and mostly does after a solved step.
        worth_checking = guess.has_rows | (
            loop.parametric.validity_weights is not None and ~(solved & is_next)
        )
        u, optimal = when(worth_checking & ~optimal, lambda _: guess.check_kkt(qp), (u, optimal))
        optimal &= step <= last
        notes = _noted(notes, now, jnp.where(guess.has_rows, CONSTRAINED, UNCONSTRAINED), guess)
        now = with_input(now, u)
        return _Guessing(now, guess, notes, visited, shifts, no, optimal)

    def to_solved_step(carry: tuple[_Guessing, WarmStart]) -> tuple[_Guessing, WarmStart]:
        start, warm = carry
        now, guess, notes, visited, *_ = lax.while_loop(
            lambda carry: carry.optimal, to_guessed_step, start
        )
        qp = qp_at(loop, now)
        warm = guess.as_warm_start(qp, kept_if_consecutive(warm, start.now, now))
        warm, solution = solve_step(qp, warm, needed=now.step <= last)
        shifts = ~cache_mode.replays & is_worth_shifting(warm.working, layout)
        guess = guess.replaced_by(
            warm.working, (solution.kind == CONSTRAINED) & (cache_mode.records | shifts)
        )
        notes = _noted(notes, now, solution.kind, guess)
        now, solved = with_input(now, solution.u), solution.kind != UNCONSTRAINED
        return _Guessing(now, guess, notes, visited, shifts, solved, yes), warm

    zero, no, yes = jnp.int32(0), jnp.zeros((), bool), jnp.ones((), bool)
    notes = jnp.full((steps + 1, 1 + cache.spans.shape[1]), _NEVER_NEAR_A_BOUND, jnp.int32)
    guess = ActiveSetGuess(cache.active, zero, zero)
    first = _Guessing(first_step(loop), guess, notes, cache.visited, no, no, yes)
    start = first, WarmStart.cold(loop.constraints)
    end, _ = lax.while_loop(lambda carry: carry[0].now.step <= last, to_solved_step, start)
    kinds, own_spans = end.notes[:, 0], end.notes[:, 1:]
    spans = jnp.where(cache_mode.replays, cache.spans, own_spans)
    cache = ActiveSetCache(end.guess.active, spans, end.visited, cache.regions)
    run = as_run(end.now, jnp.maximum(kinds, UNCONSTRAINED))
    return run, _with_regions(loop, cache, cache_mode.records & cache_mode.with_regions)


def _cached_span(cache: ActiveSetCache, step: Array, qp: StepQP) -> Int[Array, " 2"]:
    """It is empty if the run that was recorded was in another mode, whose rows differ."""
    span = pick(cache.spans, step)
    return span if len(span) == 2 else jnp.where(span[2] == qp.mode, span[:2], span[1])


def _noted(notes: Array, now: LoopState, kind: Array, guess: ActiveSetGuess) -> Array:
    note = [kind, guess.first, guess.stop, now.estimate.mode]
    return put(notes, now.step, jnp.stack(note[: notes.shape[1]]))


def _with_regions(loop: MPCLoop, cache: ActiveSetCache, wanted: Array) -> ActiveSetCache:
    """Only the steps on which a bound was near get one."""
    visited = cache.visited
    if visited is None or cache.regions is None:
        return cache
    none = CriticalRegion(*(jnp.full_like(table[0], jnp.nan) for table in cache.regions))

    def add(step: Array, regions: CriticalRegion) -> CriticalRegion:
        guess = ActiveSetGuess(cache.active, *pick(cache.spans, step))
        mode = pick(loop.scenario.schedule.modes, step)
        qp = StepQP(
            loop.constraints,
            loop.parametric,
            pick(visited, step),
            jnp.asarray(loop.scenario.u0),
            mode,
        )
        found = when(guess.first != _NEVER_NEAR_A_BOUND, lambda _: region_of(guess, qp), none)
        return put_each(regions, step, found)

    steps = jnp.int32(loop.scenario.stop) * wanted
    return cache._replace(regions=lax.fori_loop(jnp.int32(0), steps, add, cache.regions))
