"""How the options are written, and the combinations that are refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.assembly.closed_loop_problem import definition_of, form_of
from tests.tracking.cases import lag, tracking

TANK = {
    "states": ["h"],
    "inputs": ["q"],
    "disturbances": ["leak"],
    "dxdt": ["q - leak * sqrt(h)"],
    "x_trim": 1,
    "u_trim": 1,
    "d_trim": 1,
}
POINTS = [{"at": 1}, {"at": 4, "u_trim": 2, "x_trim": 3}]
SCHEDULED = TANK | {"operating_point": POINTS, "schedule_on": "h"}
TWO_BY_ONE = {"A": [[0.9, 0.1], [0, 0.5]], "B": [[0], [1]], "state_names": ["a", "b"]}
LAG = {"G": "1 / (s + 1)"}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (LAG | {"estimator": "state"}, "needs states, and transfer functions have none"),
        (LAG | {"process_noise": "state"}, "needs states"),
        (LAG | {"x0_estimate": "x0"}, "x0_estimate needs states"),
        (TANK | {"estimator": "state", "plant": LAG | {"Gd": "1/s"}}, "needs a plant that has"),
        (TANK | {"estimator": "state", "measured_outputs": [0]}, "measures every state"),
        (TANK | {"offset_model": ["h", "q"]}, r'undetectable.* use \["h"\]'),
        (TANK | {"offset_model": ["lek"]}, "Did you mean 'leak'"),
        (TANK | {"offset_model": ["leak"], "measured_disturbances": [0]}, "unmeasured disturb"),
        (TANK | {"offset_model": [0]}, "list the names"),
        (LAG | {"control_horizon": [4, 7]}, "blocks of 11 steps in all, which is longer"),
        (LAG | {"control_horizon": [2, 0]}, "mpc.control_horizon holds 0"),
        (LAG | {"terminal": -1}, 'Give "lqr", or a number'),
        (
            TWO_BY_ONE | {"A": [[1.1, 0.1], [0, 0.5]], "tracked_outputs": [1], "terminal": "lqr"},
            "misses a pole of modulus 1.1",
        ),
        (LAG | {"preview": ["disturbance"]}, "none is measured"),
        (LAG | {"preview": ["prices"]}, "Choose from: reference, disturbance, bounds, price"),
        (LAG | {"slew_min": 0.1}, "slew_min is above 0"),
        (LAG | {"softness": -1}, "softness is negative"),
        (LAG | {"E": [[1]]}, "go together"),
        (LAG | {"price": [[0, 1, 2]]}, "scenario.price has shape .* each input"),
        (LAG | {"price": [[0, np.inf]]}, "scenario.price holds inf"),
        (LAG | {"u_max": 1, "u_min": [[0, 0], [5, 2]]}, "crossed at time 5"),
        (LAG | {"u_target": "steady", "scenario": {"u_target": [[0, 1]]}}, "does not go with"),
        (LAG | {"modes": [0, 1]}, "needs operating points"),
        (LAG | {"schedule_on": "y0"}, "needs operating points"),
        (SCHEDULED | {"schedule_on": None}, "Nothing chooses the operating point"),
        (SCHEDULED | {"schedule_on": "leak"}, "not the name of just one measured"),
        (SCHEDULED | {"operating_point": [POINTS[0], {}]}, r"operating_point\[1\]: at is missing"),
        (SCHEDULED | {"operating_point": POINTS[:1] * 2}, "never in charge"),
        (SCHEDULED | {"operating_point": [POINTS[0], {"at": 2, "x_trm": 1}]}, "'x_trim'"),
        (SCHEDULED | {"operating_point": [POINTS[0], {"at": 2, "G": [[1, 1]] * 2}]}, r"point\[1\]"),
        ({"operating_point": [LAG, LAG], "modes": [0]}, "Give the one plant"),
        (LAG | {"form": "adaptive"}, "lacks adaptive MPC"),
        (TANK | {"estimator": "MHE"}, "lacks unscented and moving-horizon estimators"),
        (TANK | {"estimator": "EKF"}, 'set form = "nonlinear"'),
    ],
)
def test_what_cannot_work_is_refused_with_its_reason(keywords, message):
    with pytest.raises(jt.InputError, match=message):
        tracking(**keywords)


@pytest.mark.parametrize("line", ["integer_inputs = [0]", "binary = true"])
def test_integer_inputs_are_named_as_lacking(line, tmp_path):
    (tmp_path / "p.toml").write_text(f"[mpc]\n{line}")
    with pytest.raises(jt.InputError, match="lacks integer or binary inputs"):
        jt.load(tmp_path / "p.toml")


def test_too_few_integrators_get_a_warning_that_names_enough():
    with pytest.warns(jt.JaxtuneWarning, match=r'offset can remain. \["u0", "a"\] would leave'):
        tracking(**TWO_BY_ONE, offset_model=["u0"])


def test_each_point_has_its_own_equilibrium_parameters_and_weights():
    points = [{"at": 1}, {"at": 4, "u_trim": 2, "area": 5}]
    keywords = SCHEDULED | {"dxdt": ["(q - leak * sqrt(h)) / area"], "operating_point": points}
    problem = tracking(**keywords, parameters={"area": 1}, baseline={"move": [[1], [2]]})
    assert [each.trim.x.item() for each in definition_of(problem).points] == pytest.approx([1, 4])
    assert_allclose(problem.model.A.ravel(), np.exp([-1 / 2, -1 / 4 / 5]))
    assert problem.baseline.move.tolist() == [[1], [2]]
    assert problem.replace(shared_weights=True, baseline=None).baseline.move.shape == (1,)


def test_a_disturbance_that_is_scheduled_on_has_its_trim_at_the_point():
    points = [{"at": 0.5}, {"at": 2}]
    problem = tracking(
        **TANK, operating_point=points, schedule_on="leak", measured_disturbances=[0]
    )
    assert [each.trim.x.item() for each in definition_of(problem).points] == pytest.approx(
        [4, 0.25]
    )


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_points_may_differ_in_dead_time_and_each_has_its_margins():
    near, far = ({"G": f"2 * exp(-{delay} * s) / (5 * s + 1)"} for delay in (1, 4))
    weights = jt.mpc.TrackingWeights(output=1.0, move=5.0, drift=0.1)
    alone = [lag(plant={"G": "k * exp(-2 * s) / (5 * s + 1)"}, **each) for each in (near, far)]
    both = alone[0].replace(operating_point=[near, far], modes=[0, 1], steps=20)
    margins = [each.margins(each.nominal_plant, weights).disk_margin for each in (*alone, both)]
    assert margins[2] == pytest.approx(min(margins[:2]))


def test_a_file_keeps_a_bound_apart_from_its_table(tmp_path):
    (tmp_path / "tariff.csv").write_text("heater,time\n1,0\n3,7\n")
    (tmp_path / "p.toml").write_text("""
        [model]
        dt = 1
        G = "1 / (s + 1)"
        input_names = ["heater"]
        [mpc]
        form = "tracking"
        u_max = 4
        [scenario]
        steps = 10
        u_max = "[5 2; 8 inf]"
        price = "tariff.csv"
    """)
    for problem, first in (
        (jt.load(tmp_path / "p.toml"), 4),
        (jt.load(tmp_path / "p.toml", u_max=3), 3),
    ):
        tables = form_of(problem).kernel.scenarios[0].tables
        assert tables["u_max"].nominal.ravel().tolist() == [first] * 5 + [2] * 3 + [np.inf] * 2
        assert tables["price"].nominal.ravel().tolist() == [1] * 7 + [3] * 3
