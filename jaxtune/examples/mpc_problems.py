"""The ready MPC and PID problems."""

from pathlib import Path

import numpy as np

from jaxtune.assembly.problem_file import problem_of_file
from jaxtune.examples import air_path, drive_cycle
from jaxtune.files.toml import read_toml
from jaxtune.mpc import MPCProblem, load
from jaxtune.pid import PIDProblem
from jaxtune.plants.discretisation import discretised

FOLDER = Path(__file__).parent

_DT = 0.1


def diesel() -> MPCProblem:
    """The paper's example on a stand-in engine: 12 local models over the urban drive cycle.

    The uncertainty and the threshold were calibrated to the paper's regime by a pilot.
    """
    local = air_path.local_models()
    models = discretised(local.A, local.B, _DT)
    speed, fuel = drive_cycle.operating_points(_DT).T
    modes = len(air_path.FUELS) * _nearest(air_path.SPEEDS, speed) + _nearest(air_path.FUELS, fuel)
    starts = np.flatnonzero(np.diff(modes, prepend=-1))
    return MPCProblem(
        *models,
        C=[[1, 0, 0, 0], [0, 0, 0, 1]],
        name="diesel air path",
        dt=_DT,
        x_trim=local.x_trim,
        u_trim=local.u_trim,
        state_names=[
            "intake pressure (kPa)",
            "exhaust pressure (kPa)",
            "compressor flow (g/s)",
            "EGR rate (%)",
        ],
        input_names=["throttle (%)", "EGR valve (%)", "VGT vane (%)"],
        output_names=["intake pressure (kPa)", "EGR rate (%)"],
        relative=0.008,
        horizon=10,
        x_min=[100, 100, 5, 0],
        x_max=[135, 148, 60, 40],
        u_min=[30, 0, 40],
        u_max=[100, 100, 95],
        slew=[4, 4, 2],
        modes=modes[starts],
        steps=np.diff(starts, append=len(modes)),
        threshold=4310.0,
    )


def _nearest(grid: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.abs(values[:, None] - grid).argmin(axis=1)


def afti16() -> MPCProblem:
    """The pitch dynamics of the AFTI-F16: open-loop unstable, with saturating inputs."""
    return load(FOLDER / "afti16.toml")


def airpath() -> MPCProblem:
    """The fixed air-path problem on which speed is measured."""
    return load(FOLDER / "airpath.toml")


def column() -> MPCProblem:
    """Wood and Berry's distillation column: transfer functions with uncertain dead time."""
    return load(FOLDER / "column.toml")


def servo() -> MPCProblem:
    """Bemporad and Mosca's servomotor: physical parameters, and a bound on an unmeasured torque."""
    return load(FOLDER / "servo.toml")


def tanks() -> MPCProblem:
    """Johansson's four tanks: nonlinear differential equations, and an unmeasured leak."""
    return load(FOLDER / "tanks.toml")


def aircraft() -> MPCProblem:
    """`afti16` with two steps, a gust and noise, and specifications that include a margin."""
    return load(FOLDER / "aircraft.toml")


def distillation() -> MPCProblem:
    """`column` with large and small steps, a feed upset and noise, and a margin."""
    return load(FOLDER / "distillation.toml")


def four_tanks() -> MPCProblem:
    """`tanks` with a large step and a small one, a leak and noise, and a margin."""
    return load(FOLDER / "four_tanks.toml")


def servomotor() -> MPCProblem:
    """`servo` with a large step and a small one, a load and noise, and a margin."""
    return load(FOLDER / "servomotor.toml")


def engine() -> MPCProblem:
    """The paper's application as it would be deployed: a scheduled MPC on a nonlinear engine."""
    return load(FOLDER / "engine.toml")


def cartpole() -> MPCProblem:
    """pyMPC's cart and pole: state feedback with set-points, on an unstable nonlinear plant."""
    return load(FOLDER / "cartpole.toml")


def crazyflie() -> MPCProblem:
    """TinyMPC's quadcopter: a regulator with twelve states."""
    return load(FOLDER / "crazyflie.toml")


def cruise_control() -> MPCProblem:
    """Adaptive cruise control: a soft bound takes over from the set-point."""
    return load(FOLDER / "cruise_control.toml")


def fractionator() -> MPCProblem:
    """The Shell fractionator: a spare input with a target, and outputs in zones."""
    return load(FOLDER / "fractionator.toml")


def heat_pump() -> MPCProblem:
    """A house with a heat pump: prices, moving bounds and a forecast, with no set-point."""
    return load(FOLDER / "heat_pump.toml")


def lane_keeping() -> MPCProblem:
    """Lane keeping: a disturbance that is known ahead."""
    return load(FOLDER / "lane_keeping.toml")


def scheduled_reactor() -> MPCProblem:
    """A reactor that crosses its unstable range under a gain-scheduled MPC."""
    return load(FOLDER / "scheduled_reactor.toml")


def stirred_tank() -> MPCProblem:
    """The reactor of Rawlings, Mayne and Diehl: integrators, steady targets and a terminal cost."""
    return load(FOLDER / "stirred_tank.toml")


def reactor() -> MPCProblem:
    """Klatt and Engell's van de Vusse reactor, under nonlinear MPC."""
    return load(FOLDER / "reactor.toml")


def motor_pendulum() -> MPCProblem:
    """A motor that lifts a pendulum: nonlinear MPC, with a filter that sees only the angle."""
    return load(FOLDER / "motor_pendulum.toml")


def swing_up() -> MPCProblem:
    """A cart that swings its pole up, under nonlinear MPC."""
    return load(FOLDER / "swing_up.toml")


def heater() -> PIDProblem:
    """A lab heater under PID control, certified for the next board from 13 measured ones."""
    return problem_of_file(PIDProblem, path := FOLDER / "heater.toml", read_toml(path), {})


def oven_pid() -> PIDProblem:
    """An oven under PID control, whose plant has a lag that the model leaves out."""
    return problem_of_file(PIDProblem, path := FOLDER / "oven_pid.toml", read_toml(path), {})
