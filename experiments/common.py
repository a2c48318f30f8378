"""What the experiments share: their options, resumable work, and the machine's description."""

import io
import json
import platform
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from tqdm import tqdm

from jaxtune.base.output import write_atomically
from jaxtune.engine.placement import usable_cores

ROOT = Path(__file__).resolve().parent.parent

FIGURES, SCRATCH = ROOT / "figures", ROOT / "scratch"
PAPER_RISKS = (0.025, 0.0125, 0.0125)  # delta, beta1, beta2

Data = dict[str, Any]
Size = TypeVar("Size")


@dataclass(frozen=True)
class Context:
    quick: bool = False
    scratch: Path = SCRATCH / "full"  # finished pieces of long work
    executor: Executor | None = None
    runs: int | None = None  # independent runs, in place of the paper's number

    def size(self, full: Size, quick: Size) -> Size:
        return quick if self.quick else full


def resumable(
    context: Context, name: str, work: Callable[[Any], Data], keys: Iterable[Any], threads: int = 0
) -> list[Data]:
    """`work(key)` for each key, kept on disk so that a second call does only what is missing.

    Each piece also records the wall-clock and CPU seconds since the piece before it finished.
    """
    paths = {key: context.scratch / name / f"{key}.npz" for key in keys}
    missing = [key for key, path in paths.items() if not path.exists()]
    on_cpu = jax.default_backend() == "cpu"
    with ExitStack() as stack:
        executor = context.executor
        if executor is None:
            # A spare thread keeps the cores busy while another hands its work to XLA.
            executor = ThreadPoolExecutor(threads or (usable_cores() + 1 if on_cpu else 1))
            stack.callback(executor.shutdown, cancel_futures=True)
        futures = {executor.submit(work, key): key for key in missing}
        clocks = np.array([time.perf_counter(), time.process_time()])
        done = len(paths) - len(missing)
        for future in tqdm(as_completed(futures), name, len(paths), initial=done, mininterval=2):
            earlier, clocks = clocks, np.array([time.perf_counter(), time.process_time()])
            buffer = io.BytesIO()
            np.savez(buffer, **future.result(), wall_and_cpu_seconds=clocks - earlier)
            write_atomically(paths[futures.pop(future)], buffer.getvalue())
    return [_read(path) for path in paths.values()]


def _read(path: Path) -> Data:
    with np.load(path) as arrays:
        return {name: array[()] for name, array in arrays.items()}


def machine() -> Data:
    device, name = jax.devices()[0], platform.processor() or platform.machine()
    if device.platform != "cpu":
        name = device.device_kind
    elif (info := Path("/proc/cpuinfo")).exists():
        models = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        name = models[0].partition(":")[2].strip() if models else name
    return {
        "platform": device.platform,
        "device": name,
        "cores": usable_cores(),
        "python": platform.python_version(),
        "jax": jax.__version__,
    }


def figure_of(ax: Axes) -> Figure:
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure


def save_data(path: Path, data: Data) -> None:
    """JSON with one line for each top-level key."""
    lines = [
        f" {json.dumps(k)}: {json.dumps(v, default=lambda a: a.tolist())}" for k, v in data.items()
    ]
    write_atomically(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def save_figure(path: Path, figure: Figure) -> None:
    """As PNG and PDF, with no date in them and with fonts that journals accept."""
    with plt.rc_context({"pdf.fonttype": 42}):
        figure.savefig(path.with_suffix(".png"), dpi=170, metadata={"Software": None})
        figure.savefig(path.with_suffix(".pdf"), metadata={"CreationDate": None})
    plt.close(figure)


def load_data(path: Path) -> Data:
    return json.loads(path.read_text())
