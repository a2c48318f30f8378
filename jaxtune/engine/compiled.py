"""The compiled functions: draw a chunk, and simulate a chunk. Each has one shape in a run."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from jaxtune.engine.frozen import Frozen, thawed
from jaxtune.engine.samples import CONTROLLER, Stream
from jaxtune.linalg import Data
from jaxtune.linalg.small import put, when
from jaxtune.problem import Kernel, Outcome

_STEPS_WORTH_A_CALL = 200  # in a simulation, for the overhead of calling kernels not to show


def stream_words(seed: int, stream: Stream) -> UInt32[np.ndarray, " 3"]:
    return np.array([seed >> 32, seed & 0xFFFFFFFF, stream], np.uint32)


def sample_key(words: UInt32[Data, " 3"], index: Int[Array, ""], part: int) -> PRNGKeyArray:
    key = jax.random.wrap_key_data(jnp.asarray(words)[:2], impl="threefry2x32")
    for number in (words[2], index, part):
        key = jax.random.fold_in(key, number)
    return key


def batched(function: Callable[[Any], Any], items: PyTree, count: Any, lockstep: bool) -> PyTree:
    """`function` of the first `count` items. The rest of the result is padding.

    In sequence, each simulation takes only its own iterations and the CPU compiles the whole loop
    as one kernel. In lock step, an accelerator has thousands of lanes to fill.
    """
    if lockstep:
        return jax.vmap(function)(items)
    return _in_sequence(lambda memory, item: (memory, function(item)), None, items, count)[1]


def _in_sequence(
    function: Callable[..., Any], memory: PyTree, items: PyTree, count: Any, apart: bool = False
) -> PyTree:
    function = jax.jit(function)  # so that it is traced once, not twice
    size = len(jax.tree.leaves(items)[0])

    def fill(index: Int[Array, ""], carry: tuple) -> tuple:
        if apart:
            # XLA cannot put a sort in a kernel, so it compiles the loops inside this one
            # separately, and side by side. That is far quicker than as one.
            index = lax.sort(jnp.stack([index, count]))[0]
        memory, result = function(carry[0], _item(items, index))
        return memory, jax.tree.map(lambda a, new: put(a, index, new), carry[1], result)

    shapes = jax.eval_shape(function, memory, _item(items, 0))[1]
    blank = jax.tree.map(lambda shape: jnp.zeros((size, *shape.shape), shape.dtype), shapes)
    return lax.fori_loop(0, count, fill, (memory, blank))


def _item(items: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False), items)


@eqx.filter_jit
def draw(
    given: Kernel | Frozen,
    part: int,
    words: UInt32[Data, " 3"],
    indices: UInt32[Data, " chunk"],
    count: Int[Data, ""],
    lockstep: bool,
) -> PyTree:
    kernel = thawed(given)
    sample = kernel.sample_controller if part == CONTROLLER else kernel.sample_plant
    return batched(lambda index: sample(sample_key(words, index, part)), indices, count, lockstep)


@eqx.filter_jit
def simulate(
    given: Kernel | Frozen,
    plants: PyTree,
    controllers: PyTree,
    count: Int[Data, ""],
    lockstep: bool,
    wanted: Any,
    changes: Bool[Data, " chunk"],
) -> tuple[Outcome, Outcome, Any]:
    """The nominal outcomes, the plants', and the last trajectory if the problem has any.

    In sequence, a controller is prepared only where it `changes`.
    """
    kernel = thawed(given)
    prepare = jax.jit(lambda controller: kernel.prepared(controller))

    def one(carry: tuple, item: tuple) -> tuple[tuple, tuple[Outcome, Outcome]]:
        (prepared, memory), (plant, controller, changed) = carry, item
        if lockstep:
            prepared = prepare(controller)
        else:
            prepared = when(changed, lambda _: prepare(controller), prepared)
        nominal, actual, memory = kernel.both_outcomes(plant, prepared, wanted, memory, changed)
        return (prepared, memory), (nominal, actual)

    items, shapes = (plants, controllers, changes), jax.eval_shape(prepare, _item(controllers, 0))
    memory = kernel.blank_memory(shapes, guided=not lockstep)
    if lockstep:
        (_, memory), outcomes = jax.vmap(lambda item: one((None, memory), item))(items)
        memory = _item(memory, count - 1)
    else:
        blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        apart = memory is not None and len(memory.last_run.u) >= _STEPS_WORTH_A_CALL
        (_, memory), outcomes = _in_sequence(one, (blank, memory), items, count, apart)
    return outcomes[0], outcomes[1], memory and memory.last_run


@eqx.filter_jit
def gradients(
    given: Kernel | Frozen,
    plants: PyTree,
    controllers: PyTree,
    count: Int[Data, ""],
    lockstep: bool,
) -> tuple[Float[Array, " chunk"], PyTree]:
    kernel = thawed(given)
    value_and_grad = eqx.filter_value_and_grad(lambda c, plant: kernel.outcome(plant, c).cost)
    return batched(lambda pair: value_and_grad(*pair), (controllers, plants), count, lockstep)


@eqx.filter_jit
def applied(given: Frozen, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(thawed(given), *arguments)


def has_gradient(kernel: Kernel, controller: PyTree) -> bool:
    """Raises if the user's code cannot be differentiated."""
    if kernel.has_user_code:
        plant = kernel.sample_plant(jax.random.key(0))
        jax.eval_shape(eqx.filter_grad(lambda c: kernel.outcome(plant, c).cost), controller)
    return True
