"""Which parameters matter: total Sobol indices, from a polynomial fitted to samples.

With independent parameters, and products of their orthonormal polynomials as the basis, the
variance is the sum of the squared coefficients (Sudret, 2008). So

    total index of x = sum of c^2 over the terms that hold x / sum of c^2 over all but the constant
"""

import math
from itertools import combinations_with_replacement

import numpy as np
from jaxtyping import Float

MOST_SAMPLES = 2000
LEAST_FIT = 0.8  # the leave-one-out R^2
_MOST_DEGREE, _MOST_TERMS, _SAMPLES_A_TERM = 4, 250, 8
_CHANCE_CORRELATION = 4.5  # standard errors


def total_indices(
    parameters: dict[str, np.ndarray], costs: Float[np.ndarray, " n"]
) -> dict[str, float]:
    """Largest first. There are none if the parameters are dependent, or the fit is poor."""
    costs = costs[:MOST_SAMPLES]
    columns = {name: each[: len(costs)] for name, each in parameters.items() if np.ndim(each) == 1}
    columns = {name: each for name, each in columns.items() if np.ptp(each) > 0}
    most = min(_MOST_TERMS, len(costs) // _SAMPLES_A_TERM)
    degrees = [d for d in range(1, _MOST_DEGREE + 1) if math.comb(len(columns) + d, d) <= most]
    if len(columns) < 2 or not degrees or not np.isfinite(costs).all() or not np.ptp(costs):
        return {}
    correlations = np.corrcoef(list(columns.values())) - np.eye(len(columns))
    if not np.abs(correlations).max() <= _CHANCE_CORRELATION / math.sqrt(len(costs)):
        return {}
    bases = [_orthonormal(each, degrees[-1]) for each in columns.values()]
    # A term picks a parameter for each of its degrees, or the spare place for none.
    picks = combinations_with_replacement(range(len(bases) + 1), degrees[-1])
    powers = np.array([np.bincount(each, minlength=len(bases) + 1)[:-1] for each in picks])
    powers = powers[np.all(powers < [len(each) for each in bases], axis=1)]
    terms = np.prod([basis[own] for basis, own in zip(bases, powers.T, strict=True)], axis=0)
    scaled = (costs / np.abs(costs).max()) - np.mean(costs / np.abs(costs).max())
    solver = np.linalg.pinv(terms @ terms.T, hermitian=True) @ terms
    coefficients, leverages = solver @ scaled, np.sum(terms * solver, axis=0)
    left_out = (scaled - coefficients @ terms) / np.maximum(1 - leverages, 1e-12)
    if 1 - np.mean(left_out**2) / scaled.var() < LEAST_FIT:
        return {}
    squares = coefficients**2 * powers.any(axis=1)
    indices = dict(zip(columns, (squares @ (powers > 0) / squares.sum()).tolist(), strict=True))
    return dict(sorted(indices.items(), key=lambda pair: -pair[1]))


def _orthonormal(values: Float[np.ndarray, " n"], degree: int) -> Float[np.ndarray, "degrees n"]:
    """Over these values themselves, so whatever their distribution."""
    count = min(degree + 1, len(np.unique(values)))
    monomials = np.vander((values - values.mean()) / values.std(), count, increasing=True)
    return np.linalg.qr(monomials)[0].T * math.sqrt(len(values))
