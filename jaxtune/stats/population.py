"""What a few measured units say of the population that they came from.

Their `p` parameters, or the logarithms of those, are taken to be jointly normal. With Jeffreys'
prior, `n` units of mean `m` and sample covariance `S` leave

    covariance ~ inverse Wishart(n - 1, (n - 1) S)        mean ~ N(m, covariance / n)

and the next unit then follows Student's t with `n - p` degrees of freedom. All here is in
coordinates in which `m` is 0 and `S` is the identity.
"""

import numpy as np
from jaxtyping import Bool, Float

_POPULATIONS = 4000
_MOST_PLANTS = 20_000
_AT_ONCE = 200


def predictive_scale(units: int) -> float:
    """The next unit is `z predictive_scale / sqrt(chi-square with n - p degrees of freedom)`."""
    return float(np.sqrt((units - 1) * (units + 1) / units))


def population_bound(
    plants: Float[np.ndarray, "plants p"],
    passed: Bool[np.ndarray, " plants"],
    units: int,
    confidence: float,
) -> float:
    """A lower bound on the share of the whole population that passes.

    The `plants` are draws of the next unit. Each population that the units leave possible weighs
    them by its density over theirs, which gives its own share with no more simulations. That share
    is then drawn as in Clopper and Pearson's bound, for as many plants as the weights are worth.
    """
    plants, passed = plants[:_MOST_PLANTS], passed[:_MOST_PLANTS]
    rng, size, shares = np.random.default_rng(0), plants.shape[1], []
    squares = np.sum(plants**2, axis=1)
    log_density = -units / 2 * np.log1p(squares / predictive_scale(units) ** 2)
    for _ in range(_POPULATIONS // _AT_ONCE):
        root = _wishart_roots(rng, units - 1, size) / np.sqrt(
            units - 1
        )  # of the inverse covariance
        shift = rng.normal(size=(_AT_ONCE, size)) / np.sqrt(units)
        distance = sum((root[:, :, i] @ plants.T - shift[:, i, None]) ** 2 for i in range(size))
        log_weights = -distance / 2 - log_density
        weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
        total, passing = weights.sum(axis=1), weights @ passed
        worth = total / np.einsum("ij,ij->i", weights, weights)  # plants for each unit of weight
        shares.append(rng.beta(worth * passing + 1e-12, worth * np.maximum(total - passing, 0) + 1))
    return float(np.quantile(shares, 1 - confidence, method="lower"))


def _wishart_roots(rng: np.random.Generator, freedom: int, size: int) -> np.ndarray:
    """Lower triangular `L` for which `L L'` is a standard Wishart draw, by Bartlett's method."""
    diagonal = np.sqrt(rng.chisquare(freedom - np.arange(size), (_AT_ONCE, size)))
    return np.tril(rng.normal(size=(_AT_ONCE, size, size)), -1) + diagonal[:, None] * np.eye(size)
