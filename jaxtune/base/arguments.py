"""The meaning of the arguments that several public functions share."""

import inspect
from collections.abc import Callable
from typing import TypeVar

Function = TypeVar("Function", bound=Callable)

_MEANINGS = {
    "problem": "A `Problem`, `PythonProblem`, `MPCProblem` or `PIDProblem`.",
    "controller": "A controller of the form that the problem draws.",
    "threshold": "The cost to meet. By default, the problem's.",
    "risk": "The accepted chance of missing the threshold. By default the problem's, or 0.05.",
    "seed": "Fixes every draw, whatever the chunks, workers and devices.",
    "nu": "The assumed distance from a Gaussian copula. It comes out of `risk`.",
    "delta": "The part of `risk` for the winner's failing. By default, half of `risk - nu`.",
    "beta1": "The part for a wrong bound on `alpha`. By default, a quarter.",
    "beta2": "The part for a wrong bound on `rho`. By default, a quarter.",
    "rule": '"paper", or "anytime", which stops sooner.',
    "plants": "How many fresh plants the certificate tests.",
    "confidence": "The chance that the bound is right.",
    "n": "The number of samples.",
    "alpha": "The chance that a random controller meets the threshold.",
    "rho": "The correlation of the copula of the nominal cost and the cost.",
    "omega": "The bound's free parameter, between 0 and pi/2.",
    "nominal_costs": "Each sample's cost on the nominal plant.",
    "costs": "Each sample's cost on its random plant.",
    "result": "A run, from `tune` or `load_run`.",
    "ax": "The axes to draw on. By default, a new figure's.",
    "chunk": "Samples in one piece of work. By default, sized to the problem and the device.",
    "batching": '"sequential" suits a CPU, and "lockstep" an accelerator. "auto" times both.',
    "precision": 'Of the simulations: "float64" or "float32". Draws are float64 in both.',
    "workers": "Chunks to run at once. By default all cores or slots, but 1 in plain Python.",
    "executor": "A `concurrent.futures.Executor` or a Dask client, to run the chunks.",
    "progress": "Whether to show a bar. By default, in terminals and notebooks.",
}


def documented(function: Function) -> Function:
    """Add the shared arguments to the docstring, but for those that it lists itself."""
    text = inspect.getdoc(function) or ""
    names = [name for name in inspect.signature(function).parameters if f"- `{name}`" not in text]
    shared = [f"- `{name}`: {_MEANINGS[name]}" for name in names if name in _MEANINGS]
    function.__doc__ = "\n".join([text if "\n- `" in text else text + "\n", *shared])
    return function
