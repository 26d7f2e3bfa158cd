"""The wild cluster bootstrap beside wildboottest's, each from the rows to the p-value."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from timing import Options, heading, one_core, repeated, show
from wildboottest import wildboottest

import spade_jax as sj

DRAWS, TERMS = 9999, 6
LAST = np.eye(TERMS)[-1]
PRIOR = sj.Prior.from_constraints(LAST)


COMPILED: dict[Any, Any] = {}


def compiled_once(**options: Any) -> Callable[[Any], Any]:
    """wildboottest compiles its loop in every call, which takes a second that we leave out."""
    return lambda loop: COMPILED.setdefault(loop.__code__, numba.njit(**options)(loop))


wildboottest.njit = compiled_once


def ours(Phi: np.ndarray, z: np.ndarray, groups: np.ndarray) -> float:
    return sj.fit(Phi, z, PRIOR, clusters=groups, bootstrap=DRAWS).p_value


def theirs(Phi: np.ndarray, z: np.ndarray, groups: np.ndarray) -> float:
    test = wildboottest.WildboottestCL(X=Phi, Y=z, cluster=groups, R=LAST, B=DRAWS, seed=0)
    test.get_scores(bootstrap_type="11", impose_null=True)
    test.get_weights(weights_type="rademacher")
    for step in test.get_numer, test.get_denom, test.get_tboot, test.get_vcov, test.get_tstat:
        step()
    test.get_pvalue(pval_type="two-tailed")
    return test.pvalue


def table(options: Options) -> None:
    heading(["Rows", "Clusters", "Ours, ms", "wildboottest, ms", "Ratio"])
    rng = np.random.default_rng(0)
    for rows, clusters in (500, 20), (5000, 50), (5000, 500), (100_000, 50):
        groups = np.arange(rows) % clusters
        data = rng.normal(size=(rows, TERMS + 1)) + rng.normal(size=(clusters, TERMS + 1))[groups]
        calls = [
            partial(own, data[:, :-1].copy(), data[:, -1].copy(), groups) for own in (ours, theirs)
        ]
        np.testing.assert_allclose(calls[0](), calls[1](), atol=4 * np.sqrt(0.5 / DRAWS))
        with one_core():
            mine, rival = options.microseconds(*(repeated(call, 1) for call in calls))
        show(f"{rows:,}", clusters, mine / 1000, rival / 1000, rival / mine)
