"""A tuned controller, whole, in files that other tools read."""

from concurrent.futures import ThreadPoolExecutor
from os import PathLike
from pathlib import Path
from typing import Any

from jaxtune.assembly.closed_loop_problem import (
    ClosedLoopProblem,
    arguments_of,
    has_own_controller,
    tuned_form,
)
from jaxtune.base.choices import PRECISIONS
from jaxtune.base.digests import controller_hash
from jaxtune.base.display import presenter
from jaxtune.base.output import write_atomically
from jaxtune.errors import InputError, one_of
from jaxtune.export import c_code
from jaxtune.export.c_trials import recorded_steps, trial_notes
from jaxtune.export.description import Description
from jaxtune.export.files import data_file
from jaxtune.export.header import header_lines, section, table_signals
from jaxtune.export.matlab_function import check_matlab_name, matlab_function
from jaxtune.export.variables import variables
from jaxtune.problem.base import full_controller, kernel_of, origin_of

FORMATS = (".c", ".m", ".mat", ".npz", ".json")


def export(
    problem: ClosedLoopProblem,
    weights: Any,
    path: str | PathLike,
    certificate: Any = None,
    *,
    precision: str = "float64",
) -> None:
    """Write the whole controller: model, bounds, weights, filter and the QP's matrices.

    They are those of `problem` with `weights`. The statement of the `certificate` goes with them.
    Give the run in its place, and its verdict does too.

    The ending of `path` chooses `.mat`, `.npz` or `.json`; a `.m` function; or `.c`, which also
    writes a header and a test beside it. The C code's `precision` is "float64" or "float32".
    Modes run along the first axis, or in `.mat` along cell arrays: `Q{1}` is mode 0.
    """
    write_export(problem, weights, Path(path), certificate, precision)


def write_export(
    problem: ClosedLoopProblem, weights: Any, path: Path, evidence: Any, precision: str
) -> tuple[list[Path], list[str]]:
    """Returns the files, and what was found by running the C code."""
    if not isinstance(problem, ClosedLoopProblem):
        raise InputError(
            "problem must be an MPCProblem or a PIDProblem, as no other has a controller to export."
        )
    if has_own_controller(problem):
        raise InputError(
            "This problem's controller is your own, so jaxtune cannot export it. Its parameters "
            "are plain arrays, and jax.export can serialise its step."
        )
    if arguments_of(problem).form == "nonlinear":
        raise InputError(
            "jaxtune cannot export a nonlinear MPC, as C or in any other format. Run it from "
            "Python with problem.controller(weights), or take its weights to acados or do-mpc."
        )
    if (kind := path.suffix.lower()) not in FORMATS:
        raise InputError(f"The export file {path} must end in one of: {', '.join(FORMATS)}.")
    if one_of("precision", precision, PRECISIONS) != "float64" and kind != ".c":
        raise InputError(f"precision is {precision}, but only C code has a choice. Leave it out.")
    if kind in (".c", ".m"):
        (c_code.check_name if kind == ".c" else check_matlab_name)(path.stem)
    running = problem.controller(weights, strict=False)
    description, notes = describe(problem, weights, running, evidence), []
    if kind == ".c":
        c_code.check_no_clash(path.stem, description)
        kernel_of(problem)  # which settles the steps of its integrator
        certificate = getattr(evidence, "certificate", evidence)
        with ThreadPoolExecutor(1) as pool:  # each of the two mostly waits for a compiler
            tried = pool.submit(trial_notes, problem, description, certificate, precision)
            steps = recorded_steps(tuned_form(problem, weights)[0], running)
            notes = tried.result()
        header = description.header + (section("Measured on this code", notes) if notes else [])
        texts = c_code.sources(path.stem, description._replace(header=header), precision)
        texts[f"{path.stem}_test.c"] = c_code.test_program(path.stem, description, precision, steps)
        files = {path.with_name(name): text.encode() for name, text in texts.items()}
    elif kind == ".m":
        files = {path: matlab_function(path.stem, description).encode()}
    else:
        files = {path: data_file(kind, description)}
    for each, content in files.items():
        write_atomically(each, content)
    return list(files), notes


def describe(problem: ClosedLoopProblem, weights: Any, running: Any, evidence: Any) -> Description:
    form, weights = tuned_form(problem, weights)[0], full_controller(problem, weights)
    shared, by_mode = variables(form, running)
    if hasattr(weights, "back_off"):
        shared["back_off"] = weights.back_off
    shared |= {
        "name": problem.name,
        "form": (kind := arguments_of(problem).form),
        "hash": controller_hash(origin_of(problem)["description"], weights),
        "certificate": "Not certified." if evidence is None else presenter().statement(evidence),
    }
    has_modes = kind == "regulator" or any(len(each) > 1 for each in by_mode.values())
    header = header_lines(form, shared, weights)
    return Description(shared, by_mode, has_modes, header, table_signals(form.definition))
