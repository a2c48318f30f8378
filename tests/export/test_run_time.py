"""The start, the applied input and bad signals, alike in Python, C and Octave."""

import re
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.export.matlab_function import FUNCTIONS, matlab_function
from jaxtune.mpc import StepStatus
from tests.export.tools import CController, description_of, literal, needs, octave
from tests.mpc.cases import cart

pytestmark = pytest.mark.usefixtures("x64")

OVEN = {"G": "2 * exp(-3 * s) / (20 * s + 1)", "dt": 1, "steps": 9, "u_min": -2, "u_max": 2}
KINDS = ["tracking", "pid"]


@cache
def oven(kind):
    if kind == "pid":
        baseline = {"kp": 1.2, "ti": 20, "td": 1, "setpoint_weight": 0.6}
        return jt.pid.PIDProblem(**OVEN, slew=0.5, baseline=baseline)
    options = {"horizon": 12, "control_horizon": 3, "baseline": {"move": 1}}
    return jt.mpc.MPCProblem(form="tracking", **OVEN, slew=0.5, **options)


def in_python(problem, start, calls, folder):
    """Each call is a measurement, a reference and an applied input or None."""
    controller = problem.controller(problem.baseline, strict=False)
    controller.start(*start)
    return np.array([[*controller(y, r, applied=u), controller.status] for y, r, u in calls])


def in_c(problem, start, calls, folder):
    code = CController(folder, description_of(problem, problem.baseline))
    code.call("init", *start, None)
    return np.array([[*code.step(y, r, None, u), code.status] for y, r, u in calls])


def in_octave(problem, start, calls, folder):
    text = matlab_function("mine", description_of(problem, problem.baseline))
    (folder / "mine.m").write_text(text, encoding="utf-8")
    lines = [f"s = mine('start', {start[0]}, {start[1]}, []);"]
    for y, r, u in calls:
        call = f"mine({y}, {r}, [], s, {'[]' if u is None else u})"
        lines.append(f"[u, s, status] = {call}; printf('%.17g ', u, status);")
    return octave("\n".join(lines), folder).reshape(-1, 2)


LANGUAGES = [
    in_python,
    pytest.param(in_c, marks=needs("cc")),
    pytest.param(in_octave, marks=[needs("octave-cli"), pytest.mark.slow]),
]


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("kind", KINDS)
def test_engaged_on_an_oven_at_rest_it_leaves_the_temperature_alone(kind, language, tmp_path):
    """This oven's gain is 2.3, where the model's is 2."""
    held, pole = 1 / 2.3, np.exp(-1 / 20)
    inputs, statuses = language(oven(kind), (1.0, held), [(1.0, 1.0, None)] * 60, tmp_path).T
    temperature = [1.0]
    for u in inputs:
        temperature.append(pole * temperature[-1] + 2.3 * (1 - pole) * u)
    assert_allclose(temperature, 1, atol=1e-9, rtol=0)
    assert not statuses.any()


@pytest.mark.parametrize("language", LANGUAGES[1:])
@pytest.mark.parametrize("kind", KINDS)
def test_all_three_agree_on_bad_signals_and_on_an_applied_input(kind, language, tmp_path):
    calls = [(0.1, 1.0, None), (np.nan, 1.0, None), (0.2, np.inf, None), (1e300, 1.0, None)]
    calls += [(0.3, 1.0, -1.0), (0.3, 1.0, np.nan), (0.3, 1.0, 9.0), (0.4, 1.0, None)]
    expected = in_python(oven(kind), (0.0, 0.0), calls, tmp_path)
    assert expected[:, 1].tolist() == [0, 2, 2, 2, 0, 2, 3 if kind == "tracking" else 0, 0]
    assert np.all(np.abs(expected[:, 0]) <= 2)
    assert_allclose(language(oven(kind), (0.0, 0.0), calls, tmp_path), expected, atol=1e-9)


@cache
def oven_with_moving_bounds(kind, moving):
    tables = {key: [[0, 2 if key == "u_max" else -2]] for key in moving}
    return oven(kind).replace(slew=None, scenario=tables)


def bounds_in_python(problem, calls, folder):
    """Each call has the bounds that are set before a step that asks for a large input."""
    controller = problem.controller(problem.baseline, strict=False)
    return [[*controller(0.0, 50.0, **bounds), controller.status] for bounds in calls]


def bounds_in_c(problem, calls, folder):
    code, found = CController(folder, description_of(problem, problem.baseline)), []
    for bounds in calls:
        for key, value in bounds.items():
            code.call(f"set_{key}", value)
        found.append([*code.step(0.0, 50.0, None, None), code.status])
    return found


def bounds_in_octave(problem, calls, folder):
    text = matlab_function("mine", description_of(problem, problem.baseline))
    (folder / "mine.m").write_text(text, encoding="utf-8")
    lines = ["s = [];"]
    for bounds in calls:
        given = ", ".join(f"'{key}', {value}" for key, value in bounds.items())
        lines.append(f"[u, s, k] = mine(0, 50, [], s, [], struct({given})); printf('%g ', u, k);")
    return octave("\n".join(lines), folder).reshape(-1, 2)


@pytest.mark.parametrize(
    "language",
    [
        bounds_in_python,
        pytest.param(bounds_in_c, marks=needs("cc")),
        pytest.param(bounds_in_octave, marks=[needs("octave-cli"), pytest.mark.slow]),
    ],
)
@pytest.mark.parametrize("kind", KINDS)
def test_a_bound_that_crosses_the_other_is_left_out(kind, language, tmp_path):
    calls = [{"u_max": each} for each in (-9999.0, 1.5, -2.5, -np.inf, -2.0)]
    found = language(oven_with_moving_bounds(kind, ("u_max",)), calls, tmp_path)
    assert_allclose(found, [[2, 2], [1.5, 0], [1.5, 2], [1.5, 2], [-2, 0]], atol=1e-9)
    pairs = (3.0, 4.0), (9.0, 1.0), (np.inf, np.inf), (-1.0, 0.5)
    calls = [{"u_min": lower, "u_max": upper} for lower, upper in pairs]
    (folder := tmp_path / "both").mkdir()
    found = language(oven_with_moving_bounds(kind, ("u_min", "u_max")), calls, folder)
    assert_allclose(found, [[4, 0], [4, 2], [4, 2], [0.5, 0]], atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["y", "reference", "applied", "u_max"])
def test_a_strict_controller_names_an_absurd_signal_and_forgets_it(kind, name):
    problem = oven_with_moving_bounds(kind, ("u_max",))
    controller, fresh = (problem.controller(problem.baseline) for _ in range(2))
    with pytest.raises(jt.InputError, match=f"^{name} "):
        controller(**{"y": 0.0, "reference": 1.0, name: -1e13})
    assert controller(0.1, 1.0) == fresh(0.1, 1.0)


def test_a_filter_that_skips_a_measurement_goes_on_by_its_model():
    problem, pole = oven("tracking"), np.exp(-1 / 20)
    blind, seeing = (problem.controller(problem.baseline, strict=False) for _ in range(2))
    y, inputs = 0.0, [0.0] * 3
    for step in range(20):
        inputs.append(seeing(y, 1.0).item())
        assert_allclose(blind(np.nan if step % 3 else y, 1.0), inputs[-1], atol=1e-9)
        y = pole * y + 2 * (1 - pole) * inputs[-4]
    with pytest.raises(jt.InputError, match="y holds NaN"):
        problem.controller(problem.baseline)(np.nan, 1.0)


@pytest.mark.parametrize("kind", KINDS)
def test_after_manual_mode_it_takes_over_from_the_applied_input(kind):
    controller = oven(kind).controller(oven(kind).baseline)
    for _ in range(400):  # the operator holds the heater at 0.5, and the oven is at 1
        u = controller(1.0, 1.0, applied=0.5)
    assert_allclose(u, 0.5, atol=1e-6)


@needs("cc", "octave-cli")
@pytest.mark.slow
def test_a_regulator_holds_its_input_where_it_has_no_state_or_no_solution(tmp_path):
    problem = jt.mpc.MPCProblem(**cart(x_max=[1.02, 0.6]))
    description = description_of(problem, problem.baseline)
    calls = [
        ([0.1, 0], 0.0),
        ([1.0, 0.5], 0.0),
        ([np.nan, 0], 0.7),
        ([0.1, 0], 5.0),
        ([1e11, 0], 0.2),
        ([9.9e37, 0], 0.3),
    ]
    mpc, code = (
        problem.controller(problem.baseline, strict=False),
        CController(tmp_path, description),
    )
    expected = np.array([[*mpc(x, u, 1), mpc.status] for x, u in calls])
    assert expected[:, 1].tolist() == [*StepStatus, StepStatus.SOFTENED, 2]
    assert expected[-1, 0] == 0.3
    assert expected[2:4, 0].tolist() == [0.7, 1]
    assert_allclose([[*code.step(x, 1, u), code.status] for x, u in calls], expected, atol=1e-6)
    (tmp_path / "mine.m").write_text(matlab_function("mine", description), encoding="utf-8")
    script = "".join(
        f"[u, ~, k] = mine({literal(x)}, {u}, 1); printf('%.17g ', u, k);" for x, u in calls
    )
    assert_allclose(octave(script, tmp_path), expected.ravel(), atol=1e-6)


@needs("octave-cli")
@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_m_function_takes_any_numeric_class(kind, tmp_path):
    jt.mpc.export(oven(kind), oven(kind).baseline, tmp_path / "mine.m")
    script = "".join(
        f"s = mine('start', {cast}(1), {cast}(1), []);"
        f"[u, s] = mine({cast}(1), {cast}(0), [], s, {cast}(1)); printf('%.17g ', u);"
        for cast in ("double", "single", "int16", "uint8", "logical")
    )
    inputs = octave(script, tmp_path)
    assert inputs.tolist() == [inputs[0]] * 5
    assert inputs[0] != round(inputs[0])


@pytest.mark.parametrize("name", ["end", "until", "least_distance", "size", "2fast"])
def test_an_m_file_may_not_take_a_name_that_its_code_needs(name, tmp_path):
    with pytest.raises(jt.InputError, match="cannot name a MATLAB function"):
        jt.mpc.export(oven("pid"), oven("pid").baseline, tmp_path / f"{name}.m")


@pytest.mark.parametrize("kind", KINDS)
def test_every_function_that_the_m_code_calls_is_such_a_name(kind):
    text = matlab_function("mine", description_of(oven(kind), oven(kind).baseline))
    code = re.sub(r"(?<![\w)\]])'[^\n]*?'(?!')|%.*", "", text)
    called = set(re.findall(r"(?<![\w.])([A-Za-z]\w*)\(", code))
    heads = re.findall(r"(?m)^function .*|^\s*\[.*\] =|(?<![\w.])\w+ = ", code)
    variables = set(re.findall(r"\b\w+\b(?!\()", " ".join(heads)))
    assert called - variables - set(FUNCTIONS.split()) == {"mine"}
