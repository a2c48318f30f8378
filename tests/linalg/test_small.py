import numpy as np
import pytest

from jaxtune.linalg.small import argmax_nonnegative

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("size", [1, 32, 37, 40, 104, 256, 264])
def test_argmax_finds_the_largest_value_wherever_it_stands(size):
    values = np.random.default_rng(size).normal(size=size)
    values[0] = 9.0
    for place in {0, size // 2, max(size - 9, 0), size - 1}:
        assert argmax_nonnegative(np.roll(values, place)) == place
