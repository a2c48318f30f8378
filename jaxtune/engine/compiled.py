"""The compiled functions: draw a chunk, and simulate a chunk. Each has one shape in a run."""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from jaxtune.base.arrays import Data
from jaxtune.base.leaves import Fixed
from jaxtune.base.streams import CONTROLLER, PLANT, sample_key
from jaxtune.compilation.frozen import Frozen, thawed
from jaxtune.compilation.saved_traces import kept
from jaxtune.compilation.user_code import version_of_code
from jaxtune.linalg.lanes import always_lock_step
from jaxtune.linalg.small import (
    FUSED_UPDATES_COPY,
    modes_in_sequence,
    pick,
    pick_each,
    put_each,
    when,
    zeros_for,
)
from jaxtune.metrics.outcome import Outcome
from jaxtune.problem.kernel import Kernel, SampleRequest

_STEPS_WORTH_A_CALL = 200  # in a simulation, for the overhead of calling kernels not to show
_FIRST: Any = np.int32(0)
# These passes take a quarter of the time to compile. Only a user's loops could gain from them.
_TIDYING_OF_LOOPS = "while-loop-invariant-code-motion", "simplify-while-loops"


class _Compiled:
    """`function` under `jit`, with its device's options. It takes `lockstep` by name."""

    def __init__(self, function: Callable[..., Any]) -> None:
        @wraps(function)
        def for_its_device(*arguments: Any, lockstep: bool) -> Any:
            with modes_in_sequence(not lockstep), always_lock_step(lockstep):
                return function(*arguments, lockstep=lockstep)

        self.function, self.refused = kept(for_its_device), set[Any]()
        self.without = cache(self._without)

    def _without(self, *passes: str) -> Any:
        options = {"xla_disable_hlo_passes": ",".join(passes)} if passes else None
        return jax.jit(self.function, static_argnames="lockstep", compiler_options=options)

    def jitted(self, arguments: tuple, lockstep: bool) -> Any:
        if lockstep or getattr(jax.default_device.value, "platform", None) != "cpu":
            return self.without()
        passes = _TIDYING_OF_LOOPS if version_of_code.value is None else ()
        if FUSED_UPDATES_COPY and jax.tree.structure(arguments) not in self.refused:
            # This pass would fuse each update that `put` keeps apart. GPUs and scatters need it.
            return self.without(*passes, "fusion-wrapper")
        return self.without(*passes)

    def __call__(self, *arguments: Any, lockstep: bool) -> Any:
        try:
            return self.jitted(arguments, lockstep)(*arguments, lockstep=lockstep)
        except jax.errors.JaxRuntimeError as error:
            if not (FUSED_UPDATES_COPY and str(error).startswith("UNIMPLEMENTED")):
                raise
            self.refused.add(jax.tree.structure(arguments))
        return self.jitted(arguments, lockstep)(*arguments, lockstep=lockstep)

    def zeros(self, *arguments: Any, lockstep: bool) -> Any:
        """Of the result's form, with nothing compiled."""
        shapes = self.jitted(arguments, lockstep).eval_shape(*arguments, lockstep=lockstep)
        return jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)


def batched(function: Callable[[Any], Any], items: PyTree, count: Any, lockstep: bool) -> PyTree:
    """`function` of the first `count` items. The rest of the result is padding.

    In sequence, each simulation takes only its own iterations and the CPU compiles the whole loop
    as one kernel. In lock step, an accelerator has thousands of lanes to fill.
    """
    if lockstep:
        return jax.vmap(function)(items)
    function = jax.jit(function)  # so that it is traced once, not twice
    blank = zeros_for(
        jax.eval_shape(function, pick_each(items, _FIRST)), len(jax.tree.leaves(items)[0])
    )
    return lax.fori_loop(
        0, count, lambda i, a: put_each(a, i, function(pick_each(items, i))), blank
    )


@_Compiled
def draw(
    given: Frozen,
    part: Fixed,
    words: UInt32[Data, " 3"],
    indices: UInt32[Data, " chunk"],
    count: Int[Data, ""],
    lockstep: bool,
) -> PyTree:
    kernel = thawed(given)
    sample = kernel.sample_controller if part[0] == CONTROLLER else kernel.sample_plant
    return batched(lambda index: sample(sample_key(words, index, *part)), indices, count, lockstep)


@_Compiled
def simulate(
    given: Frozen,
    plants: PyTree,
    controllers: PyTree,
    count: Any,
    flags: Any,
    changes: Bool[Data, " chunk"],
    lockstep: bool,
) -> tuple[Outcome, Outcome, Any]:
    """In one scenario: the nominal outcomes, the plants', and any last trajectories.

    In sequence, a controller is prepared only where it `changes`. The `flags` are from
    `Kernel.request_argument`.
    """
    kernel = thawed(given)
    prepare = jax.jit(lambda controller: kernel.prepare(controller))

    @jax.jit
    def both(plant: PyTree, prepared: PyTree, memory: Any, changed: Any) -> tuple:
        return kernel.simulate_sample(plant, prepared, SampleRequest(*flags), memory, changed)

    shapes = jax.eval_shape(prepare, pick_each(controllers, _FIRST))
    if kernel.plants_together and not lockstep:
        request = SampleRequest(*flags)
        return _together(kernel, plants, controllers, count, request, changes, prepare)
    memory, size = kernel.blank_memory(shapes, reuse=not lockstep), len(changes)
    if lockstep:
        if len(jax.tree.leaves(controllers)[0]) == 1:  # then the lanes share its matrices
            prepared, axis = prepare(pick_each(controllers, _FIRST)), None
        else:
            prepared, axis = jax.vmap(prepare)(controllers), 0
        lanes = jax.vmap(lambda plant, own: both(plant, own, memory, True), (0, axis))
        nominal, actual, memory = lanes(plants, prepared)
        return nominal, actual, _one_row(pick_each(kernel.last_trajectory(memory), count - 1))
    apart = kernel.steps >= _STEPS_WORTH_A_CALL
    places = jnp.arange(size, dtype=jnp.int32)
    ends = lax.cummin(jnp.where(jnp.roll(changes, -1), places + 1, size), reverse=True)

    def one_controller(carry: tuple) -> tuple:
        first, prepared, *found = carry
        end = jnp.minimum(pick(ends, first), count)
        if apart:
            # XLA cannot put a sort in a kernel, so it compiles the two loops inside this one
            # separately, and side by side. That is far quicker than as one.
            end = lax.sort(jnp.stack([end, count]))[0]
        prepared = when(first < end, lambda _: prepare(pick_each(controllers, first)), prepared)

        def one_plant(index: Array, found: list) -> list:
            *outcomes, memory = both(pick_each(plants, index), prepared, found[1], index == first)
            return [put_each(found[0], index, tuple(outcomes)), memory]

        return end, prepared, *lax.fori_loop(first, end, one_plant, found)

    outcomes = jax.eval_shape(both, pick_each(plants, _FIRST), shapes, memory, places[0] == 0)[:2]
    start = jnp.int32(0), zeros_for(shapes), zeros_for(outcomes, size), memory
    _, _, (nominal, actual), memory = lax.while_loop(lambda c: c[0] < count, one_controller, start)
    return nominal, actual, _one_row(kernel.last_trajectory(memory))


def _one_row(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda each: each[None], tree)


def _together(
    kernel: Kernel,
    plants: PyTree,
    controllers: PyTree,
    count: Any,
    request: SampleRequest,
    changes: Bool[Data, " chunk"],
    prepare: Callable[[PyTree], PyTree],
) -> tuple[Outcome, Outcome, Any]:
    """In groups of `kernel.plants_together`. The trajectories are the last group's."""
    lanes, size = kernel.plants_together, len(changes)
    places, groups = jnp.arange(lanes, dtype=jnp.int32), -(-size // lanes)
    simulate = jax.jit(lambda *arguments: kernel.simulate_together(*arguments))

    def of_group(group: Array, prepared: PyTree) -> tuple:
        first = group * lanes
        used = jnp.minimum(count - first, lanes)
        rows = first + jnp.where(places < used, places, 0)
        own_plants, is_new = lax.map(partial(pick_each, (plants, changes)), rows)
        # A controller has the row of the first plant that it serves. One may go on from before.
        is_new &= places < used
        owners = lax.scan(
            lambda owner, now: (jnp.where(now[0], now[1], owner),) * 2, _FIRST, (is_new, places)
        )[1]

        def prepare_one(lane: Array, prepared: PyTree) -> PyTree:
            def with_new(prepared: PyTree) -> PyTree:
                return put_each(prepared, lane, prepare(pick_each(controllers, first + lane)))

            is_kept = (lane == 0) & ~is_new[0] & ~jnp.any(changes & in_group_before(first))
            return when((pick(owners, lane) == lane) & ~is_kept, with_new, prepared)

        prepared = lax.fori_loop(_FIRST, used, prepare_one, prepared)
        return prepared, simulate(own_plants, prepared, owners, used, request)

    def in_group_before(first: Array) -> Bool[Array, " chunk"]:
        """But for its first plant. With no change there, the first row still serves."""
        return (jnp.arange(size) > first - lanes) & (jnp.arange(size) < first)

    def one_group(group: Array, carry: tuple) -> tuple:
        prepared, (*outcomes, runs) = of_group(group, carry[0])
        return prepared, put_each(carry[1], group, tuple(outcomes)), runs

    blank = zeros_for(jax.eval_shape(prepare, pick_each(controllers, _FIRST)), lanes)
    *outcomes, runs = jax.eval_shape(of_group, _FIRST, blank)[1]
    start = blank, zeros_for(tuple(outcomes), groups), zeros_for(runs)
    _, outcomes, runs = lax.fori_loop(_FIRST, jnp.int32(-(-count // lanes)), one_group, start)
    nominal, actual = jax.tree.map(
        lambda a: a.reshape(groups * lanes, *a.shape[2:])[:size], outcomes
    )
    return nominal, actual, runs


@_Compiled
def gradients(
    given: Frozen,
    plants: PyTree,
    controllers: PyTree,
    count: Int[Data, ""],
    lockstep: bool,
) -> tuple[Float[Array, " chunk"], PyTree]:
    kernel = thawed(given)
    value_and_grad = eqx.filter_value_and_grad(lambda c, plant: kernel.outcome(plant, c).cost)
    return batched(lambda pair: value_and_grad(*pair), (controllers, plants), count, lockstep)


@_Compiled
def linear_plants(
    given: Frozen, plants: PyTree, ends: Float[Data, "chunk ..."], count: Any, lockstep: bool
) -> PyTree:
    loop = thawed(given).linear_loop
    assert loop is not None
    return batched(lambda pair: loop.plant_at_points(*pair), (plants, ends), count, lockstep)


@_Compiled
def linear_controllers(
    given: Frozen, controllers: PyTree, ends: Float[Data, "n ..."], count: Any, lockstep: bool
) -> PyTree:
    loop = thawed(given).linear_loop
    assert loop is not None
    return batched(
        lambda pair: loop.controller_at_points(*pair), (controllers, ends), count, lockstep
    )


def listed_units(
    kernel: Kernel, words: UInt32[Data, " 3"], indices: UInt32[Data, " n"]
) -> Int[Array, " n"]:
    return jax.vmap(lambda index: kernel.listed_unit(sample_key(words, index, PLANT)))(indices)


def parameters(
    kernel: Kernel, words: UInt32[Data, " 3"], indices: UInt32[Data, " n"]
) -> dict[str, Float[Array, " n"]]:
    return jax.vmap(lambda index: kernel.parameters_of(sample_key(words, index, PLANT)))(indices)


@eqx.filter_jit
def applied(given: Frozen, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(thawed(given), *arguments)
