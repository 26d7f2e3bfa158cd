"""What each constant of the weak form, and of the test on networks, is worth.

python benchmarks/tuning.py [CONSTANT ...] [--replications N] [--recordings NAME ...]

Each row changes one constant and analyses the same simulated recordings again. A cell is the
percentage rejected, and after a slash any percentage refused. Every law is true but the damped.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from timing import heading, show

import spade_jax as sj
from spade_jax.dynamics.accelerations import hypothesis_of
from spade_jax.lookup import resolve
from spade_jax.nn import verdict
from spade_jax.studies import neural_fields, trajectories
from spade_jax.studies._shared.systems import system_named
from spade_jax.studies.neural_fields import law_of

SMOOTHED = sj.features.from_terms("q, v", "sin(q), v*abs(v)")
# Each is the study of trajectories with these settings, and any other basis.
RECORDINGS: dict[str, dict[str, Any]] = {
    "clean": {"system": "duffing", "noise": 0.0},
    "noisy": {"system": "duffing", "noise": 0.1},
    "damped": {"system": "damped_duffing", "noise": 0.08},
    "coarse": {"system": "pendulum", "conditions": "jittered", "noise": 1e-4, "step": 0.4},
    "kicked": {"system": "pendulum", "conditions": "kicked", "process_noise": 0.1},
    "faint": {"system": "pendulum", "conditions": "kicked", "process_noise": 0.002},
    "faint, two": {"system": "duffing", "conditions": "kicked", "process_noise": 0.002},
    "driven": {"system": "pendulum", "conditions": "kicked", "process_noise": 0.4, "step": 0.02},
    "rough": {"system": "coupled", "conditions": "rough", "samples": 200},
    "growing": {"system": "duffing", "conditions": "proportional", "noise": 0.02},
    "smoothed": {"system": "pendulum", "noise": 1e-3, "basis": SMOOTHED},
}
WEAK_FORM = {
    "OVERLAP": (2, 3),
    "BUMP_POWER": (3, 12),
    "EXACT_DEGREE": (4, 20),
    "CYCLE_SHARE": (0.2, 0.8),
    "TRAJECTORY_SHARE": (0.04, 0.3),
    "USUAL_NARROWEST": (12, 32),
    "NARROWING": (1,),
    "RESOLUTION": (1e-9, 1e-2),
    "DIFFERENCE_ORDER": (2, 12),
    "SPLINE_DEGREE": (3,),
    "KNOTS_PER_WINDOW": (2, 12),
    "REFINEMENTS": (0, 8),
    "REFINEMENT_EVIDENCE": (0, 10),
    "PROCESS_EVIDENCE": (0, 10),
    "SINGLE_PROCESS_EVIDENCE": (0, 4),
    "STUDENT": (0,),
    "LARGEST_MARGIN": (10,),
    "NOTABLE_ITO_BIAS": (1, np.inf),
    "PROFILE_EVIDENCE": (0, np.inf),
    "LEAST_PROFILE": (1e-8, 0.1),
    "LEAST_RATIO": (0, 6),
    "RATIO_SPREAD": (0, 100),
}
NETWORKS = {
    "BUMPS": (0, 128),
    "LAWFUL_SHARE": (0.05, 0.45),
    "HIGHEST_DEGREE": (4, 12),
    "DENSITY_RIDGE": (1, 1e6),
}


@contextmanager
def changed(name: str, value: float) -> Iterator[None]:
    """The constant with another value, in each module that holds it."""
    ours = [module for key, module in sys.modules.items() if key.startswith("spade_jax.")]
    if not (holders := [module for module in ours if name in vars(module)]):
        raise SystemExit(f"spade_jax has no constant {name}.")
    with ExitStack() as stack:
        for module in holders:
            stack.enter_context(patch.object(module, name, value))
        yield


def point_of(study: str, changes: dict[str, Any]) -> sj.montecarlo.Point:
    return sj.montecarlo.Point(resolve(study, {})[1].settings | changes)


def simulated(changes: dict[str, Any], keys: jax.Array) -> tuple[Any, ...]:
    point = point_of("trajectories", {"conditions": "clean", "noise": 0.01} | changes)
    system = system_named(point.system.removeprefix(trajectories.DAMPED))
    t, x = jax.device_get(jax.jit(jax.vmap(lambda k: trajectories.record(k, system, point)))(keys))
    basis = point.get("basis", system.basis)
    return basis, hypothesis_of(basis, system.law, system.order), system.order, t, x


def rates(basis: Any, prior: Any, order: int, times: np.ndarray, states: np.ndarray) -> str:
    verdicts = []
    for t, x in zip(times, states, strict=True):
        try:
            rows = sj.dynamics.from_trajectories(basis, list(t), list(x), order=order)
            verdicts.append(sj.fit(*rows, prior).rejected)
        except ValueError:
            continue
    refused = 100 - 100 * len(verdicts) / len(times)
    return f"{100 * sum(verdicts) / max(len(verdicts), 1):.0f}" + f" / {refused:.0f}" * (
        refused > 0
    )


def table(constants: dict[str, tuple[float, ...]], columns: list[str], row: Any) -> None:
    heading(["Constant", *columns])
    show("as they are", *row())
    for name, values in constants.items():
        for value in values:
            with changed(name, value):
                show(f"`{name}` = {value:g}", *row())


def weak_form_table(constants: dict[str, Any], keys: jax.Array) -> None:
    data = [simulated(changes, keys) for changes in RECORDINGS.values()]
    table(constants, list(RECORDINGS), lambda: [rates(*own) for own in data])


def networks_table(constants: dict[str, Any], keys: jax.Array) -> None:
    def trained(changes: dict[str, Any]) -> tuple[Any, ...]:
        point = point_of("neural_fields", {"gamma": 0.0} | changes)
        law, schedule = law_of(point.law, 2 * point.beads), (point.hidden, point.steps)

        def one(key: jax.Array) -> tuple[Any, ...]:
            x, y = neural_fields.draw_data(key, point)
            return verdict.cross_predictions(key, x, y, law, verdict.Schedule(*schedule)), x, y

        return law, jax.lax.map(one, keys)

    def rate(law: Any, sets: tuple[Any, ...]) -> str:
        tests = jax.lax.map(lambda own: verdict.verdict_on(*own, law, 0.05), sets)
        return f"{100 * tests.rejected.mean():.0f}"

    cases = {"true": {}, "true, little noise": {"sigma": 0.01}, "damped": {"gamma": 0.06}}
    if "DENSITY_RIDGE" in constants:
        turn = {"law": "quarter-turn", "beads": 3}
        cases |= {"true turn": turn | {"sigma": 0.02}, "broken turn": turn | {"gamma": 0.1}}
    data = [trained(changes) for changes in cases.values()]
    table(constants, list(cases), lambda: [rate(*own) for own in data])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("constants", nargs="*", metavar="CONSTANT")
    parser.add_argument("--recordings", nargs="+", choices=RECORDINGS, default=list(RECORDINGS))
    parser.add_argument("--replications", type=int, default=100)
    given = parser.parse_args()
    RECORDINGS = {name: RECORDINGS[name] for name in given.recordings}
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    for constants, print_table in (WEAK_FORM, weak_form_table), (NETWORKS, networks_table):
        if chosen := {k: v for k, v in constants.items() if k in (given.constants or constants)}:
            print_table(chosen, jax.random.split(jax.random.key(0), given.replications))
