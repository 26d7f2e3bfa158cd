"""Compile the routines, once for each instruction set. Installing runs this file by its path.

python spade_jax/kernels/internals/_cpu/build.py [COMPILER_FLAG ...]
"""

import hashlib
import os
import platform
import shlex
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

SOURCES = Path(__file__).parent
# From the plainest, which every processor runs, to the widest.
INSTRUCTION_SETS = {
    "baseline": [],
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx512f", "-mavx512dq", "-mfma"],
}
FLAGS = [
    *("-std=c++17", "-O3", "-shared", "-fPIC", "-fvisibility=hidden", "-Wall", "-Wextra"),
    *("-fno-math-errno", "-fno-trapping-math", "-fno-strict-aliasing"),
]


def library_path(instruction_set: str, folder: Path = SOURCES) -> Path:
    """Its name holds a digest of the sources, so that a stale library is never loaded."""
    sources = sorted([*SOURCES.glob("*.h"), *SOURCES.glob("*.cc")])
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return folder / f"routines-{digest[:12]}-{instruction_set}.so"


def instruction_sets_of(machine: str) -> list[str]:
    """Those to build for a processor, which each operating system names in its own way."""
    is_x86 = machine.lower() in ("x86_64", "amd64", "x64")
    return list(INSTRUCTION_SETS) if is_x86 else ["baseline"]


def build(flags: Sequence[str] = (), folder: Path = SOURCES) -> list[Path]:
    """Compile into the folder, in place of any older libraries there, and list the new ones."""
    jaxlib = find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise FileNotFoundError("jaxlib, which has XLA's headers, is not installed.")
    headers = Path(jaxlib.origin).with_name("include")
    compiler = [*shlex.split(os.environ.get("CXX", "c++")), *FLAGS, "-isystem", str(headers)]

    def compile_for(instruction_set: str) -> Path:
        library = library_path(instruction_set, folder)
        draft = library.with_suffix(".draft")  # a running process may have the library open
        options = [*INSTRUCTION_SETS[instruction_set], *flags, "-o", str(draft)]
        subprocess.run([*compiler, str(SOURCES / "routines.cc"), *options], check=True)
        return draft.replace(library)

    with ThreadPoolExecutor() as pool:
        libraries = list(pool.map(compile_for, instruction_sets_of(platform.machine())))
    for stale in set(folder.glob("routines-*.so")) - set(libraries):
        stale.unlink()
    return libraries


if __name__ == "__main__":
    build(sys.argv[1:])
