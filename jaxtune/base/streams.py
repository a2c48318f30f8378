"""The random streams of a seed, and the key of each sample in them."""

from enum import IntEnum

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, UInt32

from jaxtune.base.arrays import Data

# The two parts of a sample. Saved runs depend on these numbers.
CONTROLLER, PLANT = range(2)


class Stream(IntEnum):
    """Independent streams of one seed. Saved runs depend on these numbers."""

    SEARCH = 0
    CERTIFICATE = 1
    PILOT = 2
    SELECTION = 3
    REFINEMENT = 4
    VALIDATION = 5
    DISPLAY = 6
    SEQUENTIAL = 7


def stream_words(seed: int, stream: Stream) -> UInt32[np.ndarray, " 3"]:
    return np.array([seed >> 32, seed & 0xFFFFFFFF, stream], np.uint32)


def sample_key(words: UInt32[Data, " 3"], index: Int[Array, ""], part: int) -> PRNGKeyArray:
    key = jax.random.wrap_key_data(jnp.asarray(words)[:2], impl="threefry2x32")
    numbers = jnp.array([words[2], index, part], jnp.uint32)
    return lax.scan(lambda key, number: (jax.random.fold_in(key, number), None), key, numbers)[0]
