"""What the commands that simulate share: where to compute, changes to a config, a summary."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from spade_jax.cli._shared.counts import OptionalWhole

if TYPE_CHECKING:
    from spade_jax.montecarlo import Results

import tomllib

from cyclopts import Parameter

BARE_TEXT = re.compile(r"[^\W\d][\w .:/()+-]*")


@Parameter(name="*", group="Where to compute")
@dataclass(frozen=True)
class ComputeOptions:
    workers: OptionalWhole = None
    "How many threads to use. The default is one per core, or one per GPU."
    device: Literal["cpu", "gpu", "cuda", "tpu"] | None = None
    "The kind of device. The default is a GPU or TPU if JAX finds one."
    scheduler: str | None = None
    "The address of a Dask scheduler, such as tcp://HOST:8786."


def summary(results: "Results", out: Path) -> str:
    """What was run, on what, and where it is."""
    from spade_jax.montecarlo.run import describe_device

    record = results.record
    resumed = f" ({record['resumed_from']:,} already stored)" if record["resumed_from"] else ""
    device = describe_device(
        *(record[key] for key in ("device", "device_kind", "workers", "routines"))
    )
    return (
        f"{Path(results.config.study).name}: {record['replications']:,} replications{resumed} in "
        f"{record['seconds']:.1f} s, of which {record['compile_seconds']:.1f} s compiling, "
        f"on {device}.\n"
        f"Results: {out / 'results.csv'}"
    )


def parse_changes(changes: list[str], option: str = "--set") -> dict[str, Any]:
    """The keys that an option gives. A bare word is text, since a shell strips the quotes."""
    keys: dict[str, Any] = {}
    for change in changes:
        name, equals, text = (part.strip() for part in change.partition("="))
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            word = text if BARE_TEXT.fullmatch(text) else None
            # As text, False would count as true.
            value = {"true": True, "false": False}.get(text.lower(), word)
        if not equals or not name or value is None:
            raise ValueError(
                f"{option} {change} is not KEY=TOML_VALUE.\n"
                'Write, for example, sigma=0.5 or \'methods=["free", "spade"]\'.'
            )
        if name == "grid" or name.startswith("grid."):
            axes = value if name == "grid" else {name.removeprefix("grid."): value}
            name, value = "grid", keys.get("grid", {}) | axes if isinstance(axes, dict) else axes
        keys[name] = value
    return keys
