import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtune.mpc import MPCProblem
from tests.mpc.cases import cart, draws, one, random_spec

pytestmark = pytest.mark.usefixtures("x64")


def slopes_and_differences(cost, gradient, point):
    """Along a random change of each of the four matrices in turn."""
    leaves, form = jax.tree.flatten(point)
    rng, found = np.random.default_rng(0), []
    for index, slope in enumerate(jax.tree.leaves(gradient)):
        # The cost is far less sensitive to the two weights, so they take a longer step.
        step = 1e-4 if index >= len(leaves) - 2 else 1e-6
        change = step * np.abs(leaves[index]).max() * rng.normal(size=slope.shape)
        moved = (
            form.unflatten(
                [leaf + sign * change if i == index else leaf for i, leaf in enumerate(leaves)]
            )
            for sign in (1, -1)
        )
        up, down = (cost(*each) for each in moved)
        found.append((np.sum(slope * change), (up - down) / 2))
    return np.transpose(found)


@eqx.filter_jit
def batch_gradient(kernel, plants, weights):
    return jax.vmap(jax.grad(lambda *pair: kernel.outcome(*pair).cost, (0, 1)))(plants, weights)


@pytest.mark.parametrize(
    ("seed", "degenerate", "at_trim"),
    [(1, False, False), (4, True, False), (2, False, True), (8, False, False)],
)
@pytest.mark.slow
def test_gradients_under_jit_and_vmap_match_finite_differences(seed, degenerate, at_trim):
    spec = random_spec(seed, 3, 2, 5, degenerate=degenerate)
    spec |= {"x0": spec["x_trim"][0]} if at_trim else {}
    spec |= (
        {"f": np.array([0.1, 0.2]) + np.einsum("kri,ki->kr", spec["M"], spec["x_trim"])}
        if seed == 8
        else {}
    )
    problem = MPCProblem(**spec)
    pairs = draws(problem, 2)
    gradients = batch_gradient(problem._kernel, *pairs)
    for index in range(2):
        run = problem.simulate(*one(pairs, index))
        assert run.constrained.any()
        assert run.softened.any() or seed != 8
        found = slopes_and_differences(problem.cost, one(gradients, index), one(pairs, index))
        # A difference of costs is only as exact as the solver's tolerance, whatever the step.
        assert_allclose(*found, rtol=1e-4, atol=1e-11 * problem.cost(*one(pairs, index)))


@pytest.mark.slow
def test_a_nonlinear_plant_with_a_users_cost_is_simulated_and_differentiated():
    def step(plant, x, u, mode):
        return x + 0.1 * jnp.array([x[1], u[0] - plant["drag"] * jnp.sin(x[1])])

    problem = MPCProblem(
        **cart(x_min=None, x_max=None),
        plant_step=step,
        nominal_plant={"drag": 0.3},
        sample_plant=lambda key: {"drag": jax.random.uniform(key)},
        trajectory_cost=lambda run: jnp.sum((run.y - run.reference) ** 2) + jnp.sum(run.u**2),
    )
    point = one(draws(problem, 1), 0)
    run = problem.simulate(*point)
    assert_allclose(
        run.x[1:], jax.vmap(step, (None, 0, 0, None))(point[0], run.x, run.u, 0)[:-1], atol=1e-14
    )
    value, gradient = jax.value_and_grad(problem.cost, (0, 1))(*point)
    assert value == pytest.approx(np.sum((run.y - run.reference) ** 2) + np.sum(run.u**2))
    assert_allclose(*slopes_and_differences(problem.cost, gradient, point), rtol=1e-4)
