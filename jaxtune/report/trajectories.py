"""An MPC's outputs and inputs over time, across the fleet."""

from operator import itemgetter

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import Stream
from jaxtune.errors import InputError, whole_number
from jaxtune.leaves import unpacked
from jaxtune.mpc import MPCProblem, Weights
from jaxtune.mpc.kernel import MPCKernel
from jaxtune.mpc.problem import definition_of
from jaxtune.mpc.regulator.definition import Definition
from jaxtune.report.style import BLUE, GREY, RED, SKY, legible, styled
from jaxtune.tuning.settings import checked_seed

_MOST_PANELS = 12


def plot_trajectories(
    problem: MPCProblem, weights: Weights, plants: int = 50, seed: int = 0
) -> np.ndarray:
    """The nominal run, the range over `plants` random plants, the reference and the limits.

    They are of the MPC `problem` with these `weights`, and `seed` draws the plants.
    It draws a new figure, with the first twelve outputs and inputs, and returns its axes.
    """
    if not isinstance(problem, MPCProblem):
        raise InputError("problem must be an MPCProblem: other problems have no trajectories.")
    count = whole_number("plants", plants, 1, 10_000)
    runner = Runner(problem)
    drawn = runner.plants(checked_seed(seed), Stream.DISPLAY, 0, count)
    fleet = [
        problem.nominal_plant,
        *(unpacked(jax.tree.map(itemgetter(i), drawn)) for i in range(count)),
    ]
    runs = [runner.apply(MPCKernel.simulate, one, weights) for one in fleet]
    sound = [run for run in runs[1:] if np.isfinite(run.u).all() and np.abs(run.x).max() < 1e100]

    d = definition_of(problem)
    modes = np.repeat(d.modes, d.steps)
    time = np.arange(len(modes)) * (d.dt or 1)
    panels = [("y", i, name, _output_limits(d, i)) for i, name in enumerate(d.output_names)]
    panels = panels[:_MOST_PANELS] + [
        ("u", i, name, (d.u_min[:, i], d.u_max[:, i]))
        for i, name in enumerate(d.input_names[:_MOST_PANELS])
    ]
    figure, axes = plt.subplots(
        len(panels), sharex=True, figsize=(11, 0.8 + 1.7 * len(panels)), layout="constrained"
    )
    for ax, (signal, index, name, limits) in zip(axes, panels, strict=True):
        styled(ax).set_title(**legible(name, f"{signal}{index}"), loc="left", fontsize=10)
        if sound:
            spread = np.array([getattr(run, signal)[:, index] for run in sound])
            label = f"range over {len(sound)} plants"
            label += f" ({count - len(sound)} more failed)" if len(sound) < count else ""
            ax.fill_between(time, spread.min(0), spread.max(0), step="post", color=SKY, label=label)
        _line(ax, time, getattr(runs[0], signal)[:, index], BLUE, "-", "nominal plant")
        trim = runs[0].reference[:, index] if signal == "y" else d.u_trim[modes, index]
        _line(ax, time, trim, GREY, ":", "reference or trim")
        for limit in limits:
            _line(ax, time, limit[modes], RED, "--", "limit")
    axes[-1].set_xlabel("time (s)" if d.dt else "step")
    entries = {line.get_label(): line for ax in axes for line in ax.get_legend_handles_labels()[0]}
    figure.legend(
        entries.values(), entries.keys(), loc="outside upper center", ncols=4, frameon=False
    )
    return axes


def _line(
    ax: Axes, time: np.ndarray, values: np.ndarray, colour: str, dash: str, label: str
) -> None:
    values = np.where(np.abs(values) < 1e100, values, np.nan)
    if not np.isnan(values).all():
        ax.step(time, values, where="post", color=colour, ls=dash, lw=1, label=label)


def _output_limits(d: Definition, output: int) -> tuple[np.ndarray, ...]:
    """An output has limits of its own where it is a multiple of one state."""
    rows = np.broadcast_to(d.C[:, output], d.x_min.shape)
    if np.any(np.count_nonzero(rows, axis=1) != 1):
        return ()
    return tuple(rows[rows != 0] * bound[rows != 0] for bound in (d.x_min, d.x_max))
