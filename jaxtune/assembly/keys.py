"""The one table of keys: those of a problem file, which are also the keywords of a problem.

Signatures, help, the checks of shapes and of unknown keys, and the manual's tables follow from it.
"""

# ruff: noqa: RUF009 (`_key` is `dataclasses.field`, with the rest of a row)

import inspect
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

from jaxtune.controllers.weights import PIDGains, TrackingWeights, Weights
from jaxtune.errors import nearest

FORMS = ("regulator", "tracking", "nonlinear")  # of MPC. Within jaxtune, "pid" is a fourth.
LETTERS = {"regulator": "R", "tracking": "T", "nonlinear": "N", "pid": "P"}
# The kind of signal along each axis of a shape. "y" is a measurement, and "?" is any list.
AXES = {"n": "state", "m": "input", "p": "output", "y": "output", "d": "disturbance"}


class Key(NamedTuple):
    """`roles` may hold:

    - "dynamics": it states the model's dynamics, so [plant] may have it too.
    - "unit": with it, a regulator's plants are `Unit`s, as those of the other forms always are.
    - "timed": a scenario may have it as a table over time, unless the form is the regulator.
    """

    table: str  # empty at the top of a file, or if only Python can give it
    forms: str  # their `LETTERS`
    shape: str | None  # of its numbers in one mode, by `AXES`
    meaning: str
    roles: str


def _key(place: str, meaning: str, default: Any = None, roles: str = "") -> Any:
    """`place` is the table, the forms and any shape, as in "mpc RT m". A "-" leaves one empty."""
    table, forms, *shape = (word.strip("-") for word in place.split())
    key = Key(table, forms, shape[0] if shape else None, meaning, roles)
    return field(default=default, metadata={"key": key})


_DYNAMICS, _EQUATIONS = "dynamics", "dynamics unit"


@dataclass(frozen=True, eq=False, kw_only=True)
class ProblemArguments:
    """As the user gave them, so an `Any` may be numbers, expressions, a function or a system."""

    name: str = _key("- RTNP", "A title for summaries and exports.", "MPC")
    parameters: Any = _key("- RTNP", 'Each name\'s number or distribution, and a "table" of units.')
    correlation: Any = _key("- RTNP", "Of parameters, as a list of dicts: `between` and `value`.")
    plant: Any = _key("- RTNP", "What is simulated, if that is not the model.", None, "unit")
    operating_point: Any = _key("- T", "For gain scheduling, a list of dicts.")
    spec: Any = _key("- RTNP", "Specifications, as a list of dicts.")
    scenario: Any = _key("- RTNP", "Several scenarios, as a list of dicts with a `name` each.")
    actuator: Any = _key("- RTNP", "What acts on each input on its way, as a list of dicts.")
    sensor: Any = _key("- RTNP", "What acts on each measurement, as a list of dicts.")
    baseline: Any = _key("- RTNP", "The weights or gains in use today, or else a first guess.")
    ranges: Any = _key("- RTNP", "A range or a fixed value for each weight, gain or back-off.")

    A: Any = _key("model RTNP nn", "The state matrix, or in Python a system.", None, _DYNAMICS)
    B: Any = _key("model RTNP nm", "The input matrix.", None, _DYNAMICS)
    C: Any = _key("model RTNP pn", "The outputs are `C x`, or else the states.", None, _DYNAMICS)
    dt: Any = _key("model RTNP -", "The sample time. Only a discrete regulator can do without it.")
    time_unit: Any = _key("model RTNP", 'That of `dt`: "ms", "s", "min", "h" or "d".')
    continuous: bool = _key("model RTNP", "The matrices get a zero-order hold.", False, _DYNAMICS)
    x_trim: Any = _key("model RTNP n", "The state at the operating point.", 0.0, _DYNAMICS)
    u_trim: Any = _key("model RTNP m", "The input that holds it there.", 0.0)
    y_trim: Any = _key("model TP p", "The outputs there, for `G`.", 0.0, _DYNAMICS)
    d_trim: Any = _key("model RTNP d", "The disturbances there.", 0.0, "unit")
    Bd: Any = _key("model RTNP nd", "How the disturbances enter.", None, _EQUATIONS)
    G: Any = _key("model TP", "Transfer functions in `s`, a row for each output.", None, _DYNAMICS)
    Gd: Any = _key("model TP", "Those from the disturbances.", None, _DYNAMICS)
    states: Any = _key("model RTNP", "The symbols of the states in `dxdt`.", None, _EQUATIONS)
    inputs: Any = _key("model RTNP", "The symbols of the inputs.", None, _EQUATIONS)
    disturbances: Any = _key("model RTNP", "The symbols of the disturbances.", None, _EQUATIONS)
    dxdt: Any = _key("model RTNP", "An expression for each state's rate.", None, _EQUATIONS)
    outputs: Any = _key("model RTNP", "Expressions for them, or else the states.", None, _EQUATIONS)
    intermediates: Any = _key("model RTNP", "Named terms, each in those above.", None, _EQUATIONS)
    max_step: Any = _key("model RTNP", "The integrator's longest step, or `dt`.", None, _EQUATIONS)
    measured_outputs: Any = _key("model TNP", "The signals that have a sensor, or else all.")
    measured_disturbances: Any = _key("model TNP", "Those that MPC feeds forward. PID does not.")
    state_names: Any = _key("model RTNP", "Labels, or else the symbols.", None, _DYNAMICS)
    input_names: Any = _key("model RTNP", "Labels. You may leave out a unit in brackets elsewhere.")
    output_names: Any = _key("model RTNP", "Labels.")
    disturbance_names: Any = _key("model RTNP", "Labels.", None, "unit")

    relative: Any = _key("uncertainty RTNP -", "Noise on `A` and `B`, as a share of an entry.", 0.0)
    A_std: Any = _key("uncertainty RTNP nn", "Noise on each entry of `A`.", 0.0)
    B_std: Any = _key("uncertainty RTNP nm", "Noise on each entry of `B`.", 0.0)

    form: str = _key(
        "mpc RTN", 'Which MPC it is: "regulator", "tracking" or "nonlinear".', "regulator"
    )
    horizon: int = _key("mpc RTN -", "The prediction horizon, in samples.", 10)
    terminal: Any = _key(
        "mpc RTN",
        'A multiple of the last stage\'s output weight or of `Q`, or "lqr" for the '
        'infinite-horizon cost of a linear form. It is "lqr" in the regulator, and otherwise 1.',
    )
    loops: Any = _key("pid P", "Pairs of a measured output and its input, if there are several.")
    derivative_filter: Any = _key("pid P", "The derivative's greatest gain, over `kp`.", 10.0)
    u_min: Any = _key("mpc RTNP m", "A hard lower bound on the inputs.", None, "timed")
    u_max: Any = _key("mpc RTNP m", "A hard upper bound on the inputs.", None, "timed")
    slew: Any = _key("mpc RTNP m", "A hard limit on their change in one sample, up and down.")
    slew_min: Any = _key("mpc RTNP m", "The limit on a fall alone. It is at most 0.")
    slew_max: Any = _key("mpc RTNP m", "The limit on a rise alone.")
    E: Any = _key("mpc RTN hm", "The hard bounds `E u <= h`.")
    h: Any = _key("mpc RTN h", "Their levels.")
    solver: str = _key(
        "mpc RT",
        'Or "boxosqp", which is jaxopt\'s ADMM solver. That is much slower, and softens a step on '
        "which it does not converge.",
        "active-set",
    )
    x_min: Any = _key("mpc R n", "A lower bound on the states, which softens if it must.")
    x_max: Any = _key("mpc R n", "An upper bound on the states, which softens if it must.")
    M: Any = _key("mpc R fn", "The bounds `M x <= f`, which soften too.")
    f: Any = _key("mpc R f", "Their levels.")
    control_horizon: Any = _key(
        "mpc TN",
        "The number of free moves, or else `horizon`. A list is move blocking: `[2, 3, 5]` moves "
        "at stages 0, 2 and 5.",
    )
    tracked_outputs: Any = _key("mpc TN", "Those with a set-point, or else all. `[]` leaves zones.")
    y_min: Any = _key("mpc TNP p", "A soft lower bound. PID is only judged by it.", None, "timed")
    y_max: Any = _key("mpc TNP p", "A soft upper bound. PID is only judged by it.", None, "timed")
    slack_weight: float = _key("mpc TN", "The weight on the squared slack.", 1e5)
    softness: Any = _key("mpc TN p", "How far the slack widens each bound, in `y_scale`.", 1.0)
    u_target: Any = _key(
        "mpc TN m",
        'What the `input` weight pulls to, or else `u_trim`. "steady" is the input that holds the '
        "set-points, in the tracking form.",
        roles="timed",
    )
    preview: Any = _key(
        "mpc TN",
        'Which of "reference", "disturbance", "bounds" and "price" are known ahead. True is the '
        "reference alone.",
        False,
    )
    estimator: str = _key("mpc TN", 'With "state", every state is measured.', "kalman")
    offset_model: Any = _key(
        "mpc TN",
        'Where the filter has integrators: "output", "input", "none", or a list of the names of '
        "measured outputs, inputs and unmeasured disturbances. By default it is the first that is "
        "detectable, or none if the state is measured.",
    )
    process_noise: str = _key("mpc TN", 'Where the filter assumes noise, or on "state".', "input")
    substeps: Any = _key(
        "mpc N",
        "The Runge-Kutta steps in a sample of the prediction. By default, the fewest that are "
        "accurate on the nominal run.",
    )
    iterations: int = _key("mpc N", "The most SQP iterations in a sample, after the first.", 2)
    schedule_on: Any = _key("mpc T", "The measured signals that choose the operating point.")
    hysteresis: Any = _key("mpc T", "How much nearer, in scaled units, another point must be.", 0.0)

    steps: Any = _key("scenario RTNP ?", "The test's samples, or those of each of the `modes`.")
    x0: Any = _key("scenario RTNP n", "The plant's first state, or else the trim.")
    u0: Any = _key("scenario RTNP m", "The input before the first sample, or else the trim.")
    modes: Any = _key("scenario RT ?", "The operating points in turn, over `schedule_on`.", 0)
    x0_estimate: Any = _key("scenario TN n", 'The first estimate, or "x0", or else the trim.')
    reference: Any = _key("scenario TNP", "A table of the set-points, or else the trim.")
    disturbance: Any = _key("scenario RTNP", "A table of them, or else the trim.", None, "unit")
    price: Any = _key("scenario TN", "A table. `price * u` is added to the MPC's stage cost.")
    noise: Any = _key("scenario RTNP y", "The standard deviation of white noise.", 0.0, "unit")
    disturbance_noise: Any = _key("scenario RTNP d", "The same, on disturbances.", 0.0, "unit")

    u_scale: Any = _key(
        "search RTNP m", "Typical sizes. Set each scale to its signal's range.", 1.0
    )
    x_scale: Any = _key("search RTN n", "Typical sizes. `Q` is drawn for `x / x_scale`.", 1.0)
    y_scale: Any = _key("search TNP p", "Typical sizes.", 1.0)
    d_scale: Any = _key("search TN d", "Typical sizes, for scheduling and for integrators.", 1.0)
    shared_weights: bool = _key("search T", "All operating points have the same weights.", False)
    q_mean: float = _key("search R -", "The mean of the random eigenvalues of `Q`.", 1.0)
    r_mean: float = _key("search R -", "The mean of the random eigenvalues of `R`.", 0.01)

    threshold: Any = _key("goal RTNP -", "The cost to meet. With specifications it is 1.")
    risk: float = _key("goal RTNP -", "The share of the fleet that may fail.", 0.05)

    sample_plant: Any = _key("- RTNP", "A function that draws a plant from a random key.")
    fleet: Any = _key("- RTNP", "Or a set of plants to draw from.")
    sample_controller: Any = _key("- RTNP", "A function that draws weights or gains from a key.")
    trajectory_cost: Any = _key("- RTNP", "A function from a `Trajectory` to its cost.")
    plant_step: Any = _key("- R", "The next state from `(plant, x, u, mode)`, for any pytree.")
    nominal_plant: Any = _key("- RTNP", "The plant of the nominal cost, in place of the model.")
    nominal_plants: Any = _key("- RTNP", "Or several, to average over.")
    time_limit: Any = _key("- RTNP", "Seconds for each simulation of a plant outside JAX.")
    on_error: str = _key("- RTNP", 'Or "fail", to count its error as a failing plant.', "raise")

    @property
    def set_keys(self) -> set[str]:
        """The arguments that differ from their defaults."""
        plain = (type(None), bool, int, float, str)
        return {
            key
            for key, value in vars(self).items()
            if not (isinstance(value, plain) and value == DEFAULTS[key])
        }

    def without(self, keys: Iterable[str]) -> "ProblemArguments":
        """With the default for each of these `keys`."""
        return replace(self, **{key: DEFAULTS[key] for key in keys})

    def value_of(self, key: str) -> Any:
        return getattr(self, key)


DEFAULTS = vars(ProblemArguments())
KEYS: dict[str, Key] = {each.name: each.metadata["key"] for each in fields(ProblemArguments)}
TABLE_OF = {name: key.table for name, key in KEYS.items() if key.table}
BACK_OFF = "back_off"
WEIGHTS = {
    "regulator": (*Weights._fields, BACK_OFF),
    "tracking": (*TrackingWeights._fields, BACK_OFF),
    "nonlinear": (*TrackingWeights._fields, BACK_OFF),
    "pid": PIDGains._fields,
}
# Of [[actuator]] and [[sensor]], in the order in which they act. A "block" is the user's own.
BLOCK_KEYS = {
    "actuator": (
        "delay",
        "deadband",
        "backlash",
        "stiction",
        "gain",
        "offset",
        "block",
        "resolution",
    ),
    "sensor": ("delay", "gain", "offset", "block", "resolution"),
}


def keys_of(*forms: str, role: str = "") -> list[str]:
    """Those that any of the `forms` has."""
    letters = {LETTERS[form] for form in forms or LETTERS}
    return [name for name, key in KEYS.items() if letters & set(key.forms) and role in key.roles]


def _tables(form: str) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name in keys_of(form):
        table = "pid" if (form, KEYS[name].table) == ("pid", "mpc") else KEYS[name].table
        found.setdefault(table, []).append(name)
    return {table: names for table, names in found.items() if table}


TABLES = {form: _tables(form) for form in LETTERS}
DYNAMICS_KEYS, UNIT_KEYS = keys_of(role="dynamics"), keys_of(role="unit")
TIMED_KEYS = {form: [] if form == "regulator" else keys_of(form, role="timed") for form in LETTERS}


def give_keywords(problem: type, forms: Iterable[str], **defaults: Any) -> None:
    """Make the keys of these `forms` the signature of a `problem`, and add them to its help."""
    Parameter, names, defaults = inspect.Parameter, keys_of(*forms), DEFAULTS | defaults
    first = [Parameter(name, Parameter.POSITIONAL_OR_KEYWORD, default=None) for name in "ABC"]
    keywords = [name for name in names if name not in ("A", "B", "C")]
    rest = [Parameter(name, Parameter.KEYWORD_ONLY, default=defaults[name]) for name in keywords]
    own = Parameter("self", Parameter.POSITIONAL_OR_KEYWORD)
    vars(problem)["__init__"].__signature__ = inspect.Signature([own, *first, *rest])
    items = (f"- `{name}`: {KEYS[name].meaning}" for name in names)
    lines = (textwrap.fill(item, 96, subsequent_indent="  ") for item in items)
    problem.__doc__ = "\n".join([inspect.cleandoc(problem.__doc__ or ""), "", *lines])


def arguments_for(problem: type, /, **given: Any) -> ProblemArguments:
    known = inspect.signature(problem).parameters
    if unknown := sorted(given.keys() - known.keys()):
        raise TypeError(
            f"{problem.__name__}() got an unexpected keyword argument '{unknown[0]}'. "
            + nearest(unknown[0], known)
        )
    return ProblemArguments(**{name: each.default for name, each in known.items()} | given)
