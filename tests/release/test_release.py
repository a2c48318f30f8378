"""What each release offered, which every later release must still offer."""

import json
import re
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.cli import main
from tests.release import cases, record, surface

HERE = Path(__file__).parent
COMMITS = "9f20c93", "da66223", "b59f9ec"
RELEASES = {commit: json.loads((HERE / f"{commit}.json").read_text()) for commit in COMMITS}
RECORDED = [(commit, name) for commit, release in RELEASES.items() for name in release]
RESULTS = {c: json.loads((HERE / f"{c}_results.json").read_text()) for c in cases.SEEDED}


def each_case(by_release):
    return [(commit, name) for commit, own in by_release.items() for name in own]


def assert_old_calls_work(then, now):
    def in_order(arguments):
        return [argument for argument in arguments if argument[1] != "KEYWORD_ONLY"]

    # An argument that was required may since have got a default.
    required = {name for name, _, default in then if default is None}
    now = [[name, kind, None if name in required else default] for name, kind, default in now]
    # An empty record is still empty if it has gained fields.
    then, now = (
        [[*a[:2], "Samples()"] if a[0] == "outcomes" else a for a in b] for b in (then, now)
    )
    assert in_order(now)[: len(in_order(then))] == in_order(then)
    assert [argument for argument in then if argument not in now] == []
    added = [argument for argument in now if argument not in then]
    assert [name for name, kind, default in added if default is None and "VAR" not in kind] == []


@pytest.mark.parametrize(("commit", "name"), [pair for pair in RECORDED if "." in pair[1]])
def test_each_public_name_keeps_its_arguments_and_members(commit, name):
    value = (surface.names() | surface.names_by_module())[name]
    then, now = RELEASES[commit][name], surface.described(value)
    assert "fields" not in then or now["fields"] == then["fields"]
    assert_old_calls_work(then.get("arguments", []), now.get("arguments", []))
    assert then.get("values", {}).items() <= now.get("values", {}).items()
    assert set(then.get("bases", ())) <= set(now.get("bases", ()))
    for member, arguments in then.get("members", {}).items():
        assert member in now["members"]
        assert_old_calls_work(arguments or [], now["members"][member] or [])


@pytest.mark.parametrize(("commit", "command"), [pair for pair in RECORDED if "." not in pair[1]])
def test_each_command_keeps_its_flags(commit, command):
    released, now = RELEASES[commit][command], surface.commands()[command]
    for flag, then in released.items():
        assert set(then["choices"]) <= set(now[flag]["choices"]), flag
        assert now[flag] | {"choices": []} == then | {"choices": []}, flag
    assert not any(now[flag]["required"] for flag in now.keys() - released.keys())


def test_the_json_keeps_its_fields(capsys):
    assert main(["tune", "stability", "--json", "--plants", "100"]) == 0
    record = json.loads(capsys.readouterr().out)
    fields = {
        "": "goal_met problem stopped samples alpha rho alpha_lower rho_lower success_bound "
        "nominal_cost failures softened cause guarantee threshold risk nu delta beta1 beta2 rule "
        "seed precision copula certificate controller seconds",
        "copula": "top passed expected p_value gaussian_success bootstrap_success warns loss",
        "certificate": "passed plants lower_bound confidence threshold seed origin failures "
        "softened min_cost mean_cost max_cost identical checks broke_bounds sequential attempt "
        "earlier",
    }
    for part, names in fields.items():
        assert set(names.split()) <= record.get(part, record).keys()


@pytest.mark.parametrize(
    ("name", "options", "stop", "winner", "nominal_cost", "fleet_mean"),
    [
        ("afti16", {}, 1739, 124, 1038.589704637341, 1037.1504043281284),
        ("afti16", {"seed": 3, "rule": "anytime"}, 364, 301, 1054.7399634620983, 1054.265951675695),
        ("stability", {}, 835, 819, -1.152908965495555, -0.9094661968108688),
        ("fragile", {}, 2257, 259, 0.009479288555057036, 674700633226.2223),
        ("pid", {"rule": "anytime"}, 212, 91, 0.8567533368491757, 0.8572645566605414),
        ("diesel", {}, 2810, 1992, 4154.671274941325, 4156.826859763079),
    ],
)
@pytest.mark.slow
@pytest.mark.optimised
def test_a_seed_keeps_its_stop_winner_and_plants(
    name, options, stop, winner, nominal_cost, fleet_mean
):
    problem = getattr(jt.examples, name)()
    result = jt.tune(problem, **options)
    assert (result.samples, result.index) == (stop, winner)
    costs = jt.certify(problem, result.controller, plants=50).costs
    # SciPy integrates the PID loop, to 1e-6.
    tolerance = 1e-5 if name == "pid" else 1e-9
    assert (result.nominal_cost, costs.mean()) == pytest.approx(
        (nominal_cost, fleet_mean), rel=tolerance
    )


def test_the_json_of_optimise_keeps_its_fields(capsys):
    assert main(["optimise", "stability", "--json", "--plants", "100", "--budget", "200"]) == 0
    fields = (
        "goal_met problem level simulations controller threshold risk seed budget stop_early "
        "precision certificate baseline seconds"
    )
    assert set(fields.split()) <= json.loads(capsys.readouterr().out).keys()


@pytest.mark.slow
@pytest.mark.parametrize(("commit", "name"), each_case(cases.SEEDED))
def test_a_seed_keeps_its_draws_and_costs(commit, name):
    now = record.seeded_costs(cases.SEEDED[commit][name]())
    for key, then in RESULTS[commit][f"costs of {name}"].items():
        # Random weights can make the input chatter, which amplifies rounding.
        tolerance = 1e-6 if key.endswith("costs") else 1e-9
        assert_allclose(now[key], then, rtol=tolerance, atol=1e-12, err_msg=key)


def assert_holds(now, then, name):
    """More variables may have been added."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value, key)
    elif isinstance(then, str):
        assert isinstance(now, str), name
    else:
        assert_allclose(now, then, rtol=1e-7, atol=1e-10, err_msg=name, strict=True)


@pytest.mark.parametrize(("commit", "name"), each_case(cases.EXPORTED))
def test_an_export_keeps_its_variables_with_their_shapes_and_values(commit, name):
    then = RESULTS[commit][f"export of {name}"]
    now = json.loads(json.dumps(record.export_variables(cases.EXPORTED[commit][name]())))
    for kind in ("npz", "mat"):
        assert {key: now[kind].get(key) for key in then[kind]} == then[kind]
    # A MATLAB function may gain results and arguments, after those that it had.
    pairs = (re.findall(r"[\[(](.*?)[\])]", each["m"]) for each in (now, then))
    assert all(new.startswith(old) for new, old in zip(*pairs, strict=True))
    assert_holds(now["json"], then["json"], name)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.EXPORTED["b59f9ec"])
def test_the_c_code_keeps_its_functions_and_macros(name):
    now = record.c_interface(cases.EXPORTED["b59f9ec"][name]())
    assert set(RESULTS["b59f9ec"][f"C of {name}"]) - set(now) == set()
