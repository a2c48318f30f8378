import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtune as jt
from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import Stream
from tests.mpc.cases import cart


@pytest.mark.parametrize("relative", [0.001, 0.05])
def test_guided_runs_cost_what_unguided_ones_do_whatever_the_chunks(relative):
    problem = jt.mpc.MPCProblem(**cart(relative=relative))
    runner = Runner(problem)
    plants = runner.plants(0, Stream.CERTIFICATE, 0, 60)
    for weights in runner.controllers(0, 0, 6):
        guided = [jt.certify(problem, weights, 1, 60, workers=count).costs for count in (1, 7)]
        assert_array_equal(*guided)
        alone = jt.evaluate(problem, plants, jax.tree.map(lambda a: np.stack([a] * 60), weights))
        assert_allclose(guided[0], alone, rtol=1e-9)
