"""Problems whose draws, costs, exports and saved runs are pinned. Use released names alone here."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import jaxtune as jt
from jaxtune.mpc import MPCProblem
from jaxtune.pid import PIDProblem

UNITS = {"gain": [1.8, 2.0, 2.3], "tau": [4.0, 5.5, 5.0]}
CART = {"dt": 0.1, "u_min": -1, "u_max": 1, "x_max": [5, 0.6], "steps": 30, "x0": [-1, 0]}


def dead_time(**changes):
    """Transfer functions, with a measured disturbance, preview and both kinds of noise."""
    keywords = {
        "form": "tracking",
        "parameters": {"gain": {"value": 2, "relative": 0.1}, "delay": {"min": 1, "max": 2.5}},
        "G": "gain * exp(-delay * s) / (5 * s + 1)",
        "Gd": "0.5 / (3 * s + 1)",
        "measured_disturbances": [0],
        "dt": 1,
        "control_horizon": 3,
        "preview": True,
        "slew": 0.4,
        "y_max": 1.1,
        "steps": 30,
        "reference": [[3, 1]],
        "disturbance": [[18, 0.3]],
        "noise": 0.01,
        "disturbance_noise": 0.02,
    }
    return MPCProblem(**keywords | changes)


def noisy_entries():
    """State space in the tracking form, with noise on its entries."""
    model = {"A": [[0.9, 0.1], [0, 0.8]], "B": [[0], [1]], "C": [[1, 0]], "dt": 1}
    test = {"steps": 30, "reference": [[0, 1]]}
    return MPCProblem(form="tracking", relative=0.02, B_std=0.01, u_max=0.4, **model | test)


def table_of_units():
    parameters = {"table": UNITS, "delay": {"value": 1, "std": 0.1}}
    return dead_time(parameters=parameters, G="gain * exp(-delay * s) / (tau * s + 1)")


def tracking_fleet():
    plants = [dead_time().plant(gain=gain) for gain in UNITS["gain"]]
    return dead_time(fleet=plants, nominal_plants=plants[:2])


def parametric_regulator(**changes):
    model = {"A": [[0, 1], [0, 0]], "B": [[0], ["1 / mass"]], "continuous": True}
    parameters = {"mass": {"value": 1, "relative": 0.1}}
    return MPCProblem(parameters=parameters, **{"relative": 0.01} | model | CART | changes)


def regulator_fleet():
    plants = [parametric_regulator().plant(mass=mass) for mass in (0.9, 1.0, 1.2)]
    return parametric_regulator(fleet=plants)


def scheduled_regulator():
    """With every optional bound, so that its export has every variable."""
    A = np.array([[[1, 0.1], [0, 1]], [[1, 0.1], [0, 0.9]]])
    bounds = {"M": [[1, 1]], "f": 4, "E": [[2]], "h": 1.8, "slew": 0.5}
    return MPCProblem(A, [[0], [0.1]], relative=0.002, modes=[0, 1], **CART | bounds)


def pid():
    """With a first guess by the SIMC rule, two scenarios, a moving bound and a margin."""
    return PIDProblem(
        parameters={"gain": {"value": 2, "relative": 0.05}, "delay": {"min": 1, "max": 2}},
        G="gain * exp(-delay * s) / ((8 * s + 1) * (s + 1))",
        Gd="0.5 / (3 * s + 1)",
        dt=1,
        u_min=-2,
        u_max=2,
        baseline={"td": 0.3},
        scenario=[
            {"name": "step", "steps": 30, "reference": [[0, 1]], "u_max": [[0, 2], [5, 1.5]]},
            {"name": "load", "steps": 20, "disturbance": [[2, 0.3]], "noise": 0.002},
        ],
        spec=[
            {"measure": "overshoot", "output": 0, "scenario": "step", "limit": 0.3},
            {"measure": "iae", "output": 0, "scenario": "load", "limit": 2},
            {"measure": "phase_margin", "limit": 30},
        ],
    )


def scheduled_tank():
    """Differential equations, under a tracking MPC with two operating points."""
    return MPCProblem(
        form="tracking",
        parameters={"k": {"value": 1, "relative": 0.05}},
        states=["h"],
        inputs=["q"],
        dxdt=["(q - k * sqrt(h)) / 5"],
        dt=1,
        x_trim=1,
        u_trim=1,
        u_min=0.2,
        u_max=3,
        schedule_on="h",
        operating_point=[{"at": 1}, {"at": 4, "x_trim": 4, "u_trim": 2}],
        control_horizon=2,
        steps=25,
        reference=[[2, 3.5]],
    )


def servo():
    """The example as it was before it had a back-off, and with it the shaft's real rating."""
    text = (Path(jt.examples.__file__).parent / "servo.toml").read_text(encoding="utf-8")
    with TemporaryDirectory() as folder:
        path = Path(folder) / "servo.toml"
        path.write_text(text.replace("back_off =", "#").replace("limit = 78.5", "limit = 86"))
        return jt.mpc.load(path)


# By the release that first had them.
SEEDED = {
    "da66223": {
        "column": jt.examples.column,
        "servo": servo,
        "tanks": jt.examples.tanks,
        "dead_time": dead_time,
        "noisy_entries": noisy_entries,
        "table_of_units": table_of_units,
        "tracking_fleet": tracking_fleet,
        "parametric_regulator": parametric_regulator,
        "regulator_fleet": regulator_fleet,
        "scheduled_regulator": scheduled_regulator,
    },
    "b59f9ec": {"pid": pid, "scheduled_tank": scheduled_tank},
}
EXPORTED = {
    "da66223": {"dead_time": dead_time, "scheduled_regulator": scheduled_regulator},
    "b59f9ec": {"pid": pid, "scheduled_tank": scheduled_tank, "dead_time": dead_time},
}

# Each saved run of `optimise`: its problem, its options, and the chunk that was interrupted.
SMALL = {"budget": 200, "plants": 100}
SAVED = {
    "da66223": {
        "finished": (table_of_units, SMALL, None),
        "tracking_fleet": (tracking_fleet, SMALL, None),
        "regulator_fleet": (regulator_fleet, SMALL, None),
        "interrupted_search": (dead_time, SMALL, 4),
        "interrupted_certificate": (dead_time, SMALL | {"chunk": 32}, -2),
        "interrupted_test": (dead_time, {"threshold": 2.0, "stop_early": True, "budget": 900}, -2),
    },
    "b59f9ec": {
        "pid": (pid, SMALL, None),
        "interrupted_search": (pid, SMALL, 6),
        "interrupted_certificate": (pid, SMALL | {"chunk": 32}, -2),
    },
}
