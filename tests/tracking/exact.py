"""Transfer functions from their poles and zeros, and their step responses in 80 digits."""

from typing import NamedTuple

import mpmath
import numpy as np


class Entry(NamedTuple):
    """`gain * exp(-delay s)` times its factors, as lists of coefficients from the highest power."""

    gain: float
    zeros: list
    poles: list
    delay: float = 0.0

    def text(self):
        def product(factors):
            each = (" + ".join(f"{c!r} * s^{k}" for k, c in enumerate(f[::-1])) for f in factors)
            return " * ".join(["1", *(f"({factor})" for factor in each)])

        delayed = f"{self.gain!r} * exp(-{self.delay!r} * s)"
        return f"{delayed} * {product(self.zeros)} / ({product(self.poles)})"

    def polynomials(self):
        def expanded(factors):
            product = np.array([mpmath.mpf(1)])
            for factor in factors:
                product = np.convolve(product, [mpmath.mpf(c) for c in factor])
            return product

        return self.gain * expanded(self.zeros), expanded(self.poles)

    @mpmath.workdps(80)
    def step_response(self, dt, steps):
        """At times 0, dt, 2 dt and so on: the input is a state of its own, held at 1."""
        numerator, denominator = self.polynomials()
        order = len(denominator) - 1
        joint = mpmath.matrix(np.eye(order + 1, k=1).tolist())
        for k in range(order):
            joint[order - 1, k] = -denominator[order - k] / denominator[0]
        first = int(np.ceil(self.delay / dt))
        state = mpmath.expm(joint * (first * mpmath.mpf(dt) - self.delay))[:, order]
        transition, response = mpmath.expm(joint * dt), np.zeros(steps)
        for step in range(first, steps):
            response[step] = (
                sum(c * state[k] for k, c in enumerate(numerator[::-1])) / denominator[0]
            )
            state = transition * state
        return response


def random_entry(rng, dt, kinds):
    """Time constants run from a hundredth of a step to `kinds["slowest"]` steps."""

    def time_constant(fastest=1e-2):
        return dt * float(np.exp(rng.uniform(np.log(fastest), np.log(kinds["slowest"]))))

    poles = [[1.0, 0.0]] * int(rng.choice(kinds["integrators"]))
    for _ in range(rng.integers(not poles, 3)):
        if rng.random() < 0.25:
            period = time_constant(fastest=1)
            poles.append([period**2, 2 * float(rng.uniform(0.05, 0.9)) * period, 1.0])
        else:
            poles += [[time_constant(), 1.0]] * int(rng.choice([1, 1, 2, 3]))
    if rng.random() < kinds["unstable"]:
        poles.append([time_constant(fastest=20), -1.0])
    count = rng.integers(min(2, sum(len(factor) - 1 for factor in poles)))
    zeros = [[time_constant() * float(rng.choice([1, -1])), 1.0] for _ in range(count)]
    delay = float(rng.choice([0, dt * rng.integers(6), dt * rng.uniform(0, 6)]))
    return Entry(float(rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 2)), zeros, poles, delay)


def random_matrix(seed):
    rng = np.random.default_rng(seed)
    dt, (outputs, inputs) = float(10 ** rng.uniform(-3, 2)), rng.integers(1, 4, 2)
    kinds = {
        "slowest": [30, 300, 1e4][seed % 3],
        "integrators": [[0], [0, 1], [1], [0, 1, 2]][seed % 4],
        "unstable": 0.3 * (seed % 5 == 0),
    }
    return dt, [[random_entry(rng, dt, kinds) for _ in range(inputs)] for _ in range(outputs)]
