"""A simulation that tries a guess before it calls the solver, and what it hands to the next one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxtune.controllers.mpc.solving import CONSTRAINED, FREE, WarmStart, control
from jaxtune.controllers.mpc.step_qp import Design, Question
from jaxtune.linalg.small import pick, pick_each, put, put_each, when
from jaxtune.simulation.closed_loop import Loop, Run
from jaxtune.simulation.reuse.guess import Guess, Held, is_worth_moving_up
from jaxtune.simulation.reuse.regions import MOST_ENTRIES, Region, region_of
from jaxtune.simulation.sequential import (
    Now,
    after_free_steps,
    asked,
    finished,
    first_step,
    settled,
    still_warm,
)

_MOST_NUMBERS = 2**17
_MOST_STEPS_WITH_REGIONS = 20_000  # they would double the memory of a long run
_UNDOUBTED = FREE - 1


class Role(NamedTuple):
    """A run that neither leads nor follows guesses for itself alone."""

    leads: Any  # it leaves its working sets in the guide
    follows: Any  # it takes them from there
    with_regions: Any


class Guide(NamedTuple):
    """The sets of a run, end to end. Once room runs out, later steps go without."""

    held: Held
    spans: Int[Array, "steps+1 2"]
    visited: Float[Array, "steps+1 z"] | None  # by the last run, on its doubtful steps
    regions: Region | None

    @staticmethod
    def empty(design: Design, steps: int, entries: int) -> "Guide":
        like = WarmStart.cold(design).working
        size, width = like.normals.shape
        room = max(2 * size, min(steps * size, _MOST_NUMBERS // width))
        held = Held(*(jnp.zeros((room, *a.shape[1:]), a.dtype) for a in Held.of(like)))
        few = entries <= MOST_ENTRIES and steps <= _MOST_STEPS_WITH_REGIONS
        regions = Region.nowhere(steps + 1, entries, design.shape.inputs) if few else None
        return Guide(
            held, jnp.zeros((steps + 1, 2), jnp.int32), regions and regions.centre, regions
        )


class _Guessing(NamedTuple):
    now: Now
    guess: Guess
    notes: Int[Array, "steps+1 3"]  # how each input was found, and the span of its set
    visited: Float[Array, "steps+1 z"] | None
    moves_up: Bool[Array, ""]  # whether the next step should try this one's set
    solved: Bool[Array, ""]  # whether this step took the solver
    optimal: Bool[Array, ""]


def guided_run(loop: Loop, guide: Guide, role: Role) -> tuple[Run, Guide]:
    """Guessed steps have a loop of their own, between the free steps' and the solver's."""
    shape, steps = loop.design.shape, len(loop.schedule.modes)

    def to_guessed_step(carry: _Guessing) -> _Guessing:
        before, guess, notes, visited, moves_up, solved, _ = carry
        now = after_free_steps(loop, before)
        step, question = now.step, asked(loop, now)
        is_next = (step == before.step + 1) & (asked(loop, before).mode == question.mode)
        moves_up &= is_next & guess.can_move_up
        first, stop = jnp.where(role.follows, pick(guide.spans, step), guess.stop)
        guess = Guess(guess.held, jnp.where(moves_up, guess.first, first), stop)
        if shape.stage_rows:
            guess = when(moves_up, lambda guess: guess.moved_up(question), guess)
        u, optimal = now.u, no
        if visited is not None:
            usable, visited = role.follows & role.with_regions, put(visited, step, now.z)
            region = pick_each(guide.regions, step * usable)  # or one that stays in the cache
            optimal = usable & region.holds(now.z)
            u = guess.input_of(region.plan_at(now.z), question)
        # An empty guess has no hope if the doubt is exact, and little just after a solved step.
        hopeful = guess.has_rows | (loop.law.reach is not None and ~(solved & is_next))
        u, optimal = when(hopeful & ~optimal, lambda _: guess.tried(question), (u, optimal))
        optimal &= step < steps
        notes = _noted(notes, step, jnp.where(guess.has_rows, CONSTRAINED, FREE), guess)
        now = settled(now, u)
        return _Guessing(now, guess, notes, visited, moves_up, no, optimal)

    def to_solved_step(carry: tuple[_Guessing, WarmStart]) -> tuple[_Guessing, WarmStart]:
        start, warm = carry
        now, guess, notes, visited, *_ = lax.while_loop(lambda c: c.optimal, to_guessed_step, start)
        question = asked(loop, now)
        warm = guess.as_start(question, still_warm(warm, start.now, now))
        warm, move = control(question, warm, needed=now.step < steps)
        moves_up = ~role.follows & is_worth_moving_up(warm.working, shape)
        guess = guess.replaced(warm.working, (move.kind == CONSTRAINED) & (role.leads | moves_up))
        notes = _noted(notes, now.step, move.kind, guess)
        now, solved = settled(now, move.u), move.kind != FREE
        return _Guessing(now, guess, notes, visited, moves_up, solved, yes), warm

    zero, no, yes = jnp.int32(0), jnp.zeros((), bool), jnp.ones((), bool)
    notes = jnp.full((steps + 1, 3), _UNDOUBTED, jnp.int32)
    guess = Guess(guide.held, zero, zero)
    first = _Guessing(first_step(loop), guess, notes, guide.visited, no, no, yes)
    start = first, WarmStart.cold(loop.design)
    end, _ = lax.while_loop(lambda carry: carry[0].now.step < steps, to_solved_step, start)
    spans = jnp.where(role.follows, guide.spans, end.notes[:, 1:])
    guide = Guide(end.guess.held, spans, end.visited, guide.regions)
    run = finished(end.now, jnp.maximum(end.notes[:, 0], FREE))
    return run, _with_regions(loop, guide, role.leads & role.with_regions)


def _noted(notes: Array, step: Array, kind: Array, guess: Guess) -> Array:
    return put(notes, step, jnp.stack([kind, guess.first, guess.stop]))


def _with_regions(loop: Loop, guide: Guide, wanted: Array) -> Guide:
    """Only the steps on which a bound was near get one."""
    visited = guide.visited
    if visited is None or guide.regions is None:
        return guide
    none = Region(*(jnp.full_like(table[0], jnp.nan) for table in guide.regions))

    def add(step: Array, regions: Region) -> Region:
        guess, mode = Guess(guide.held, *pick(guide.spans, step)), pick(loop.schedule.modes, step)
        question = Question(loop.design, loop.law, pick(visited, step), jnp.asarray(loop.u0), mode)
        found = when(guess.first != _UNDOUBTED, lambda _: region_of(guess, question), none)
        return put_each(regions, step, found)

    steps = jnp.int32(len(loop.schedule.modes)) * wanted
    return guide._replace(regions=lax.fori_loop(jnp.int32(0), steps, add, guide.regions))
