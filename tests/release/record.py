"""What a release computes and writes. With the release installed, from the checkout's root:

python -m tests.release.surface > tests/release/COMMIT.json
python -m tests.release.record COMMIT
"""

import itertools
import json
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import jax
import numpy as np
from scipy.io import loadmat

import jaxtune as jt
from tests.release import cases


def seeded_costs(problem):
    """The baseline on a certificate's first plants, and the search's first samples."""
    certificate = jt.certify(problem, problem.baseline, 1, plants=6, seed=5)
    search = jt.tune(problem, 1, seed=5, max_samples=4)
    return {
        "certificate": certificate.costs.tolist(),
        "worst_checks": [check.worst for check in certificate.checks],
        "weights": np.concatenate(
            [np.ravel(a) for a in jax.tree.leaves(search.controller)]
        ).tolist(),
        "nominal_costs": search.nominal_costs.tolist(),
        "costs": search.costs.tolist(),
    }


def export_variables(problem):
    """The shape of each variable in each format, and its numbers as `.json` has them."""
    with TemporaryDirectory() as folder:
        paths = {kind: Path(folder, f"controller.{kind}") for kind in ("npz", "mat", "json", "m")}
        for path in paths.values():
            jt.mpc.export(problem, problem.baseline, path)
        with np.load(paths["npz"]) as arrays:
            npz = {k: a.shape for k, a in arrays.items() if a.dtype.kind != "U"}
        matlab = {k: a for k, a in loadmat(paths["mat"]).items() if not k.startswith("_")}
        return {
            "npz": npz,
            "mat": {k: [a.shape, a.dtype.kind] for k, a in matlab.items()},
            "json": json.loads(paths["json"].read_text()),
            "m": paths["m"].read_text().partition("\n")[0],
        }


def c_interface(problem):
    """The header's functions and macros, without its comments."""
    with TemporaryDirectory() as folder:
        jt.mpc.export(problem, problem.baseline, Path(folder, "controller.c"))
        code = re.sub(r"/\*.*?\*/", "", Path(folder, "controller.h").read_text(), flags=re.S)
    found = re.findall(r"^(?:int|void) \w+\(.*?\);|^#define \w+", code, re.M | re.S)
    return [" ".join(each.split()) for each in found]


class Interrupting(ThreadPoolExecutor):
    """Counts the chunks, and is Ctrl-C at the one numbered `stop`."""

    def __init__(self, stop=None):
        super().__init__(1)
        self.stop, self.turns = stop, itertools.count()

    def submit(self, *call):
        if next(self.turns) == self.stop:
            raise KeyboardInterrupt
        return super().submit(*call)


def save_run(folder, make, options, stop):
    if stop is not None and stop < 0:
        with Interrupting() as counter:
            jt.optimise(make(), executor=counter, **options)
        stop += next(counter.turns)
    with Interrupting(stop) as executor, suppress(KeyboardInterrupt):
        jt.optimise(make(), out=folder, executor=executor, **options)
    (folder / "run.lock").unlink(missing_ok=True)


if __name__ == "__main__":
    commit, here, results = sys.argv[1], Path(__file__).parent, {}
    for name, make in cases.SEEDED[commit].items():
        results[f"costs of {name}"] = seeded_costs(make())
    for name, make in cases.EXPORTED[commit].items():
        results[f"export of {name}"] = export_variables(make())
        results[f"C of {name}"] = c_interface(make())
    lines = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in results.items()]
    (here / f"{commit}_results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name, run in cases.SAVED[commit].items():
        save_run(new := here.parent / "runs" / "saved" / name, *run)
        version = json.loads((new / "run.json").read_text())["format"]
        new.rename(new.with_name(f"format{version}_{name}"))
