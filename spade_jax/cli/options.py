"""The groups of options that several commands share, and how their text is read."""

import json
import re
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from decimal import Decimal, DecimalException
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter, Token

from spade_jax._text import quoted, warn
from spade_jax.tables import TableOptions

if TYPE_CHECKING:
    from spade_jax.montecarlo import Results

MOST_DIGITS = 30

Text = Annotated[str, Parameter(allow_leading_hyphen=True)]
Reading = Annotated[TableOptions | None, Parameter(name="*", group="Reading the file")]
Flag = Annotated[bool, Parameter(negative=())]
Covariance = Literal[
    "classical", "hc0", "hc1", "hc2", "hc3", "hac", "cluster", "cr2", "ar", "multivariate"
]
#: What the running command has warned of so far, such as rows that it dropped.
shown_warnings: list[str] = []
FIGURE_TYPES = (".png", ".pdf", ".svg")

BARE_TEXT = re.compile(r"[^\W\d][\w .:/()+-]*")


def _whole(_: type, tokens: Sequence[Token]) -> int:
    """A whole number. Cyclopts alone would round 2.5 without a word."""
    with suppress(DecimalException):
        number = Decimal(tokens[0].value)
        if number.is_finite() and number.adjusted() < MOST_DIGITS and number == int(number):
            return int(number)
    raise ValueError("Give a whole number, such as 20, 100_000 or 1e6.")


Whole = Annotated[int, Parameter(converter=_whole)]
OptionalWhole = Annotated[int | None, Parameter(converter=_whole)]


@Parameter(name="*", group="The decision")
@dataclass(frozen=True, kw_only=True)
class DecisionOptions:
    """The priors, and how to decide on them."""

    prior: Annotated[list[str], Parameter(negative=(), allow_leading_hyphen=True, json_list=False)]
    """Relations between coefficients, such as `[x] + [log(y)] = 1, [z] >= 0`. For several priors,
    repeat it as `NAME: EQUATIONS` and add --nested or --q."""
    alpha: float | None = None
    """The level of the test, 0.05 by default."""
    nested: Flag = False
    """The priors form a chain, the strictest first: select one."""
    q: float | None = None
    """The priors are separate laws: relax those that fail, at this false discovery rate."""
    method: Literal["bh", "by"] | None = None
    """With --q: Benjamini-Hochberg (the default), or Benjamini-Yekutieli for any dependence."""
    gate: bool | None = None
    """With --no-gate, shrink the violation even if the test does not reject the prior."""
    geometry: Literal["gram", "euclidean"] | None = None
    """How the violation is measured for shrinking. The default, gram, does not depend on units."""
    rule: Literal["stein", "minimax"] | None = None
    """How much to shrink. minimax has the least regret at the worst violation, and no gate."""

    def priors(self) -> dict[str, str]:
        """The text of each prior by its name. One without a name goes by its text."""
        priors: dict[str, str] = {}
        for name, text in map(named_prior, self.prior):
            if name in priors:
                raise ValueError(f"Two priors are called {quoted(name)}. Give each its own name.")
            priors[name] = text
        return priors

    def keywords(self) -> dict[str, Any]:
        """The other options, as ``fit_table`` and ``fit_trajectories`` take them."""
        names = (field.name for field in fields(self) if field.name != "prior")
        return {name: getattr(self, name) for name in names}


@Parameter(name="*", group="Output")
@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    """Where the result goes."""

    json: Flag = False
    """Print one JSON object instead of the report."""
    plot: Path | None = None
    """Also draw the result in this file: .png, .pdf or .svg."""

    def check(self) -> None:
        """Refuse a figure that could not be written, before any work is done."""
        if self.plot is None:
            return
        if self.plot.suffix.lower() not in FIGURE_TYPES:
            raise ValueError(f"The name of the plot must end in one of {', '.join(FIGURE_TYPES)}.")
        self.plot.parent.mkdir(parents=True, exist_ok=True)

    def show(self, report: object, record: dict[str, Any]) -> None:
        """Print the report, or else the record, with its warnings on standard error."""
        if not self.json:
            print(report)
            return
        earlier = list(shown_warnings)
        for warning in record.get("warnings", ()):
            warn(warning)
        if "warnings" in record:
            record = record | {"warnings": [*earlier, *record["warnings"]]}
        print(json.dumps(record, indent=2, allow_nan=False))


def named_prior(option: str) -> tuple[str, str]:
    """Split ``NAME: EQUATIONS``.

    >>> named_prior("no drift: [t] = 0"), named_prior("[`a:b`] = 0")
    (('no drift', '[t] = 0'), ('[`a:b`] = 0', '[`a:b`] = 0'))
    """
    name, colon, text = option.partition(":")
    if not colon or "`" in name:
        return option.strip(), option
    return name.strip() or text.strip(), text.strip()


@Parameter(name="*", group="Where to compute")
@dataclass(frozen=True)
class ComputeOptions:
    """Where a study runs."""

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
    stored = record["resumed_with"].removesuffix(" replications") if record["resumed_from"] else ""
    resumed = f" ({stored} already stored)" if stored else ""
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
            keys["grid"] = keys.get("grid", {}) | axes if isinstance(axes, dict) else axes
        else:
            keys[name] = value
    return keys
