"""Confidence bounds that need only independent draws."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, logsumexp
from jaxtyping import Array, Float

from jaxtune.stats.numerics import constant, last_true, statistic

# The shares of their wealth that the gamblers stake. Large ones win early, small ones late.
STAKES = np.concatenate([[0.99, 0.9, 0.75], 0.5 ** np.arange(1, 13)])


@statistic
def clopper_pearson_lower(passed: Array, n: Array, confidence: Array) -> Array:
    """The exact lower bound on a probability at this `confidence`, from `passed` of `n` trials."""
    passed, n, confidence = jnp.broadcast_arrays(passed, n, confidence)
    bound = last_true(lambda p: betainc(passed, n - passed + 1, p) <= 1 - confidence, passed)
    return jnp.where(passed > 0, bound, 0)


@statistic
def betting_lower_bound(counts: Float[Array, "... levels"], beta: Array) -> Float[Array, "..."]:
    """A lower bound on the mean of draws from evenly spaced levels between 0 and 1.

    With chance `1 - beta` it holds at all sample sizes at once. Gamblers bet that the mean exceeds
    a value. If it does not, their average wealth is a supermartingale, which by Ville's inequality
    reaches `1 / beta` with chance at most `beta`. The less the draws vary, the faster they win.
    """
    levels = jnp.linspace(0, 1, counts.shape[-1])

    def rejected(mean: Array) -> Array:
        gains = jnp.log(1 + constant(STAKES)[:, None] * (levels / mean[..., None, None] - 1))
        log_wealth = jnp.sum(counts[..., None, :] * gains, axis=-1)
        return logsumexp(log_wealth, axis=-1) >= jnp.log(len(STAKES) / beta)

    return last_true(rejected, counts[..., 0], steps=24)
