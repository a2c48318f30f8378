"""Random tracking problems, each with some of the options."""

from functools import cache
from types import SimpleNamespace

import numpy as np

from jaxtune.mpc import MPCProblem, TrackingWeights
from tests.options import reference

STEPS, GAIN = 30, 1.1
OPTIONS = (
    *("state", "x0_estimate", "offset_model", "process_noise", "u_target", "steady", "price"),
    *("terminal", "lqr", "preview", "moving_bounds", "zones", "softness", "combinations"),
    *("unequal_slew", "blocks", "target_table", "scheduled", "modes"),
)
_CONFLICTS = [
    *({"state", "x0_estimate"}, {"steady", "u_target"}, {"steady", "target_table"}),
    *({"terminal", "lqr"}, {"scheduled", "modes"}),
]


def random_options(seed):
    rng, chosen = np.random.default_rng(seed), set()
    for option in rng.permutation(OPTIONS)[:11].tolist():
        if not any(pair <= chosen | {option} for pair in _CONFLICTS):
            chosen.add(option)
    return tuple(sorted(chosen))


def keywords(seed, options):
    """Three states, two inputs, two outputs, and a measured and an unmeasured disturbance."""
    rng = np.random.default_rng(seed)
    A, C = rng.normal(size=(3, 3)), rng.normal(size=(2, 3))
    A *= 0.85 / np.abs(np.linalg.eigvals(A)).max()
    x_trim, u_trim, d_trim = rng.normal(size=3), rng.normal(size=2), rng.normal(size=2)
    y_trim, has = C @ x_trim, lambda option: option in options

    def rows(level, *offsets):
        return [[time, *(level + np.array(offset))] for time, offset in offsets]

    tracked = [] if has("zones") else [1] if seed % 3 == 1 else [0, 1]
    o = {"A": A, "B": rng.normal(size=(3, 2)), "Bd": rng.normal(size=(3, 2)), "C": C}
    o |= {"x_trim": x_trim, "u_trim": u_trim, "d_trim": d_trim, "measured_disturbances": [1]}
    o |= {"horizon": 6, "control_horizon": 3, "tracked_outputs": tracked, "slack_weight": 300}
    o |= {"u_min": u_trim - 0.5, "u_max": u_trim + 0.6, "y_max": y_trim + [0.5, 0.7]}
    o |= {f"{x}_scale": rng.uniform(0.5, 2, n) for x, n in zip("xuyd", (3, 2, 2, 2), strict=True)}
    scenario = {"steps": STEPS, "x0": x_trim + rng.normal(size=3) / 2, "noise": 0.01}
    scenario["disturbance"] = rows(d_trim, (8, [0.2, 0]), (17, [0.2, -0.4]))
    if tracked:
        steps = (3, np.full(len(tracked), 0.8)), (20, np.full(len(tracked), -0.6))
        scenario["reference"] = rows(y_trim[tracked], *steps)
    previews = ["reference", "disturbance", "bounds", "price"]
    added = {
        "state": {"estimator": "state"},
        "offset_model": {"offset_model": ["x0", "u1", "d0"] if has("state") else ["y1", "d0"]},
        "process_noise": {"process_noise": "state"},
        "u_target": {"u_target": u_trim + [0.3, -0.9]},
        "steady": {"u_target": "steady"},
        "terminal": {"terminal": 7.0},
        "lqr": {"terminal": "lqr"},
        "preview": {"preview": previews},
        "zones": {"y_min": y_trim + [0.1, -0.2]},
        "softness": {"softness": np.array([0.2, 3])},
        "combinations": {"E": [[1, 1], [-1, 2]], "h": [[1, 1], [-1, 2]] @ u_trim + 0.2},
        "unequal_slew": {"slew_min": np.array([-0.2, -0.4]), "slew_max": np.array([0.3, 0.15])},
        "blocks": {"control_horizon": [1, 3, 2]},
    }
    in_scenario = {
        "x0_estimate": {"x0_estimate": "x0" if seed % 2 else x_trim + 0.3},
        "price": {"price": [[0, 0.3, -0.2], [12, -0.5, 1]]},
        "target_table": {"u_target": rows(u_trim, (0, [0.1, 0]), (10, [-0.4, 0.4]))},
        "moving_bounds": {
            "y_min": rows(
                y_trim, (5, [0.2, -np.inf]), (14, [-np.inf, -np.inf]), (24, [-0.3, -0.3])
            ),
            "u_max": rows(u_trim, (4, [0.5, 0.5]), (9, [0.4, 0.45]), (22, [np.inf, 0.6])),
        },
        "modes": {"modes": [1, 0, 1], "steps": [8, 12, 10]},
    }
    for option in options:
        o, scenario = o | added.get(option, {}), scenario | in_scenario.get(option, {})
    if has("scheduled") or has("modes"):
        other = {"A": 0.8 * A, "B": 1.3 * o["B"], "x_trim": x_trim + 0.1, "u_trim": u_trim - 0.1}
        o["operating_point"] = [{"d_trim": d_trim}, other | {"d_trim": d_trim}]
    if has("scheduled"):
        name, level = ("x1", x_trim[1]) if has("state") else ("y1", y_trim[1])
        o |= {"schedule_on": [name, "d1"], "hysteresis": 0.02}
        for point, offset in zip(o["operating_point"], ([0.1, 0], [-0.1, -0.4]), strict=True):
            point["at"] = np.array([level, d_trim[1]]) + offset
    return o | {"scenario": scenario}


@cache
def case(seed, options):
    """A problem, one of its plants and controllers, and their closed loop by the reference."""
    o, rng = keywords(seed, options), np.random.default_rng(seed)
    B = [[f"{entry!r} * gain" for entry in row] for row in o["B"].tolist()]
    gain = {"gain": {"value": 1, "relative": 0.05}}
    problem = MPCProblem(form="tracking", dt=1, parameters=gain, **o | {"B": B})
    weights = TrackingWeights(*(rng.uniform(0.1, 1, each.shape) for each in problem.baseline))
    plant = problem.plant(gain=GAIN)
    plant = plant._replace(noise=0.01 * rng.normal(size=plant.noise.shape))
    controller = reference.Controller(o, weights)
    expected = reference.closed_loop(o, controller, GAIN, plant.noise)
    assert controller.constrained
    assert len(set(controller.modes)) == len(controller.points)
    return SimpleNamespace(o=o, problem=problem, weights=weights, plant=plant, expected=expected)


ALONE = [(seed, (option,)) for seed, option in enumerate(OPTIONS)]
TOGETHER = [(seed, random_options(seed)) for seed in range(100, 106)]
