import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

from jaxtune.linalg.small import pad_to, whole_operations
from jaxtune.qp import stepwise
from jaxtune.qp.active_set import Bounds, feasibility_tolerance
from jaxtune.qp.working_set import WorkingSet
from tests.mpc.reference import solve_qp

pytestmark = pytest.mark.usefixtures("x64")

N = 6


@jax.jit
@whole_operations()
def try_the_set_of_one_on_others(G, solved_lower, other_lowers):
    def bounds(lower):
        ones = jnp.ones_like(lower)
        return Bounds(lower, np.inf * ones, feasibility_tolerance(G.dtype) * ones, ones, ones[0])

    progress = stepwise.started(WorkingSet.empty(N, N, G.dtype))
    G = pad_to(G, len(progress.point))
    progress = jax.lax.fori_loop(
        0, 10 * N, lambda _, found: stepwise.one_pass(G, bounds(solved_lower), found), progress
    )
    return jax.vmap(lambda lower: stepwise.held_by(G, bounds(lower), progress.working))(
        other_lowers
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
@given(st.integers(0, 10**6))
def test_an_active_set_serves_just_the_problems_that_have_it(dtype, tolerance, seed):
    rng = np.random.default_rng(seed)
    # A condition number near 50. Past some hundreds, float32 rightly refuses the set.
    left, right = np.linalg.qr(rng.normal(size=(2, N, N)))[0]
    G = left * np.geomspace(1, 0.02, N) @ right
    G /= np.linalg.norm(G, axis=1, keepdims=True)
    # With these positive multipliers, every row is active.
    lowers = rng.uniform(0.1, 0.3, (4, N)) @ G @ G.T
    lowers[-1, 0] -= 0.5  # which frees that row
    points, accepted = try_the_set_of_one_on_others(*map(dtype, (G, lowers[0], lowers[1:])))
    assert accepted.tolist() == [True, True, False]
    for point, lower in zip(points[:2], lowers[1:3], strict=True):
        expected = solve_qp(np.eye(N), np.zeros(N), G, lower, lower + np.inf)[0]
        assert_allclose(point[:N], expected, atol=tolerance)
