"""What the library knows of its own samplers."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import PRNGKeyArray, PyTree


class Listing(NamedTuple):
    """That plants are drawn from a list, such as a table of measured units."""

    units: int
    is_all_randomness: bool  # so that each draw of one unit is the same plant


class BuiltInSampler(eqx.Module):
    """A sampler of jaxtune's own. Unlike a user's, it need not be traced again at each call."""

    def __call__(self, key: PRNGKeyArray) -> PyTree:
        raise NotImplementedError
