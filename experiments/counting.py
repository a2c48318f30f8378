"""Count what a traced function would ask of an accelerator, by running it with counters.

Each test of a `while`, and each `cond`, is a round trip to the host. A `scan` has a known length,
and needs none. Every other equation that runs is an array operation, before XLA fuses any.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

_CALLED = ("jaxpr", "call_jaxpr", "call")


class Counts(NamedTuple):
    round_trips: int
    operations: int
    numbers: int  # that the operations write


def counted(function: Callable[..., Any], *arguments: Any) -> tuple[list, Counts]:
    """The leaves of the result, and what they took."""
    closed = jax.make_jaxpr(function)(*arguments)
    results, counts = jax.jit(lambda *leaves: _run(closed, leaves))(*jax.tree.leaves(arguments))
    return results, Counts(*map(int, counts))


def _run(closed: Any, arguments: Any) -> tuple[list, jax.Array]:
    jaxpr = getattr(closed, "jaxpr", closed)
    given = [*getattr(closed, "consts", ()), *arguments]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
    counts, operations, numbers = jnp.zeros(3, int), 0, 0

    def read(atoms: list) -> list:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        primitive, options, inputs = equation.primitive, equation.params, read(equation.invars)
        called = next((options[key] for key in _CALLED if key in options), None)
        if primitive.name in _CONTROL:
            outputs, more = _CONTROL[primitive.name](inputs, **options)
        elif called is not None:
            outputs, more = _run(called, inputs)
        else:
            outputs, more = primitive.bind(*inputs, **primitive.get_bind_params(options)), 0
            outputs = outputs if primitive.multiple_results else [outputs]
            operations += 1
            numbers += sum(variable.aval.size for variable in equation.outvars)
        counts += more
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars), counts + jnp.array([0, operations, numbers])


def _trip() -> jax.Array:
    return jnp.array([1, 0, 0])


def _while(inputs: list, cond_jaxpr: Any, body_jaxpr: Any, **sizes: int) -> tuple:
    first, second = sizes["cond_nconsts"], sizes["cond_nconsts"] + sizes["body_nconsts"]

    def tested(carry: list, counts: jax.Array) -> tuple:
        (going,), more = _run(cond_jaxpr, inputs[:first] + carry)
        return going, carry, counts + more + _trip()

    def body(state: tuple) -> tuple:
        going, old, counts = state
        new, more = _run(body_jaxpr, inputs[first:second] + old)
        if going.ndim:  # under vmap, lanes that have finished keep their values
            new = [
                jnp.where(going.reshape(going.shape + (1,) * (a.ndim - going.ndim)), a, b)
                for a, b in zip(new, old, strict=True)
            ]
            more += jnp.array([0, len(new), sum(a.size for a in new)])
        return tested(new, counts + more)

    start = tested(inputs[second:], 0 * _trip())
    return lax.while_loop(lambda state: jnp.any(state[0]), body, start)[1:]


def _scan(inputs: list, jaxpr: Any, length: int, reverse: bool, **layout: Any) -> tuple:
    if "num_consts" in layout:
        first, carried = layout["num_consts"], layout["num_carry"]
    else:
        first, carried = map(len, layout["ft_in"].unpack()[:2])

    def body(state: tuple, now: list) -> tuple:
        outputs, more = _run(jaxpr, inputs[:first] + state[0] + now)
        return (outputs[:carried], state[1] + more), outputs[carried:]

    start = inputs[first : first + carried], 0 * _trip()
    found: Any = lax.scan(body, start, inputs[first + carried :], length, reverse)
    (carry, counts), stacked = found
    return carry + stacked, counts


def _cond(inputs: list, branches: Any, branches_platforms: Any = None) -> tuple:
    if branches_platforms:  # chosen when it is compiled; the default comes last
        return _run(branches[-1], inputs[1:])
    runs = [lambda *given, branch=branch: _run(branch, given) for branch in branches]
    outputs, counts = lax.switch(inputs[0], runs, *inputs[1:])
    return outputs, counts + _trip()


_CONTROL: dict[str, Any] = {"while": _while, "scan": _scan, "cond": _cond}
