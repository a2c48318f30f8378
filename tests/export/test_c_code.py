"""The C code: beside the simulation, under the sanitizers, on a Cortex-M4, and as text."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from experiments import cortex_m4
from experiments.exported_code import closed_loop_error
from jaxtune.export import c_code
from jaxtune.export.c_data import c_data, memory_used
from jaxtune.export.matlab_function import matlab_function
from tests.controllers import pid_reference
from tests.export.tools import SANITIZERS, STRICT, description_of, needs, octave, run, write_c
from tests.mpc.cases import CART_POLE, cart, random_spec
from tests.options.cases import TOGETHER, case
from tests.tracking.cases import lag

pytestmark = [pytest.mark.usefixtures("x64"), needs("cc")]


def of_each_kind(kind):
    if kind == "regulator":
        problem = jt.mpc.MPCProblem(**cart(x_max=[1.02, 0.6]))
        return problem, problem.baseline
    found = pid_reference.case(1) if kind == "pid" else case(*TOGETHER[kind])
    return found.problem, found.gains if kind == "pid" else found.weights


@pytest.mark.slow
@pytest.mark.parametrize("degenerate", [False, True])
def test_random_regulators_with_active_and_softened_bounds_match_the_simulation(degenerate):
    kinds = np.zeros(2)
    for seed in range(8):
        spec = random_spec(seed, 3, 2, 5, degenerate=degenerate)
        problem = jt.mpc.MPCProblem(**spec | {"f": spec["f"] / 3})
        plant, weights = (
            draw(jax.random.key(seed)) for draw in (problem.sample_plant, problem.sample_controller)
        )
        assert closed_loop_error(problem, weights, plant) < 1e-6
        found = problem.simulate(plant, weights)
        kinds += found.softened.sum(), (found.constrained & ~found.softened).sum()
    assert kinds.min() > 0


@pytest.mark.slow
def test_conflicting_hard_bounds_and_a_runaway_state_get_the_simulations_last_resort():
    conflicting = lag(u_max=0.3, y_min=0.8, softness=0, horizon=8)
    falling = jt.mpc.MPCProblem(
        *CART_POLE,
        continuous=True,
        dt=0.1,
        horizon=40,
        u_min=-1,
        u_max=1,
        x0=[0, 0.5, 0, 0],
        steps=12,
    )
    for problem in (conflicting, falling):
        assert problem.simulate(problem.nominal_plant, problem.baseline).softened.any()
        assert closed_loop_error(problem, problem.baseline, problem.nominal_plant) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("kind", ["regulator", "pid", 1, 4])
def test_it_is_clean_under_the_sanitizers_whatever_it_is_fed(kind, precision, tmp_path):
    description = description_of(*of_each_kind(kind))
    write_c(tmp_path, description, precision=precision)
    (tmp_path / "call.c").write_text(
        c_code.rendered("call.c.jinja", "mine", description, precision)
    )
    size, mode = c_data(description, precision).size, description.modes[0]
    # Where the caller moves a bound, it is only sure that the input is a number.
    bounds = (
        (-1e16, 1e16) if kind == "pid" else (mode["u_min"].min() - 1e-6, mode["u_max"].max() + 1e-6)
    )
    defines = [f"-D{key.upper()}={size[key]}" for key in ("measurements", "signals")]
    defines += [f"-DLOWEST={bounds[0]}", f"-DHIGHEST={bounds[1]}"]
    hostile = str(Path(__file__).with_name("hostile.c"))
    run("cc", *SANITIZERS, *defines, "-I.", "mine.c", hostile, "-lm", folder=tmp_path)
    fine, _, bad, _ = map(int, run("./a.out", folder=tmp_path).split())
    assert min(fine, bad) > 20


@pytest.mark.slow
@needs(*cortex_m4.PROGRAMS)
@pytest.mark.parametrize(
    ("kind", "precision"), [("regulator", "float64"), ("pid", "float32"), (0, "float32")]
)
def test_its_own_test_passes_on_an_emulated_cortex_m4(kind, precision, tmp_path):
    problem, weights = of_each_kind(kind)
    jt.mpc.export(problem, weights, tmp_path / "mine.c", precision=precision)
    found = cortex_m4.footprint(tmp_path, "mine")
    assert "PASSED" in cortex_m4.emulated_test(tmp_path, "mine")
    stated = memory_used(c_data(description_of(problem, weights), precision), precision)
    assert found.state <= stated["state"] < 1.3 * found.state + 128
    assert found.stack <= stated["stack"]
    assert ("float32 moved an input" in (tmp_path / "mine.h").read_text()) == (
        precision == "float32"
    )


FAST_LOOP = """
#include <stdio.h>
#include "mine.h"
int main(void) {
    mine_state state;
    double y = 20;
    mine_reset(&state);
    for (int step = 0; step < 1500000; step++) {
        float measured = (float)y, reference = 300, u;
        mine_step(&state, &measured, &reference, NULL, NULL, &u);
        y += 0.002 / 120 * (20 + 4 * u - y);
    }
    return printf("%.9g", y) < 0;
}
"""


@pytest.mark.slow
def test_a_fast_loop_in_float32_leaves_no_offset_and_a_long_scenario_is_cut(tmp_path):
    loop = {"G": "4 / (120 * s + 1)", "dt": 0.002, "y_trim": 20, "u_min": 0, "u_max": 100}
    test = {"steps": 500_000, "reference": [[0, 300]], "baseline": {"kp": 0.5, "ti": 120}}
    problem = jt.pid.PIDProblem(**loop, **test)
    jt.pid.export(problem, problem.baseline, tmp_path / "mine.c", precision="float32")
    assert "first 10,000 steps" in (tmp_path / "mine.h").read_text()
    assert not re.search(r"\bNAN\b", (tmp_path / "mine_test.c").read_text())
    (tmp_path / "main.c").write_text(FAST_LOOP)
    found = run("sh", "-c", "cc -O2 mine.c main.c -lm && ./a.out", folder=tmp_path)
    assert float(found) == pytest.approx(300, abs=1e-3)


def test_its_own_test_fails_if_a_constant_is_wrong(tmp_path):
    problem = jt.pid.PIDProblem(
        G="1 / (9 * s + 1)", dt=1, steps=30, reference=[[0, 1]], baseline={"kp": 1.25}
    )
    jt.pid.export(problem, problem.baseline, tmp_path / "mine.c")
    assert "PASSED" in run("sh", "-c", "cc mine.c mine_test.c -lm && ./a.out", folder=tmp_path)
    (tmp_path / "mine.c").write_text((tmp_path / "mine.c").read_text().replace("1.25", "1.2501"))
    assert "FAILED" in run("sh", "-c", "cc mine.c mine_test.c -lm && ! ./a.out", folder=tmp_path)


@pytest.mark.slow
@needs("c++")
def test_two_controllers_link_into_one_program_in_c_or_in_c_plus_plus(tmp_path):
    kinds = {"one": "regulator", "two": "pid", "three": 0, "four": 2}
    for name, kind in kinds.items():
        write_c(tmp_path, description_of(*of_each_kind(kind)), name)
    calls = "".join(f"static {name}_state {name}; {name}_reset(&{name});" for name in kinds)
    includes = "".join(f'#include "{name}.h"\n' for name in kinds)
    (tmp_path / "main.c").write_text(f"{includes}int main(void) {{ {calls} return 0; }}\n")
    files = [f"{name}.c" for name in ("main", *kinds)]
    for compiler in (["cc", "-std=c99", "-O2"], ["c++", "-x", "c++"]):
        run(*compiler, *STRICT, *files, "-lm", folder=tmp_path)
        assert run("./a.out", folder=tmp_path) == ""


@needs("octave-cli")
def test_names_stay_text_in_the_generated_code(tmp_path):
    name = 'Öfen "7" */ boom(); /* \'\n%}\r#error ??/\u202e\\'
    spec = {"measure": "peak", "output": 0, "limit": 2, "name": name}
    names = {"name": name, "input_names": [name], "output_names": [name], "spec": spec}
    problem = jt.pid.PIDProblem(
        G="1 / (9 * s + 1)", dt=1, steps=9, u_max=1, scenario={"u_max": [[3, 2]]}, **names
    )
    jt.pid.export(problem, problem.baseline, tmp_path / "mine.c")
    run("cc", "-std=c99", *STRICT, "mine.c", "mine_test.c", "-lm", folder=tmp_path)
    assert "boom" not in run("cc", "-E", "mine.c", folder=tmp_path)
    text = matlab_function("mine", description_of(problem, problem.baseline))
    (tmp_path / "mine.m").write_text(text, encoding="utf-8")
    assert all(line.startswith("% |") for line in re.split("[\r\n]", text) if "boom" in line)
    assert_allclose(octave("printf('%g', mine(0, 9, [], []))", tmp_path), 1)
    assert 'Öfen "7"' in text
    assert 'Öfen "7"' in (tmp_path / "mine.h").read_text(encoding="utf-8")


def test_without_a_compiler_it_exports_and_says_what_it_could_not_measure(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    problem = jt.pid.PIDProblem(G="1 / (9 * s + 1)", dt=1, steps=9)
    jt.pid.export(problem, problem.baseline, tmp_path / "mine.c", precision="float32")
    assert "no C compiler was found" in (tmp_path / "mine.h").read_text()


@pytest.mark.parametrize(
    ("file", "precision", "message"),
    [
        ("my-oven.c", "float64", "cannot begin"),
        ("math.c", "float64", "hide a header"),
        ("stdint.c", "float64", "hide a header"),
        ("solve.c", "float64", "has its own solve_step"),
        ("n.c", "float64", "has its own N_"),
        ("recorded.c", "float64", "has its own recorded_step"),
        ("a.m", "float32", "only C code"),
    ],
)
def test_a_bad_name_or_precision_is_refused_before_anything_is_written(
    file, precision, message, tmp_path
):
    with pytest.raises(jt.InputError, match=message):
        jt.mpc.export(lag(), lag().baseline, tmp_path / file, precision=precision)
    assert not list(tmp_path.iterdir())
