"""The paper's rule one sample at a time, by NumPy and SciPy alone."""

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

LOG_LOG_2 = np.log(np.log(2))


def sign(a, b):
    return np.greater(a, b).astype(int) - np.less(a, b)


def tau_a(z, x):
    return np.sum(sign(z[:, None], z) * sign(x[:, None], x)) / (len(z) * (len(z) - 1))


def lower_bound(n, alpha, rho, omegas=4000):
    """The best of a grid of angles that passes the test of stochastic order."""
    if alpha <= 0 or rho <= 0 or n < 3:
        return 0.0
    omega = np.linspace(0, np.pi * (0.5 - 1 / n), omegas + 2)[1:-1]
    count, c2 = np.log(n * (0.5 - omega / np.pi)), 1 / np.tan(omega) / (np.pi - 2 * omega)
    mean, variance = -np.sqrt(count / c2), -LOG_LOG_2 / (2 * c2 * (count - LOG_LOG_2))
    bounds = ndtr((ndtri(alpha) - rho * mean) / np.sqrt(1 - rho**2 + rho**2 * variance))
    scores = np.linspace(-10, 60, 1500)
    for best in np.argsort(-bounds):
        if np.all(
            n * log_ndtr(-mean[best] - np.sqrt(variance[best]) * scores) <= log_ndtr(-scores)
        ):
            return bounds[best]
    return 0.0


def stopping_time(z, x, threshold, delta=0.025, beta=0.0125):
    z, x = (np.where(np.isfinite(a), a, np.inf) for a in (z, x))
    balance = 0
    for n in range(2, len(z) + 1):
        balance += np.sum(sign(z[n - 1], z[:n]) * sign(x[n - 1], x[:n]))
        rho = np.sin(np.pi / 2 * max(0, balance / (n * (n - 1) / 2)))
        alpha = np.mean(x[:n] <= threshold) - np.sqrt(np.log(1 / beta) / (2 * n))
        rho -= np.pi * np.sqrt(np.log(1 / beta) / (2 * (n // 2)))
        if lower_bound(n, alpha, rho) >= 1 - delta:
            return n
    return None
