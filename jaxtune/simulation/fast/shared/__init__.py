"""One controller on many plants, in lock step: the lanes share its matrices and active sets."""
