"""A mean-value model of a turbocharged diesel air path, and its local linear models.

The parameters are representative of a 2-litre engine; they were not checked against a publication.
States: intake and exhaust pressure (kPa), compressor flow (g/s), EGR rate (%).
Inputs: throttle, EGR valve and VGT vane (%). Operating point: speed (rpm), fuel (mg a stroke).
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.integrate import solve_ivp
from scipy.optimize import root

from jaxtune.compilation.saved_traces import kept

SPEEDS = np.array([1000.0, 1500.0, 2000.0, 2500.0])
FUELS = np.array([8.0, 16.0, 24.0])

_GAS_CONSTANT, _HEAT_CAPACITY, _EXPONENT = 287.0, 1014.4, 0.286
_AMBIENT_PRESSURE = 101_300.0
_AMBIENT_KELVIN, _INTAKE_KELVIN, _EXHAUST_KELVIN = 300.0, 313.0, 509.0
_INTAKE_VOLUME, _EXHAUST_VOLUME, _DISPLACEMENT = 0.006, 0.001, 0.002
_VOLUMETRIC, _COMPRESSOR, _TURBINE, _MECHANICAL = 0.87, 0.61, 0.76, 0.98  # efficiencies
_TURBO_LAG = 0.11
_CYLINDERS = 4
_STATES_TO_SI = (1e3, 1e3, 1e-3, 1e-2)


def _orifice(pressure_ratio: Array) -> Array:
    return jnp.sqrt(2 * pressure_ratio * (1 - pressure_ratio))


def _compressor_power(intake: Array, flow: Array, throttle: Array) -> Array:
    throttle_loss = (
        (flow / (1.2e-3 * throttle)) ** 2 * _GAS_CONSTANT * _INTAKE_KELVIN / (2 * intake)
    )
    ratio = (intake + throttle_loss) / _AMBIENT_PRESSURE
    return flow * _HEAT_CAPACITY * _AMBIENT_KELVIN * (ratio**_EXPONENT - 1) / _COMPRESSOR


def air_path(
    x: Float[Array, " 4"], u: Float[Array, " 3"], operating_point: Float[Array, " 2"]
) -> Float[Array, " 4"]:
    """The states' rates of change, per second."""
    intake, exhaust, flow, egr_rate = x * jnp.array(_STATES_TO_SI)
    throttle, valve, vane = u / 100
    speed, fuel = operating_point
    cycles = speed / 120
    intake_energy, exhaust_energy = _GAS_CONSTANT * _INTAKE_KELVIN, _GAS_CONSTANT * _EXHAUST_KELVIN
    expansion = exhaust / _AMBIENT_PRESSURE

    valve_area = 3.156e-4 * valve - 1.37e-4 * valve**2
    egr_flow = valve_area * exhaust * _orifice(intake / exhaust) / exhaust_energy**0.5
    cylinder_flow = _VOLUMETRIC * intake * cycles * _DISPLACEMENT / intake_energy
    fuel_flow = 1e-6 * fuel * _CYLINDERS * cycles
    turbine_flow = (0.176 - 0.136 * vane) * (0.4 * (expansion - 1) + 0.6) * expansion
    turbine_flow *= (298 / _EXHAUST_KELVIN) ** 0.5 * _orifice(1 / expansion)
    turbine_power = turbine_flow * _HEAT_CAPACITY * _EXHAUST_KELVIN * _TURBINE
    turbine_power *= 1 - expansion**-_EXPONENT
    power, (by_intake, by_flow) = jax.value_and_grad(_compressor_power, (0, 1))(
        intake, flow, throttle
    )

    intake_rate = intake_energy * (flow + egr_flow - cylinder_flow) / _INTAKE_VOLUME
    rates = [
        intake_rate,
        exhaust_energy * (cylinder_flow + fuel_flow - egr_flow - turbine_flow) / _EXHAUST_VOLUME,
        ((_MECHANICAL * turbine_power - power) / _TURBO_LAG - by_intake * intake_rate) / by_flow,
        intake_energy * (egr_flow - egr_rate * (flow + egr_flow)) / (intake * _INTAKE_VOLUME),
    ]
    return jnp.stack(rates) / jnp.array(_STATES_TO_SI)


def _slopes(x: Array, u: Array, operating_point: Array) -> tuple[Array, Array]:
    return jax.jacfwd(air_path, (0, 1))(x, u, operating_point)


class LocalModels(NamedTuple):
    """Continuous-time models. Mode `3 i + j` is at `SPEEDS[i]` and `FUELS[j]`."""

    operating_points: Float[np.ndarray, "12 2"]
    x_trim: Float[np.ndarray, "12 4"]
    u_trim: Float[np.ndarray, "12 3"]
    A: Float[np.ndarray, "12 4 4"]
    B: Float[np.ndarray, "12 4 3"]


@cache
def local_models() -> LocalModels:
    """Trim the engine at each operating point, and linearise it there."""
    rates, slopes = jax.jit(kept(air_path)), jax.jit(kept(_slopes))
    models, x = [], np.array([108.0, 110.0, 11.0, 35.0])
    with jax.enable_x64():
        for i, j in np.ndindex(len(SPEEDS), len(FUELS)):
            point = np.array([SPEEDS[i], FUELS[j]])
            u = np.array([60.0 + 10 * j, 45.0 - 12 * j, 88.0 - 5 * i - 2 * j])
            # Letting the engine settle keeps the root search where the model is defined.
            settled = solve_ivp(
                lambda _, *a: rates(*a), (0, 3), x, "LSODA", args=(u, point), rtol=1e-5
            )
            x = root(rates, settled.y[:, -1], (u, point), jac=lambda *a: slopes(*a)[0], tol=1e-14).x
            models.append((point, x, u, *slopes(x, u, point)))
    return LocalModels(*(np.array(column) for column in zip(*models, strict=True)))
