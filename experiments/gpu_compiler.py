"""What XLA's GPU compiler makes of the lock-step kernel for an A100. It needs no GPU.

It does need `nvcc`, and `pip install --no-deps jax-cuda13-plugin jax-cuda13-pjrt`.
"""

import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
from jax.experimental.topologies import get_topology_desc

import jaxtune as jt
from experiments.common import ROOT, Data

_LANES = 4096
_A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
  memory_bandwidth: 1555200000000 l2_cache_size: 41943040 device_memory_size: 42298834944
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-40GB"
"""


def for_an_a100() -> list[Data] | None:
    """In a process of its own, as XLA reads its flags once. None without the tools."""
    if not (find_spec("jax_cuda13_plugin") and (nvcc := shutil.which("nvcc"))):
        return None
    flags = f"--xla_gpu_cuda_data_dir={Path(nvcc).resolve().parents[1]} --xla_gpu_autotune_level=0"
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": flags}
    command = [sys.executable, "-m", "experiments.gpu_compiler"]
    return json.loads(subprocess.check_output(command, env=environment, cwd=ROOT))


def _compiled(one_controller: bool) -> Data:
    problem = jt.examples.diesel()
    (device,) = get_topology_desc("a100", "cuda", target_config=_A100, topology="1x1x1").devices
    sharding = jax.NamedSharding(jax.sharding.Mesh([device], "device"), jax.P())

    def shapes(tree: Any, *lanes: int) -> Any:
        return jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((*lanes, *a.shape), a.dtype, sharding=sharding), tree
        )

    weights = shapes(problem.baseline) if one_controller else shapes(problem.baseline, _LANES)
    costs = jax.vmap(problem.cost, (0, None if one_controller else 0))
    compiled = jax.jit(costs).lower(shapes(problem.nominal_plant, _LANES), weights).compile()
    lines, memory = str(compiled.as_text()).splitlines(), compiled.memory_analysis()
    assert memory is not None
    return {
        "lanes": _LANES,
        "one_controller": one_controller,
        "fusions": sum(" fusion(" in line for line in lines),
        "open_loops": sum(" while(" in line and "known_trip_count" not in line for line in lines),
        "scratch_gb": memory.temp_size_in_bytes / 1e9,
    }


if __name__ == "__main__":
    with jax.enable_x64():
        print(json.dumps([_compiled(one_controller) for one_controller in (True, False)]))
