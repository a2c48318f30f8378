"""One simulation at a time, as suits a CPU: it branches, and does only the work that it needs.

Three loops lie one inside another: for steps on which no bound is near, for steps whose working set
is guessed, and for the solver. XLA passes all that a loop uses to each loop inside it, and for the
solver that takes longer than one of the other steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxtune.linalg.small import pick, put, put_each, when, zeros_for
from jaxtune.mpc.control import CONSTRAINED, Question, WarmStart, control
from jaxtune.mpc.guide import Guess, Guide, is_worth_moving_up
from jaxtune.mpc.loop import Loop, Run


class _Now(NamedTuple):
    step: Int[Array, ""]
    state: PyTree
    z: Float[Array, " z"]
    last_u: Float[Array, " m"]
    u: Float[Array, " m"]  # the free input, until a doubt has been settled
    doubtful: Bool[Array, ""]
    signals: PyTree  # of every step, with a spare row
    inputs: Float[Array, "steps m"]


class _Guessing(NamedTuple):
    now: _Now
    guess: Guess
    notes: Int[Array, "steps+1 3"]  # how each input was found, and the span of its set
    moves_up: Bool[Array, ""]  # whether the next step should try this one's set
    optimal: Bool[Array, ""]


def run(loop: Loop) -> Run:
    """With no guesses, which compiles sooner."""
    steps = len(loop.schedule.modes)

    def to_solved_step(carry: tuple) -> tuple:
        before, warm, kinds = carry
        now = _after_free_steps(loop, before)
        warm = _still_warm(warm, before, now)
        warm, move = control(_asked(loop, now), warm, needed=now.step < steps)
        return _settled(now, move.u), warm, put(kinds, now.step, move.kind)

    start = _first(loop), WarmStart.cold(loop.design), jnp.zeros(steps + 1, jnp.int32)
    now, _, kinds = lax.while_loop(lambda c: c[0].step < steps, to_solved_step, start)
    return _finished(now, kinds)


def guided_run(loop: Loop, guide: Guide, follows: Any, leads: Any) -> tuple[Run, Guide]:
    """If it `follows`, from the guide's working sets. If it `leads`, all of its own go there."""
    shape, steps = loop.design.shape, len(loop.schedule.modes)

    def to_guessed_step(carry: _Guessing) -> _Guessing:
        before, guess, notes, moves_up, _ = carry
        now = _after_free_steps(loop, before)
        question = _asked(loop, now)
        moves_up &= (now.step == before.step + 1) & (_asked(loop, before).mode == question.mode)
        moves_up &= guess.can_move_up
        first, stop = jnp.where(follows, pick(guide.spans, now.step), guess.stop)
        guess = Guess(guess.held, jnp.where(moves_up, guess.first, first), stop)
        if shape.stage_rows:
            guess = when(moves_up, lambda guess: guess.moved_up(question), guess)
        move, optimal = guess.tried(question)
        optimal &= now.step < steps
        notes = put(notes, now.step, jnp.stack([move.kind, guess.first, guess.stop]))
        return _Guessing(now._replace(u=move.u, doubtful=~optimal), guess, notes, moves_up, optimal)

    def to_solved_step(carry: tuple[_Guessing, WarmStart]) -> tuple[_Guessing, WarmStart]:
        start, warm = carry
        now, guess, notes, *_ = lax.while_loop(lambda c: c.optimal, to_guessed_step, start)
        question = _asked(loop, now)
        warm = guess.as_start(question, _still_warm(warm, start.now, now))
        warm, move = control(question, warm, needed=now.step < steps)
        moves_up = ~follows & is_worth_moving_up(warm.working, shape)
        wanted = (move.kind == CONSTRAINED) & (leads | moves_up)
        guess = guess.replaced(warm.working, wanted)
        notes = put(notes, now.step, jnp.stack([move.kind, guess.first, guess.stop]))
        return _Guessing(_settled(now, move.u), guess, notes, moves_up, yes), warm

    zero, yes, notes = jnp.int32(0), jnp.ones((), bool), jnp.zeros((steps + 1, 3), jnp.int32)
    first = _Guessing(_first(loop), Guess(guide.held, zero, zero), notes, ~yes, yes)
    start = first, WarmStart.cold(loop.design)
    end, _ = lax.while_loop(lambda carry: carry[0].now.step < steps, to_solved_step, start)
    spans = jnp.where(follows, guide.spans, end.notes[:, 1:])
    return _finished(end.now, end.notes[:, 0]), Guide(end.guess.held, spans)


def _first(loop: Loop) -> _Now:
    steps, step = len(loop.schedule.modes), jnp.int32(0)
    state, u = loop.start(), jnp.asarray(loop.u0)
    question, signals = loop.asked(state, u, step)
    records = put_each(zeros_for(signals, steps + 1), step, signals), zeros_for(u, steps)
    return _Now(step, state, question.z, u, u, jnp.ones((), bool), *records)


def _after_free_steps(loop: Loop, now: _Now) -> _Now:
    """At the next step on which a bound may be active, or at the end."""
    steps, bounded = len(loop.schedule.modes), loop.design.shape.rows > 0

    def advanced(now: _Now) -> _Now:
        mode, step = pick(loop.schedule.modes, now.step), now.step + 1
        state = loop.advanced(now.state, now.z, now.u, now.step, mode)
        question, signals = loop.asked(state, now.u, jnp.minimum(step, steps - 1))
        doubtful = (step == steps) | (bounded and question.is_doubtful())
        records = put_each(now.signals, step, signals), put(now.inputs, now.step, now.u)
        return _Now(step, state, question.z, now.u, question.free_input(), doubtful, *records)

    return lax.while_loop(lambda now: ~now.doubtful, advanced, now)


def _asked(loop: Loop, now: _Now) -> Question:
    return Question(loop.design, loop.law, now.z, now.last_u, pick(loop.schedule.modes, now.step))


def _still_warm(warm: WarmStart, then: _Now, now: _Now) -> WarmStart:
    return warm._replace(mode=jnp.where(now.step == then.step + 1, warm.mode, -1))


def _settled(now: _Now, u: Float[Array, " m"]) -> _Now:
    return now._replace(u=u, doubtful=jnp.zeros((), bool))


def _finished(now: _Now, kinds: Int[Array, " steps+1"]) -> Run:
    return jax.tree.map(lambda a: a[:-1], now.signals), now.inputs, kinds[:-1]
