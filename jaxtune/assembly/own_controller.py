"""A problem's design, with a user's controller in place of its own."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxtune.assembly.form import Form, closed_loop_form
from jaxtune.assembly.keys import ProblemArguments
from jaxtune.base.leaves import numbers_of, packed, unpacked
from jaxtune.base.samplers import BuiltInSampler
from jaxtune.controllers.interface import Controller
from jaxtune.controllers.own import checked, is_built_in
from jaxtune.controllers.search_space import logarithmic_parametrisation
from jaxtune.errors import InputError
from jaxtune.problem.base import Space
from jaxtune.runtime.own import RunningController

_FACTOR = 5.0  # within which a few numbers are drawn around the baseline
_FEW = 10


class OwnArguments(NamedTuple):
    """Those of `ClosedLoopProblem.with_controller`."""

    controller: Any
    baseline: PyTree
    bounds: Any
    sample: Callable[[PRNGKeyArray], PyTree] | None


class _Draws(BuiltInSampler):
    """Between the bounds, or else around the baseline."""

    baseline: PyTree
    bounds: tuple[PyTree, PyTree] | None
    built_in: Controller | None  # whose parametrisation keeps its weights valid

    def __call__(self, key: PRNGKeyArray) -> PyTree:
        reals, rest = eqx.partition(self.baseline, eqx.is_inexact_array)
        leaves, form = jax.tree.flatten(reals)
        pairs = zip(jax.random.split(key, len(leaves)), leaves, strict=True)
        shares = jax.tree.unflatten(form, [jax.random.uniform(k, leaf.shape) for k, leaf in pairs])
        if self.bounds is not None:
            ends = (eqx.filter(side, eqx.is_inexact_array) for side in self.bounds)
            return eqx.combine(jax.tree.map(_between, shares, *ends), rest)
        # Many numbers that each changed that much would leave nothing of the baseline.
        spread = math.log(_FACTOR) / math.sqrt(max(1, sum(leaf.size for leaf in leaves) / _FEW))
        around = self.built_in.parametrisation if self.built_in else logarithmic_parametrisation
        change = jax.tree.map(lambda share: spread * (2 * share - 1), shares)
        return eqx.combine(around(reals)[1](change), rest)


def _between(share: Array, least: Array, most: Array) -> Array:
    """Log-uniformly where both ends have one sign, and else uniformly."""
    has_one_sign = least * most > 0
    ratio = jnp.where(has_one_sign, most / jnp.where(has_one_sign, least, 1), 1)
    return jnp.where(has_one_sign, least * ratio**share, least + share * (most - least))


def with_own_controller(given: ProblemArguments, form: Form, own: OwnArguments) -> Form:
    """`form` is that of the problem as it was stated."""
    if not (own.sample is None or callable(own.sample)):
        raise InputError(f"sample must be a function of a random key, not {own.sample!r}.")
    with jax.core.eval_context(), jax.enable_x64():
        controller = checked(own.controller, own.baseline)
        baseline = jax.device_get(controller.complete(own.baseline))
    if not jax.tree.leaves(baseline):
        raise InputError("baseline has no numbers. If the controller needs none, give it 0.0.")
    if not all(np.isfinite(leaf).all() for leaf in numbers_of(baseline) or ()):
        raise InputError("baseline holds a number that is not finite. Give usable parameters.")
    bounds, first = _bounds(own.bounds, controller, baseline), form.design
    design = first._replace(
        controller=controller,
        tuned=partial(_running, first.controller),
        baseline=unpacked(baseline),
        draw_weights=own.sample
        or _Draws(baseline, bounds, controller if is_built_in(controller) else None),
        space=Space(bounds=bounds and unpacked(bounds), parametrised=True),
        watched=(*first.watched, "input"),
    )
    changed = closed_loop_form(replace(given, sample_controller=None), design, form.plants)
    kernel, key = changed.kernel, jax.random.key(0)
    # To refuse a wrong shape now. JAX would remember a bound method, and so miss edited code.
    with jax.enable_x64():
        jax.eval_shape(
            lambda: kernel.simulate(kernel.sample_plant(key), kernel.sample_controller(key))
        )

    warnings = [text for text in form.warnings if text not in first.warnings]
    if np.isfinite(getattr(form.definition, "rates", form.definition.slew)).any():
        warnings.append(
            "The problem's rate limits were those of its own controller. Nothing holds this one to "
            "them or checks them, so keep to them in its step."
        )
    external = form.external and replace(form.external, kernel=kernel)
    return changed._replace(
        data=form.data, warnings=warnings, tables=form.tables, external=external
    )


def _running(stated: Controller, _definition: Any, *others: Any) -> RunningController:
    return RunningController(stated, *others)


def _bounds(given: Any, controller: Controller, baseline: PyTree) -> tuple[PyTree, PyTree] | None:
    """Each end has the baseline's form, in which one number may stand for an array or for all."""
    if given is None:
        return None

    def in_full(side: Any) -> PyTree:
        if isinstance(side, int | float):
            side = jax.tree.map(lambda _: side, baseline)
        elif is_built_in(controller):
            side = controller.complete(side)
        return jax.tree.map(lambda like, end: np.full_like(like, end), baseline, packed(side))

    try:
        with jax.core.eval_context(), jax.enable_x64():
            least, most = map(in_full, given)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"bounds must be the least and the most parameters, in the baseline's form: {error}"
        ) from None
    pairs = zip(jax.tree.leaves_with_path(least), jax.tree.leaves(most), strict=True)
    for (path, low), high in pairs:
        if not np.all((low <= high) & np.isfinite(low) & np.isfinite(high)):
            place = jax.tree_util.keystr(path)
            raise InputError(f"bounds{place} must be finite, with the least value first.")
    return least, most
