"""The matrices and sample time of python-control and SciPy systems."""

from typing import Any

import jax
import numpy as np

from jaxtune.assembly.keys import ProblemArguments
from jaxtune.errors import InputError, positive_number
from jaxtune.plants.discretisation import discretised
from jaxtune.plants.transfer.realisation import polynomials_of, realised


def is_system(value: Any) -> bool:
    """Whether `value` is a linear system or a list of them, as opposed to bare matrices."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    return (
        hasattr(first, "dt") and not isinstance(first, tuple) and jax.tree_util.all_leaves([first])
    )


def is_continuous(systems: Any) -> bool:
    """Or, for `dt=True`, at least in need of a sample time."""
    dt = (systems[0] if isinstance(systems, list | tuple) else systems).dt
    return not dt or dt is True


def plant_of(systems: Any, dt: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Discrete-time `A` and `B` of a member of the fleet, at the model's sample time."""
    found = system_arguments(systems, ProblemArguments(C=(), dt=dt))
    A, B = np.array(found["A"], float), np.array(found["B"], float)
    if not found["continuous"]:
        return A, B
    if dt is None:
        raise InputError("model.dt is missing. A continuous system needs a sample time.")
    return discretised(A, B, dt)


def system_arguments(systems: Any, given: ProblemArguments) -> dict[str, Any]:
    """The arguments of `MPCProblem` that the systems settle."""
    systems = list(systems) if isinstance(systems, list | tuple) else [systems]
    if given.B is not None:
        raise InputError("B comes from the system. Give a system, or A and B, but not both.")
    for index, system in enumerate(systems):
        check_linear(f"System {index}", system)
        if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
            raise InputError(
                f"System {index} is a {type(system).__name__}, but bounds and weights need its "
                "states. Convert it with control.ss(system) or system.to_ss()."
            )
        if given.C is None and np.any(system.D):
            raise InputError(
                f"System {index} has a non-zero D, but the outputs here are C x. Pass C= to "
                "choose the outputs, or put the direct term in trajectory_cost."
            )
    times = [sample_time(index, system, given.dt) for index, system in enumerate(systems)]
    if not np.allclose(times, times[0], rtol=1e-9, atol=0):
        raise InputError(
            f"The systems differ in sample time dt: {times}, where 0 is continuous. "
            "Resample them to one."
        )
    continuous, dt = times[0] == 0, given.dt
    if not continuous and dt is not None and not np.isclose(dt, times[0], rtol=1e-9, atol=0):
        raise InputError(f"dt is {dt}, but the system's sample time is {times[0]}. Leave dt out.")
    if given.continuous and not continuous:
        raise InputError(f"continuous is set, but the system has the sample time {times[0]}.")
    settled: dict[str, Any] = {"continuous": continuous, "dt": dt if continuous else times[0]}
    for name in ("A", "B") if given.C is not None else ("A", "B", "C"):
        settled[name] = [np.asarray(getattr(system, name)) for system in systems]
        if len({matrix.shape for matrix in settled[name]}) > 1:
            raise InputError(f"The systems differ in the shape of {name}. Give them one size.")
    for kind in ("state", "input") if given.C is not None else ("state", "input", "output"):
        if given.value_of(f"{kind}_names") is None:
            settled[f"{kind}_names"] = getattr(systems[0], f"{kind}_labels", None)
    return settled


def sample_time(index: int, system: Any, dt: Any) -> float:
    """0 for a continuous system."""
    if system.dt is None and type(system).__module__.startswith("scipy"):
        return 0.0
    if system.dt is True and dt is not None:
        return positive_number("The sample time dt", dt)
    if system.dt is None or system.dt is True:
        raise InputError(
            f"System {index} has dt={system.dt}, which leaves its sample time open. Build it with "
            "dt=0 if it is continuous, or with its sample time in seconds."
        )
    return float(system.dt)


def tracking_arguments(given: ProblemArguments) -> dict[str, Any]:
    """The arguments of a tracking problem that its systems settle, given as `A`, `G` or `Gd`."""
    settled: dict[str, Any] = {}
    for key in ("A", "G"):
        system = given.value_of(key)
        if isinstance(system, list | tuple) or not is_system(system):
            continue
        if given.value_of("G" if key == "A" else "A") is not None:
            raise InputError("The model has A and G. Give one of them.")
        check_linear(f"model.{key}", system)
        if hasattr(system, "A") and (given.Gd is None or system.dt):
            if np.any(system.D):
                raise InputError("The system has direct feed-through from the input: D is not 0.")
            settled |= {key: None} | system_arguments(system, given)
        elif dt := sample_time(0, system, given.dt):
            if given.dt is not None and not np.isclose(given.dt, dt, rtol=1e-9, atol=0):
                raise InputError(f"dt is {given.dt}, but the system's is {dt}. Leave dt out.")
            matrices = realised(polynomials_of(system))
            settled |= {key: None, "dt": dt} | dict(zip("ABC", matrices, strict=True))
        else:
            settled |= {key: None} | {"G": _as_text(system)}
    for key in ("G", "Gd"):
        if given.value_of(key) is not None and key not in settled:
            settled[key] = _as_text(given.value_of(key))
    if hasattr(given.dxdt, "updfcn"):
        check_linear("model.dxdt", given.dxdt)
    return settled


def check_linear(field: str, system: Any) -> None:
    if not any(hasattr(system, name) for name in ("A", "num", "zeros")) or hasattr(
        system, "frdata"
    ):
        raise InputError(
            f"{field} is a {type(system).__name__}, which is not a linear model. Give its "
            "equations as dxdt(x, u, d, parameters), in jax.numpy; or a linear system, such as "
            "control.linearize returns."
        )


def _as_text(value: Any) -> Any:
    """Continuous systems, whole or as entries, as expressions in `s`."""

    def polynomial(coefficients: np.ndarray) -> str:
        return " + ".join(f"{float(c)!r} * s^{k}" for k, c in enumerate(coefficients[::-1]))

    if isinstance(value, list | tuple):
        return [
            np.squeeze(_as_text(a)).tolist() if hasattr(a, "dt") else _as_text(a) for a in value
        ]
    if not hasattr(value, "dt"):
        return value
    check_linear("A system in model.G or model.Gd", value)
    if value.dt:
        raise InputError("A discrete system must be the whole model. Give it as A, with Bd.")
    rows = polynomials_of(value)
    return [[f"({polynomial(a)}) / ({polynomial(b)})" for a, b in row] for row in rows]
