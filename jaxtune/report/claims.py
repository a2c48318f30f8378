"""What a certificate claims, with its confidence and its assumption."""

from jaxtune.base.display import Line
from jaxtune.engine.samples import failure_note
from jaxtune.errors import SET_POINTS
from jaxtune.report.findings import cost_meaning, noun_of, open_loops, uncovered_bounds
from jaxtune.report.robustness import why_untested
from jaxtune.results.certificate import Certificate, ListedUnits, Population, distinct_attempts
from jaxtune.results.rounding import at_least, at_most, percent, percent_at_least
from jaxtune.stats import clopper_pearson_lower

HUNTS = "The loop hunts: "
_ASSUMES = "  assumes"
_MOST_ATTEMPTS_LISTED = 4
_NOTHING_HAPPENS = (
    "Every plant costs exactly 0, so the test may never move the plant. Check that x0 or a "
    f"set-point differs from the trim, or add a disturbance. {SET_POINTS}"
)


def certificate_lines(certificate: Certificate) -> list[Line]:
    return [*_claim(certificate), *_attempts(certificate), *_cautions(certificate)]


def _cautions(certificate: Certificate) -> list[Line]:
    lines = []
    if certificate.failures:
        note = failure_note(certificate.failures, certificate.unsolved, certificate.plants)
        lines.append(("Warning", note))
    is_closed_loop = certificate.broke_bounds is not None
    if is_closed_loop and not certificate.costs.any():
        lines.append(("Warning", _NOTHING_HAPPENS))
    if certificate.hunting:
        text = (
            f"{HUNTS}{certificate.hunting}. The margins do not show that, as they take "
            "dead bands, quantisers and bounds out."
        )
        lines.append(("Warning", text))
    if certificate.softened:
        count = f"{certificate.softened:,} {noun_of(certificate)}"
        lines.append(("Note", f"Bounds had to be softened on {count}."))
    if certificate.unconverged:
        text = (
            f"The iterations had not converged at {certificate.unconverged_steps:,} steps, on "
            f"{certificate.unconverged:,} {noun_of(certificate)}. The certificate is of the "
            "controller as it ran. More mpc.iterations bring it nearer to the optimal plan."
        )
        lines.append(("Note", text))
    return lines


def statement(certificate: Certificate) -> str:
    """The claim as one paragraph, for an export."""
    sentences = (
        ("It assumes " if label == _ASSUMES else "") + t for label, t in _claim(certificate)
    )
    meaning = cost_meaning(certificate.cost_meaning)
    return " ".join(filter(None, [*sentences, meaning, *caveats(certificate)]))


def caveats(certificate: Certificate) -> list[str]:
    """What a certificate's bound leaves unsaid, and a verdict must not."""
    found, count = [], f"of {certificate.plants:,} {noun_of(certificate)}"
    if certificate.unstable:
        found.append(f"The loop is UNSTABLE on {certificate.unstable:,} {count}.")
    elif certificate.unstable is None and certificate.broke_bounds is not None:
        found.append(f"Stability was not tested, as {why_untested(certificate)}.")
    if opened := open_loops(certificate):
        found.append(f"The linear loop is open on {opened:,} plants, so they have no margins.")
    if certificate.hunting:
        found.append(f"The loop HUNTS: {certificate.hunting}.")
    if certificate.loop_is_of_model:
        found.append("Stability and margins are the model's, as the plant runs outside JAX.")
    if share := (certificate.broke_bounds or 0) / certificate.plants:
        found.append(
            f"{'But ' * (not found)}{at_most(100 * share, 3)}% of the plants broke a bound."
        )
        if uncovered := uncovered_bounds(certificate):
            found.append(f"No specification covers that of {uncovered[0].name}.")
        else:
            found.append("A specification limits by how much.")
    return found


def confidence_of(certificate: Certificate) -> str:
    """Over all attempts, as whoever reads the last one may have chosen it for its result."""
    attempts = len(distinct_attempts(certificate))
    over = f" over all {attempts} attempts" if attempts > 1 else ""
    return f"{percent(certificate.joint_confidence)} confidence{over}"


def _claim(certificate: Certificate) -> list[Line]:
    if certificate.identical:
        threshold = certificate.threshold
        side = (
            f"at most {at_most(threshold)}"
            if certificate.passed
            else f"more than {at_least(threshold)}"
        )
        text = (
            f"Every plant is the same, and costs {side}. That says nothing of robustness: give the "
            "problem some uncertainty."
        )
        return [("Certificate", text)]
    if certificate.sequential and not certificate.lower_bound:
        count = f"{certificate.stable_passed:,} of {certificate.plants:,} {noun_of(certificate)}"
        return [("Certificate", f"None. The sequential test that came nearest passed on {count}.")]
    if certificate.units:
        return _of_listed_units(certificate, certificate.units)
    if certificate.population:
        return _of_next_unit(certificate, certificate.population)
    return [
        ("Certificate", _bound(certificate, _fresh_plants(certificate), "of the fleet does")),
        (_ASSUMES, "only that these plants are independent draws from the fleet."),
    ]


def _of_next_unit(certificate: Certificate, population: Population) -> list[Line]:
    claim = _bound(certificate, _fresh_plants(certificate), "")
    names = ", ".join(population.names)
    jointly = "jointly " if len(population.names) > 1 else ""
    assumption = (
        f"that the population is {jointly}{population.distribution} in {names}, and that the "
        f"{population.units:,} measured units and the next one are independent draws from it."
    )
    bound = (
        f"On the same terms, at least {percent_at_least(population.lower_bound)} of the whole "
        "population passes. That allows for the measured units being a lucky few, and more of them "
        "would bring it nearer to the chance above."
    )
    return [("Certificate", claim), (_ASSUMES, assumption), ("Population", bound)]


def _bound(certificate: Certificate, plants: str, population: str) -> str:
    count = f"{certificate.passed:,} of {certificate.plants:,} {plants}"
    threshold, confidence = at_most(certificate.threshold), confidence_of(certificate)
    least, both = percent_at_least(certificate.stable_lower_bound), ""
    if certificate.unstable is not None:
        is_all = certificate.stable_passed == certificate.passed
        threshold += (
            f", and {'all' if is_all else f'{certificate.stable_passed:,}'} of those are stable"
        )
        both = " both"
    share = f"at least {least} {population}{both}"
    if certificate.population:
        share = f"the chance that the next unit does{both or ' so'} is at least {least}"
    if certificate.sequential:
        return (
            f"A sequential test stopped when {count} had cost at most {threshold}. With "
            f"{confidence}, over all candidates tested, {share}."
        )
    return f"{count} cost at most {threshold}. With {confidence}, {share}."


def _fresh_plants(certificate: Certificate) -> str:
    same_seed = [a for a in certificate.earlier if a.seed == certificate.seed and not a.sequential]
    seen = min(max((attempt.plants for attempt in same_seed), default=0), certificate.plants)
    return f"plants ({seen:,} of them used before)" if seen else "fresh plants"


def units_passed(certificate: Certificate, units: ListedUnits) -> str:
    passed, simulated = units.passed(certificate.threshold), len(units.costs)
    if simulated == units.listed:
        return f"{passed:,} of {units.listed:,} listed units"
    return f"{passed:,} of {simulated:,} units, drawn from {units.listed:,} listed units,"


def _of_listed_units(certificate: Certificate, units: ListedUnits) -> list[Line]:
    stable = "are stable and " if certificate.unstable is not None else ""
    threshold = at_most(certificate.threshold)
    text = f"{units_passed(certificate, units)} {stable}cost at most {threshold}"
    if not units.exact:
        text += f" in every draw. {_bound(certificate, 'draws', 'of such draws do')[:-1]}"
    passed, simulated = units.passed(certificate.threshold), len(units.costs)
    share = float(clopper_pearson_lower(passed, simulated, certificate.confidence))
    shown = f"at least {percent_at_least(share)} of it, with {confidence_of(certificate)}"
    if units.searched:
        population = (
            "As a sample of a larger fleet they show nothing, because the search drew from them. "
            f"Held out, as many units would show {shown}."
        )
    else:
        population = (
            "If they are a random sample of a larger fleet, and were held out from the choice of "
            f"this controller, they show {shown}. If not, they show nothing of it."
        )
    return [
        ("Certificate", f"{text}. That holds for those units alone."),
        ("  beyond them", population),
    ]


def _attempts(certificate: Certificate) -> list[Line]:
    if not (earlier := certificate.earlier):
        return []
    listed = "; ".join(
        f"{a.passed:,} of {a.plants:,} "
        f"({a.origin}, threshold {at_most(a.threshold)}, seed {a.seed})"
        for a in earlier[-_MOST_ATTEMPTS_LISTED:]
    )
    text = (
        f"This is attempt {len(earlier) + 1} on this run. If you choose among the attempts, the "
        f"confidence is {percent(certificate.joint_confidence)}. Before it: {listed}."
    )
    return [("Attempts", text)]
