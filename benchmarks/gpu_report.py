"""Compile the built-in studies and the kernel for an A100, and count launches and memory.

python benchmarks/gpu_report.py --tools FOLDER [NAME ...]

XLA's CUDA compiler needs no card. Nothing runs, so these are counts and not timings. The first
use installs the compiler, about 650 MB, in the folder. It needs Linux.
"""

import argparse
import math
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from batched_kernels import KERNELS
from gradients import SIZES, contestants, gradient
from jax.experimental import topologies
from timing import heading, show

import spade_jax as sj
from spade_jax.kernels.internals.settings import precision
from spade_jax.lookup import resolve
from spade_jax.montecarlo._runner.jobs import plan_jobs
from spade_jax.montecarlo._runner.program import Program
from spade_jax.montecarlo._runner.sizing import Hardware
from spade_jax.studies import BUILT_IN

REPLICATIONS, LAUNCH_SECONDS = 10_000, 5e-6
CARD = {
    "cuda_compute_capability": "{ major: 8 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 85_100_068_864,
    "memory_bandwidth": 2_039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
A100 = Hardware("gpu", memory=0.75 * CARD["device_memory_size"])  # the share that JAX takes
LAUNCHED = {"fusion", "custom-call", "copy", "sort"}
INSTRUCTION = re.compile(r" = .*? ([a-z-]+)\((?:%|\))")
# Two studies call the host, and XLA compiles a callback only for a card that is present.
STUDIES = [name for name in BUILT_IN if name not in ("trajectories", "lossless")]


def many_metrics(key: jax.Array, point: sj.montecarlo.Point) -> dict[str, jax.Array]:
    """A study whose memory is nearly all in its results."""
    x = sj.montecarlo.normal(key) + point.shift
    return {f"m{index}": jnp.sin(index * x) for index in range(200)}


def launches(text: str, turns: int = 1) -> int:
    """The kernels that a compiled program starts, if a loop of unknown length has so many turns."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) .*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    @cache
    def count(name: str) -> int:
        total = 0
        for line in bodies[name].splitlines():
            operation = found[1] if (found := INSTRUCTION.search(line)) else ""
            called = [inner for inner in re.findall(r"%([\w.-]+)", line) if inner in bodies]
            if operation in LAUNCHED:
                total += 1
            elif trips := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                total += int(trips[1]) * count(re.findall(r"body=%([\w.-]+)", line)[0])
            elif operation == "while":
                total += turns * sum(map(count, called))
            elif operation in ("call", "conditional"):
                total += (max if operation == "conditional" else sum)(map(count, called))
        return total

    return count(re.findall(r"^ENTRY %(\S+)", text, re.MULTILINE)[0])


def study_rows(name: str, dtype: str, device: Any) -> Iterator[tuple[Any, ...]]:
    """For each trial, the job with the largest sizes, at ``REPLICATIONS`` replications."""
    wide = many_metrics, {"grid": {"shift": np.arange(256.0)}}
    source, keys = (name, {}) if name in STUDIES else wide
    jobs = plan_jobs(*resolve(source, keys | {"dtype": dtype}))
    for trial, job in {job.signature.trial: job for job in jobs}.items():
        program = Program(job.signature, A100)
        block = program.block_for(job._replace(replications=REPLICATIONS))
        with precision(dtype):
            compiled = program.lower(block, device).compile()
        title = name if trial is jobs[0].signature.trial else f"{name}, {trial.__name__}"
        yield title, dtype, *_counts(compiled, block), block * program.sizes.memory / 2**20


def kernel_table(device: Any) -> None:
    """The kernel and its gradient beside plain JAX. Our loops count attempts, usually 0 to 2."""
    heading(["Job", "Problems", "Ours", "If each loop turns twice", "Plain JAX", "Ratio"])
    place = jax.sharding.make_single_device_sharding(device)
    for rows, size, constraints, count in SIZES:
        batch = (REPLICATIONS,) if count > 1 else ()
        shapes = (*batch, rows, size), (*batch, rows)
        given = [jax.ShapeDtypeStruct(shape, np.float64, sharding=place) for shape in shapes]
        for title, transform in ("Value", lambda fit: fit), ("Gradient", gradient):
            with precision("float64"):
                functions = map(transform, contestants(rows, size, constraints))
                ours, plain = (
                    jax.jit(jax.vmap(f) if batch else f).lower(*given).compile().as_text()
                    for f in functions
                )
            counts = launches(ours), launches(ours, turns=2), launches(plain)
            problems = f"{math.prod(batch):,}"
            show(f"{title}, {rows:,} × {size}", problems, *counts, counts[0] / counts[2])


def worst_table(device: Any) -> None:
    """Every kind of kernel, those with the most launches first."""
    heading(["Kernel", "Launches for 1,024 problems", "For 16,384", "MiB for 16,384"])
    place, rows = jax.sharding.make_single_device_sharding(device), []
    for name, kernel in KERNELS.items():
        few, many = (kernel.lowered(count, sharding=place).compile() for count in (2**10, 2**14))
        memory = many.memory_analysis().temp_size_in_bytes / 2**20
        rows.append((name, launches(few.as_text()), launches(many.as_text()), memory))
    for row in sorted(rows, key=lambda row: -row[2]):
        show(*row)


def _counts(compiled: Any, block: int) -> tuple[int, int, float, float]:
    count, memory = launches(compiled.as_text()), compiled.memory_analysis().temp_size_in_bytes
    return block, count, 1e3 * -(-REPLICATIONS // block) * count * LAUNCH_SECONDS, memory / 2**20


def _with_compiler(folder: Path) -> dict[str, str]:
    """An environment in which JAX finds the CUDA compiler, installed here if need be."""
    if not (installed := folder / "installed").exists():
        wanted = [f"jax-cuda13-{part}=={version('jaxlib')}" for part in ("pjrt", "plugin")]
        wanted += [f"nvidia-{part}==13.0.*" for part in ("cuda-nvcc", "cuda-runtime", "nvvm")]
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--upgrade"]
        subprocess.run([*pip, "--target", folder, *wanted], check=True)
        installed.touch()
    toolkit = folder / "nvidia" / "cu13"
    return os.environ | {
        "PYTHONPATH": f"{folder}{os.pathsep}{Path(sj.__file__).parents[1]}",
        "PATH": f"{toolkit / 'bin'}{os.pathsep}{os.environ['PATH']}",
        # Triton's products need a card to tune their tiles on: the default ones may not compile.
        "XLA_FLAGS": f"--xla_gpu_cuda_data_dir={toolkit} --xla_gpu_enable_triton_gemm=false",
        "JAX_PLATFORMS": "cpu",
        "TF_CPP_MIN_LOG_LEVEL": "2",  # or each program warns that there is no card
    }


def report(names: list[str]) -> None:
    fields = " ".join(f"{name}: {value}" for name, value in CARD.items())
    target = f'platform_name: "CUDA" gpu_device_info {{ {fields} }} dnn_version_info {{ major: 9 }}'
    target += ' device_description_str: "NVIDIA A100-SXM4-80GB"'
    (device,) = topologies.get_topology_desc(
        "", "cuda", target_config=target, topology="1x1x1"
    ).devices
    times = f"ms of launches for {REPLICATIONS:,}"
    if "kernel" in names:
        kernel_table(device)
    if "worst" in names:
        worst_table(device)
    heading(["Job", "Type", "Block", "Launches a block", times, "XLA's MiB", "Our estimate"])
    for name in (name for name in names if name not in ("kernel", "worst")):
        for dtype in ("float64", "float32"):
            for row in study_rows(name, dtype, device):
                show(*row)


if __name__ == "__main__":
    choices = [*STUDIES, "many_metrics", "kernel", "worst"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(choices)}")
    parser.add_argument("--tools", type=Path, required=True, help="the folder for the compiler")
    options = parser.parse_args()
    if unknown := set(options.names) - set(choices):
        parser.error(f"there is no job {unknown.pop()!r}; choose from {', '.join(choices)}")
    tools = options.tools.resolve() / version("jaxlib")
    if not os.environ.get("PYTHONPATH", "").startswith(str(tools)):
        os.execve(sys.executable, [sys.executable, *sys.argv], _with_compiler(tools))
    report(options.names or choices)
