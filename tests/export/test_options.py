"""Each option in Python, C and Octave, against the independent loop."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtune.export.matlab_function import matlab_function
from tests.controllers import pid_reference
from tests.export.tools import CController, description_of, literal, needs, octave
from tests.options import reference
from tests.options.cases import ALONE, GAIN, STEPS, TOGETHER, case

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]


def signals_at(found, step):
    """As a user would give them: a row for this step, and with preview for each coming one."""
    o, tables, given = found.o, reference.signals_over_time(found.o), {}
    for key in {"reference", "disturbance", *o["scenario"]} & tables.keys():
        is_seen = ("bounds" if "_m" in key else key) in o.get("preview", ())
        given[key] = tables[key][step : step + 1 + is_seen * o["horizon"]]
    given["reference"] = given["reference"][-o["horizon"] :]
    given["disturbance"] = given["disturbance"][:, o["measured_disturbances"]]
    if "modes" in o["scenario"]:
        given["mode"] = int(np.repeat(o["scenario"]["modes"], o["scenario"]["steps"])[step])
    return given


def assert_closes_the_loop(found, controller):
    inputs = reference.closed_loop(found.o, controller, GAIN, found.plant.noise).u
    assert_allclose(inputs, found.expected.u, atol=1e-6, rtol=0)


@needs("cc")
@pytest.mark.parametrize(("seed", "options"), ALONE + TOGETHER)
def test_the_c_code_closes_the_same_loop(seed, options, tmp_path):
    found = case(seed, options)
    description = description_of(found.problem, found.weights)
    code, tables = CController(tmp_path, description), description.shared.get("tables", {})

    def controller(step, y):
        given = signals_at(found, step)
        r, d = given.pop("reference"), given.pop("disturbance")
        if len(r) > 1 and r.size:
            assert code.call("preview_reference", r) == 0
        if len(d) > 1:
            assert code.call("preview_disturbance", d[1:]) == 0
        for key, rows in given.items():
            if key != "mode":
                rows = rows[tables[key]["first"] :][:, tables[key]["columns"] > 0]
            assert code.call(f"set_{key}", rows) == 0
        u = code.step(y, r[0], d[0], None)
        assert code.status == 0
        return u

    assert_closes_the_loop(found, controller)


@pytest.mark.parametrize(("seed", "options"), TOGETHER[:3])
def test_the_python_controller_closes_the_same_loop(seed, options):
    found = case(seed, options)
    mpc = found.problem.controller(found.weights)
    assert_closes_the_loop(found, lambda step, y: mpc(y, **signals_at(found, step)))


@needs("octave-cli")
@pytest.mark.parametrize(("seed", "options"), TOGETHER)
def test_the_m_function_gives_the_same_inputs(seed, options, tmp_path):
    found, lines = case(seed, options), ["s = [];"]
    text = matlab_function("mine", description_of(found.problem, found.weights))
    (tmp_path / "mine.m").write_text(text, encoding="utf-8")
    for step in range(STEPS):
        given = {key: literal(np.transpose(a)) for key, a in signals_at(found, step).items()}
        y, r, d = literal(found.expected.y[step]), given.pop("reference"), given.pop("disturbance")
        fields = ", ".join(f"'{key}', {value}" for key, value in given.items())
        lines.append(f"[u, s] = mine({y}, {r}, {d}, s, [], struct({fields})); printf('%.17g ', u);")
    inputs = octave("\n".join(lines), tmp_path).reshape(STEPS, -1)
    assert_allclose(inputs, found.expected.u, atol=1e-6, rtol=0)


@needs("cc", "octave-cli")
@pytest.mark.parametrize("seed", range(2))
def test_pid_in_c_and_in_octave_gives_the_inputs_of_its_equations(seed, tmp_path):
    found = pid_reference.case(seed)
    description = description_of(found.problem, found.gains)
    code, inputs, lines = CController(tmp_path, description), [], ["s = [];"]
    for y, r, most in zip(found.y, found.reference, found.u_max, strict=True):
        code.call("set_u_max", most)
        inputs.append(code.step(y, r, None, None))
        call = f"mine({literal(y)}, {literal(r)}, [], s, [], struct('u_max', {literal(most)}))"
        lines.append(f"[u, s] = {call}; printf('%.17g ', u);")
    (tmp_path / "mine.m").write_text(matlab_function("mine", description), encoding="utf-8")
    assert_allclose(inputs, found.u, atol=1e-12)
    assert_allclose(octave("\n".join(lines), tmp_path), found.u.ravel(), atol=1e-12)
