"""The values that keywords and flags may take. The help lists them without loading JAX."""

BATCHINGS = ("auto", "sequential", "lockstep")
PRECISIONS = ("float64", "float32")
OBJECTIVES = ("nominal", "mean", "tail")
RULE_NAMES = ("paper", "anytime")
