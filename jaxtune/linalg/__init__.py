"""Linear algebra that inlines into a compiled loop."""

from typing import TypeAlias

import jax
import numpy as np

# Data stay in NumPy until a compiled function takes them, in whichever precision it runs.
Data: TypeAlias = jax.Array | np.ndarray
