"""``spade-jax check``: whether this machine and this JAX give right numbers, and how fast."""

import platform
from importlib.metadata import distributions
from typing import TYPE_CHECKING, Literal

from spade_jax import __version__
from spade_jax._disk_cache import disk_cache
from spade_jax._system import processor_model, usable_cores
from spade_jax._text import counted, listed

if TYPE_CHECKING:
    from spade_jax._self_test.running import Check

MISMATCH = 1
REPORTED = ("jax", "numpy", "scipy", "flax")


@disk_cache()
def check(*, device: Literal["cpu", "gpu", "cuda", "tpu"] | None = None) -> int:
    """Compare the kernels, the samplers and the engine with NumPy and SciPy, and time a study.

    The exit status is 1 if any number is wrong. The output can be pasted into a bug report.

    Parameters
    ----------
    device
        The kind of device. The default is a GPU or TPU if JAX finds one.
    """
    from spade_jax._self_test import running
    from spade_jax.kernels.internals.routine import path_taken
    from spade_jax.montecarlo.run import found_devices

    kind, name, count = found_devices(device)
    dtypes = running.DTYPES[1:] if kind == "tpu" else running.DTYPES
    print(f"spade-jax {__version__} on Python {platform.python_version()}, {platform.platform()}")
    print(f"Packages: {_versions()}")
    processor = processor_model().rpartition(":")[2].strip()
    print(f"Processor: {processor}, {counted(usable_cores(), 'core')}, {path_taken()}")
    print(f"Device: {kind}" if kind == "cpu" else f"Device: {kind}, {count} x {name}")

    print()
    _show_row("Distance from NumPy and SciPy", *dtypes)
    wrong = []
    for title, compare in running.checks().items():
        outcomes = [_outcome(compare, kind, dtype) for dtype in dtypes]
        _show_row(title, *(text for _, text in outcomes))
        if not all(is_sound for is_sound, _ in outcomes):
            wrong.append(title)
    if wrong:
        print(
            f"\nDo not trust this setup: {listed(wrong)} did not pass.\n"
            "Try another version of JAX or another device, and report this output as a bug."
        )
        return MISMATCH

    print()
    _show_row("Replications a second, once compiled", *dtypes)
    for timed in dict.fromkeys([kind, "cpu"]):
        speeds = (running.replications_a_second(timed, dtype) for dtype in dtypes)
        _show_row(timed, *(f"{float(f'{speed:.2g}'):,.0f}" for speed in speeds))
    print("\nEvery number is right.")
    return 0


def _outcome(compare: "Check", device: str, dtype: str) -> tuple[bool, str]:
    try:
        gap = compare(device, dtype)
    except Exception as error:  # a crash is a finding too, and the other checks still say much
        return False, f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:300]}"
    if gap.is_sound:
        return True, f"ok {gap.found:.2g}{gap.unit}"
    return False, f"WRONG {gap.found:.2g} > {gap.allowed:.2g}{gap.unit}"


def _versions() -> str:
    found = {package.name: package.version for package in distributions()}
    names = sorted(name for name in found if name and name.startswith(REPORTED))
    return ", ".join(f"{name} {found[name]}" for name in names)


def _show_row(title: str, *cells: str) -> None:
    print("  ".join([title.ljust(38), *(cell.ljust(14) for cell in cells)]).rstrip(), flush=True)
