"""Why a rule has not stopped, and what to try."""

import numpy as np

from jaxtune.results.settings import Settings
from jaxtune.stats.catalogue import typical_samples

# Below this the paper's rule needs hundreds of thousands of samples at any useful threshold.
WEAK_RHO = 0.6
MANY_TIES = 0.05


def tied_share(costs: np.ndarray) -> float:
    """The share of pairs of samples whose costs are equal."""
    counts = np.unique(costs, return_counts=True)[1].astype(float)
    return float(counts @ (counts - 1) / max(len(costs) * (len(costs) - 1), 1))


def obstacles(nominal_costs: np.ndarray, costs: np.ndarray, rho: float) -> list[str]:
    """What holds back any threshold."""
    if np.isinf(costs).all() or np.isinf(nominal_costs).all():
        return [
            "Every cost was infinite, so the threshold is out of reach: the simulations diverged "
            "or failed. Check the model, the bounds and the controller sampler."
        ]
    ties = max(tied_share(nominal_costs), tied_share(costs))
    if ties > MANY_TIES:
        return [
            f"There are many ties: {ties:.0%} of pairs have equal costs, which lowers rho, and the "
            "guarantee assumes none. Use a continuous cost that depends on the controller, and a "
            "sampler whose controllers rarely diverge."
        ]
    best = np.sort(nominal_costs[np.isfinite(nominal_costs)])[: max(2, len(nominal_costs) // 10)]
    if (tied := int(np.sum(nominal_costs == best[0]))) > 1 or tied_share(best) > MANY_TIES:
        share = f"{tied:,} samples share the least" if tied > 1 else "many share a low"
        return [
            f"There are ties among the best: {share} nominal cost, so the winner is an arbitrary "
            "one, and the guarantee assumes no ties. Use a cost that tells good controllers apart."
        ]
    if rho < WEAK_RHO and len(costs) >= 20:
        return [
            f"Weak correlation: at rho = {rho:.2f}, the nominal cost says little about the cost on "
            "a random plant. Average the nominal cost over several plants, widen the search, or "
            "reduce the uncertainty."
        ]
    return []


def cause(
    settings: Settings, nominal_costs: np.ndarray, costs: np.ndarray, alpha: float, rho: float
) -> str:
    if len(costs) == 0:
        return "No sample has finished yet."
    reasons = obstacles(nominal_costs, costs, rho)
    if alpha == 0 and np.isfinite(costs).any():
        reasons.insert(
            0,
            f"The threshold is out of reach: no cost was at or under {settings.threshold:g}, and "
            f"the least was {costs.min():.6g}. Raise it; `jaxtune plan` shows how far.",
        )
    needed = typical_samples(settings.rule, settings.goal, alpha, rho) if alpha * rho > 0 else None
    if needed is not None:
        other = ", or try the anytime rule" if settings.rule == "paper" else ""
        reasons.append(
            f"At these estimates the rule needs about {max(needed, len(costs) + 1):,} samples. "
            f"Raise max_samples or the threshold{other}."
        )
    return " ".join(reasons) or "There are too few samples to tell. Raise max_samples."
