"""Load the compiled routines that suit this processor, if there are any."""

import ctypes
import os
from functools import cache

import jax

from spade_jax.kernels.internals._cpu.build import INSTRUCTION_SETS, library_path

SWITCH = "SPADE_JAX_NATIVE"


def path_taken() -> str:
    """How the routines run on this machine's CPU, and if in pure JAX, why.

    >>> path_taken().startswith(("compiled routines", "pure JAX"))
    True
    """
    return _load()[1]


def is_loaded() -> bool:
    """Whether the compiled routines are in use."""
    return _load()[0] is not None


@cache
def target(routine: str, dtype: str, threaded: bool) -> str:
    """The name by which XLA can call a routine, on the caller's thread or on all of its own."""
    name = f"spade_jax_{routine}_{dtype}"
    if threaded:
        name += "_threaded"
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(_load()[0], name)), "cpu")
    return name


@cache
def _load() -> tuple[ctypes.CDLL | None, str]:
    wanted, names = os.environ.get(SWITCH, "").strip(), list(INSTRUCTION_SETS)
    if wanted not in ("", "0", "1", *names):
        raise ValueError(
            f"{SWITCH} is {wanted!r}. Unset it, give 0 for pure JAX, or name the widest "
            f"instructions to use: {', '.join(names)}."
        )
    if wanted == "0":
        return None, f"pure JAX ({SWITCH}=0)"
    try:
        if not (baseline := library_path(names[0])).is_file():
            return None, "pure JAX (no compiled routines: reinstall with a C++ compiler for them)"
        usable = names[: 1 + ctypes.CDLL(str(baseline)).spade_jax_instruction_sets()]
        chosen = wanted if wanted in usable else usable[-1]
        library = ctypes.CDLL(str(library_path(chosen)))
        # XLA refuses a routine that was built for a newer jaxlib, but only once it has started.
        jax.devices("cpu")
        probe = jax.ffi.pycapsule(library.spade_jax_cholesky_float32)
        jax.ffi.register_ffi_target("spade_jax_probe", probe, "cpu")
    except (OSError, AttributeError, RuntimeError) as error:
        return None, f"pure JAX (the compiled routines do not load: {error})"
    return library, f"compiled routines ({chosen})"
