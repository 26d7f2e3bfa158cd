"""The built-in studies beside hand-written NumPy and Numba."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numba_rival
import numpy as np
import numpy_rivals
from timing import Options, engine, heading, one_core, repeated, show
from workers import FOUR, check_agreement

import spade_jax as sj

Block = Callable[[np.random.Generator], np.ndarray]
AGREEMENT_REPLICATIONS = 20_000


class Contest(NamedTuple):
    title: str
    study: str
    settings: dict[str, Any]
    scored: tuple[str, str]  # the metric and the method that the rivals return
    rivals: dict[str, Block]


NUMPY = {"NumPy": numpy_rivals.plain_prototype, "NumPy, tuned": numpy_rivals.prototype}
CONTESTS = [
    Contest(
        "Prototype, `factor`",
        "prototype",
        {"methods": FOUR},
        ("risk", "spade"),
        {"Numba, factor": partial(numba_rival.prototype, from_rows=False)} | NUMPY,
    ),
    Contest(
        "Prototype, `rows`",
        "prototype",
        {"methods": FOUR, "sampler": "rows"},
        ("risk", "spade"),
        {"Numba, rows": partial(numba_rival.prototype, from_rows=True)} | NUMPY,
    ),
    Contest(
        "Prototype with cross-validation",
        "prototype",
        {"methods": [*FOUR, "cv"]},
        ("risk", "cv"),
        {"NumPy": numpy_rivals.plain_cv, "NumPy, tuned": numpy_rivals.prototype_with_cv},
    ),
    Contest(
        "Duffing, without the MLP",
        "duffing",
        {"methods": FOUR, "mlp_replications": 0},
        ("rmse", "spade"),
        {"NumPy, tuned": numpy_rivals.duffing},
    ),
    Contest(
        "Subset",
        "subset",
        {},
        ("risk", "spade"),
        {"NumPy, tuned": numpy_rivals.subset},
    ),
]


def rivals(options: Options) -> None:
    """Microseconds per replication over the whole grid, on one core."""
    heading(["Study", "Ours, µs", "Rival", "Rival, µs", "Ratio"])
    rng, count = np.random.default_rng(0), AGREEMENT_REPLICATIONS
    for title, study, settings, scored, blocks in CONTESTS:
        run = sj.run(study, settings=settings, replications=count, device=options.device)
        for block in blocks.values():
            check_agreement(run.select(*scored), block, count)
        jobs = [repeated(partial(block, rng), len(block(rng))) for block in blocks.values()]
        with one_core():
            ours, *theirs = options.microseconds(engine(study, options.device, **settings), *jobs)
        first: tuple[object, ...] = title, ours
        for name, time in zip(blocks, theirs, strict=True):
            show(*first, name, time, time / ours)
            first = "", ""
