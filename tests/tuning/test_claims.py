"""A certificate claims no more than its plants show."""

import json
import re
from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st

import jaxtune as jt
from jaxtune.base.streams import Stream
from jaxtune.cli import main
from jaxtune.engine.runner import Runner
from jaxtune.results.rounding import at_least, at_most, percent, percent_at_least
from tests.problems import plain, traceable
from tests.release import cases
from tests.tracking.cases import lag


def flowing(text):
    return " ".join(str(text).split())


def test_the_certificates_plants_never_choose_between_the_search_and_the_baseline():
    # All controllers are equally good, so the baseline has the lower level half of the time.
    def run(seed, plants):
        problem = jt.PythonProblem(
            lambda rng: int(rng.integers(1, 64)),
            lambda rng: rng.random(64),
            lambda plant, controller: plant[controller],
            lambda controller: 0.5,
            baseline=0,
        )
        return jt.optimise(problem, seed=seed, budget=20, plants=plants, chunk=128)

    runs = [(run(seed, 90), run(seed, 200)) for seed in range(12)]
    assert all(few.controller == many.controller for few, many in runs)
    assert all(len(few.attempts) == 1 for few, _ in runs)
    beaten = [many for _, many in runs if many.baseline.passed > many.certificate.passed]
    assert "baseline passed on more" in flowing(beaten[0])


def marginal():
    """Every controller passes on 95% of plants, less a hair."""
    return plain(sample_plant=lambda rng: rng.random(), cost=lambda p, c: p, threshold=0.9499)


def test_trying_seeds_until_one_passes_does_not_meet_the_goal(tmp_path, capsys):
    command = f"{tmp_path} --plants 200 --confidence 0.9"
    main(f"optimise {__name__}:marginal --budget 20 --out {command}".split())
    for seed in range(1, 60):
        capsys.readouterr()
        status = main(f"certify {command} --seed {seed} --json".split())
        record = json.loads(capsys.readouterr().out)
        if record["certificate"]["lower_bound"] >= 0.95:
            break
    saved = jt.load_run(tmp_path)
    assert saved.certificate.lower_bound >= 0.95
    assert (status, record["goal_met"], saved.goal_met) == (3, False, False)
    assert record["certificate"]["joint_confidence"] == pytest.approx(max(0, 0.9 - 0.1 * seed))
    assert f"confidence over all {seed + 1} attempts" in saved.lines()[0][1]


def test_a_sound_controller_passes_again_and_its_export_has_the_joint_confidence(tmp_path):
    jt.optimise(lag(), 9, budget=20, plants=200, out=tmp_path)
    assert main(f"certify {tmp_path} --plants 200 --threshold 0".split()) == 3
    for _ in range(2):  # the same test again is no new chance to be wrong
        assert main(f"certify {tmp_path} --plants 200 --seed 1".split()) == 0
    assert main(f"export {tmp_path} {tmp_path}/c.json".split()) == 0
    statement = json.loads((tmp_path / "c.json").read_text())["certificate"]
    assert "With 97% confidence over all 3 attempts" in statement


def test_an_interruption_in_the_baselines_certificate_is_no_attempt(tmp_path):
    calls = []

    def cost(plant, controller):
        calls.append(plant)
        if len(calls) == 350:
            raise KeyboardInterrupt
        return controller["gain"] + 0.2 * plant

    problem, options = plain(cost=cost, baseline={"gain": 3.0}), {"budget": 100, "plants": 200}
    with pytest.raises(KeyboardInterrupt):
        jt.optimise(problem, out=tmp_path, **options)
    assert [each["of"][1] for each in jt.load_run(tmp_path).unfinished] == ["drawn", "baseline"]
    found = jt.optimise(problem, out=tmp_path, **options)
    assert (len(found.attempts), found.certificate.joint_confidence) == (1, 0.99)


def test_ties_with_the_level_add_nothing_to_the_claim():
    steps = plain(sample_plant=lambda rng: rng.integers(10), cost=lambda p, c: p, threshold=None)
    found = jt.optimise(steps, budget=20, plants=500)
    assert (found.level, found.certificate.passed, found.certificate.lower_bound) == (9, 500, 0.95)


def with_table(units, **changes):
    return lag(parameters={"table": {"k": np.linspace(1.6, 2.4, units)}, "delay": 1.3}, **changes)


@pytest.mark.parametrize(("units", "share"), [(10, "63.09%"), (30, "85.76%"), (90, "95.01%")])
def test_a_table_is_certified_for_its_own_units_alone(units, share):
    found = jt.certify(with_table(units), lag().baseline, 9)
    assert (found.passed, found.plants, len(found.costs)) == (10_000,) * 3
    assert (
        f"{units} of {units} listed units are stable and cost at most 9. That holds for those"
        in flowing(found)
    )
    assert f"held out from the choice of this controller, they show at least {share}" in flowing(
        found
    )
    assert "fresh" not in flowing(found)


@pytest.mark.parametrize(
    ("make", "exact"),
    [
        (lambda: with_table(10), True),
        (lambda: with_table(300), False),
        pytest.param(cases.tracking_fleet, True, marks=pytest.mark.slow),
        pytest.param(cases.regulator_fleet, True, marks=pytest.mark.slow),
        pytest.param(
            lambda: cases.parametric_regulator(relative=0).replace(
                parameters={"table": {"mass": [0.9, 1, 1.2]}}
            ),
            True,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_each_unit_is_simulated_once_and_gives_the_costs_of_every_draw(make, exact, monkeypatch):
    problem = make()
    drawn = Runner(problem).test(problem.baseline, 0, Stream.CERTIFICATE, 100).costs
    monkeypatch.setattr(Runner, "test", None)
    found = jt.certify(problem, problem.baseline, 9, 100)
    np.testing.assert_allclose(found.costs, drawn, rtol=1e-10)
    assert (found.units.exact, len(found.units.costs)) == (exact, len(set(drawn)))


@pytest.mark.parametrize("options", [{}, {"threshold": 9, "stop_early": True}])
def test_units_that_the_search_saw_show_nothing_of_a_larger_fleet(options, tmp_path):
    jt.optimise(with_table(10), budget=300, out=tmp_path, **options)
    text = flowing(jt.load_run(tmp_path))
    assert "10 of 10 listed units" in text
    assert "they show nothing" in text
    assert "fresh" not in text


@pytest.mark.slow
def test_with_noise_a_unit_passes_only_if_it_does_in_every_draw():
    problem = with_table(3, noise=0.05)
    costs = jt.certify(problem, problem.baseline, 9, 200).costs
    gains = Runner(problem).plants(0, Stream.CERTIFICATE, 0, 200).parameters["k"]
    worst = [costs[gains == gain].max() for gain in np.unique(gains)]
    found = jt.certify(problem, problem.baseline, sorted(worst)[1], 200)
    assert found.units.costs.tolist() == worst
    assert "2 of 3 listed units" in flowing(found)


def test_the_printed_level_is_one_that_the_plants_meet():
    found = jt.optimise(with_table(10), budget=20)
    printed = float(re.search(r"at most ([\d.]+\d)", flowing(found))[1])
    assert found.certificate.units.costs.max() <= printed < found.level * (1 + 1e-5)


@given(st.floats(-1e300, 1e300), st.integers(3, 6))
def test_a_bound_is_rounded_the_safe_way_and_no_further(value, digits):
    low, high = float(at_least(value, digits)), float(at_most(value, digits))
    assert low <= value <= high
    assert high - low <= abs(value) * 1.01 * 10 ** (1 - digits) + 1e-320


def test_a_share_has_the_digits_that_it_needs():
    assert (at_most(0.03), percent(0.99), percent(1 - 1e-9)) == ("0.03", "99%", "99.9999999%")
    assert [percent_at_least(p) for p in (0.95, 0.99954, 1 - 1e-6)] == [
        "95.00%",
        "99.95%",
        "99.9999%",
    ]
    assert percent_at_least(0.99978, goal=0.99975) == "99.978%"
    found = jt.certify(plain(), {"gain": -9.0}, plants=20, confidence=0.9999999)
    assert "99.99999% confidence" in flowing(replace(found))


def test_plants_are_the_same_if_nothing_that_reaches_the_simulation_differs():
    def identical(problem, controller=0.0):
        return jt.certify(problem, controller, 9, plants=20).identical

    def law(gain):
        return lambda x: gain * x

    flat = {"cost": lambda plant, controller: float(plant(1) > 9)}
    assert not identical(plain(sample_plant=lambda rng: law(rng.random()), **flat))
    assert identical(plain(sample_plant=lambda rng: law(1.0), **flat))

    def pair(key):
        return {"mass": 1.0, "colour": jax.random.normal(key)}

    assert identical(traceable(sample_plant=pair, cost=lambda plant, c: plant["mass"]))
    assert not identical(traceable(sample_plant=pair, cost=lambda plant, c: plant["colour"] > 9))


UNUSED = {"table": {"Mass": [1.0, 2.0], "serial": [7, 8]}, "mass": 1, "half": "mass / 2"}


@pytest.mark.parametrize(
    "make",
    [
        lambda: lag(parameters=UNUSED, G="half / (5 * s + 1)"),
        lambda: lag(
            parameters=UNUSED,
            G=None,
            states=["x"],
            inputs=["u"],
            dxdt=lambda x, u, d, p: u - p["mass"] * x,
        ),
        lambda: jt.mpc.MPCProblem(A=0.9, B="half", parameters=UNUSED, steps=9, x0=1),
    ],
)
@pytest.mark.slow
def test_a_parameter_that_varies_and_reaches_nothing_is_named(make):
    with pytest.warns(jt.JaxtuneWarning, match="Mass varies.*Did you mean 'mass'") as caught:
        problem = make()
    assert len(caught) == 1
    text = flowing(jt.optimise(problem, budget=20, plants=90))
    assert "every plant is the same" in text
    assert "parameters.Mass varies" in text


def test_a_baseline_typed_in_whole_numbers_still_moves():
    def cost(c):
        return (c["kp"] - 2.4) ** 2 + (c["ti"] - 9.5) ** 2 + abs(c["taps"] - 3)

    problem = jt.PythonProblem(
        lambda rng: {"kp": rng.uniform(0, 20), "ti": rng.uniform(1, 100), "taps": rng.integers(5)},
        lambda rng: rng.normal(),
        lambda plant, c: cost(c),
        cost,
        bounds=({"kp": 0, "ti": 1, "taps": 0}, {"kp": 20, "ti": 100, "taps": 4}),
        baseline={"kp": 2, "ti": 10, "taps": 3},
    )
    found = jt.optimise(problem, budget=3000, plants=100)
    assert found.level < 1e-4
    assert isinstance(found.controller["taps"], int | np.integer)
    bowl = traceable(cost=lambda plant, c: (c - 2.4) ** 2, threshold=None)
    assert jt.refine(bowl, 2, steps=60).controller == pytest.approx(2.4, abs=0.01)


def test_a_test_that_never_moves_the_plant_is_warned_of():
    def summary(x0):
        problem = jt.mpc.MPCProblem([[0.9]], [[1.0]], relative=0.01, steps=10, x0=x0)
        return flowing(jt.certify(problem, problem.baseline, threshold=5, plants=20, margins=False))

    assert "may never move the plant" in summary(0.0)
    assert "may never move the plant" not in summary(1.0)
