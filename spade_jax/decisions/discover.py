"""Which subset: the laws that the data contradict, at a controlled false discovery rate."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Unpack

from numpy.typing import ArrayLike

from spade_jax._checks import checked_choice, checked_level
from spade_jax._compile import quick_jit
from spade_jax._text import paragraph, percent
from spade_jax.decisions._regression.problem import Options, Problem
from spade_jax.decisions._regression.testing import (
    Test,
    hard_fit,
    joint_prior,
    require_solved,
    run_tests,
)
from spade_jax.decisions._summary import wording
from spade_jax.decisions._summary.estimates import estimates_of
from spade_jax.decisions._summary.evidence import summarise_test
from spade_jax.decisions.results import SeveralResult
from spade_jax.kernels.deciding.several import discover_from_splits
from spade_jax.kernels.fitting.factor import JointFactor
from spade_jax.priors.hypothesis import PriorLike

PROCEDURES = {"bh": "Benjamini-Hochberg", "by": "Benjamini-Yekutieli"}
MOST_IN_OPENING = 5

_discover = quick_jit(
    lambda joint, *others, **keywords: discover_from_splits(joint.dense(), *others, **keywords),
    "method",
)
_with_fit = quick_jit(JointFactor.with_fit)


@dataclass(frozen=True, eq=False, repr=False)
class DiscoverResult(SeveralResult):
    """The laws that the data contradict, and an estimate that keeps the others. It is a `Result`.

    Attributes:
        relaxed: The names of the laws that are rejected.
        kept: Those that the estimate obeys.
        shrinkage: The share of each law's violation that is kept.
        tests: Each law's test by name, with the fields that `FitResult` has for one.

    >>> discover([[1.0]] * 3, [1, 2, 3], {"two": "[a] = 2"}, names=["a"]).kept
    ['two']
    """

    relaxed: list[str]
    kept: list[str]
    shrinkage: dict[str, float]  # the share of each law's violation kept
    q: float
    method: str

    @property
    def headline(self) -> str:
        return f"Relaxed: {wording.names(self.relaxed)}. Kept: {wording.names(self.kept)}."

    def _answer(self) -> str:
        answers = {"contradict": self.relaxed, "are consistent with": self.kept}
        claims = [f"{verb} {wording.names(laws)}" for verb, laws in answers.items() if laws]
        return f"The data {', and '.join(claims)}."

    def _sections(self) -> list[str]:
        verdicts = [
            f"relaxed ({percent(share)})" if name in self.relaxed else "kept"
            for name, share in self.shrinkage.items()
        ]
        lines = [paragraph(self._answer())]
        for name in sorted(self.relaxed, key=self.p_values.__getitem__)[:MOST_IN_OPENING]:
            lines += wording.contradicted(name, self.tests[name], self.noise_free, self._meanings)
        actions = ["obeys the laws that are not rejected"] * bool(self.kept)
        actions += ["relaxes those that are" if self.kept else "relaxes them"] * bool(self.relaxed)
        lines.append(f"SPADE's estimate {', and '.join(actions)}.")
        method = paragraph(
            self.headline,
            f"The false discovery rate is held at {self.q:g} ({PROCEDURES[self.method]}).",
            "In brackets is the share of a law's violation that is left in the estimate."
            * bool(self.relaxed),
        )
        return [
            "\n".join(lines),
            method,
            *wording.tests(self, self.tests, verdicts, self.relaxed),
        ]


def discover(
    Phi: ArrayLike,
    z: ArrayLike,
    priors: Mapping[str, PriorLike],
    q: float = 0.1,
    method: str = "bh",
    **options: Unpack[Options],
) -> DiscoverResult:
    """Relax the laws that the data contradict, at false discovery rate ``q``, and keep the rest.

    Args:
        Phi: The design, as for ``fit``.
        z: The response, as for ``fit``.
        priors: Linear priors by name. They may overlap.
        q: The false discovery rate.
        method: ``"bh"`` for Benjamini-Hochberg, or ``"by"`` for Benjamini-Yekutieli, which holds
            under any dependence between the tests.
        **options: Those of ``fit``, on the noise and the names.

    Returns:
        The relaxed and the kept laws, each test, and the estimates.

    >>> Phi = [[1, 0], [0, 1], [1, 0], [0, 1]]
    >>> laws = {"no a": "[a] = 0", "no b": "[b] = 0"}
    >>> discover(Phi, [9.0, 0.1, 9.2, -0.1], laws, names=["a", "b"]).relaxed
    ['no a']
    """
    q, method = checked_level(q, "q"), checked_choice(method, "method", ("bh", "by"))
    problem, tests = run_tests(Phi, z, priors, options, "discover")
    return discover_result(problem, tests, q, method)


def discover_result(
    problem: Problem, tests: dict[str, Test], q: float, method: str
) -> DiscoverResult:
    """The discoveries from the tests of separate laws."""
    laws, runs = {name: test.law for name, test in tests.items()}, list(tests.values())
    tested = [problem.for_kernels(law.prior) for law in laws.values()]
    splits, p_values = [run.parts for run in runs], [run.decision.p_value for run in runs]
    found = _discover(problem.free.joint, tested, splits, q, method=method, p_values=p_values)
    relaxed = list(compress(laws, found.relaxed))
    kept = {name: law for name, law in laws.items() if name not in relaxed}
    imposed = problem.for_kernels(joint_prior(kept, len(problem.origin)))
    require_solved(problem, runs[0].law, found.status)
    # Projecting clears the rounding error in the kept laws' equations.
    centred = replace(problem.free, joint=_with_fit(problem.free.joint, found.theta))
    theta = hard_fit(centred, imposed)[0].hard
    return DiscoverResult(
        **estimates_of(problem, runs[0], theta, hard_fit(problem.free, imposed)),
        tests={name: summarise_test(problem, test) for name, test in tests.items()},
        _tests=[tests[name] for name in relaxed],
        _decisive=min(tests.items(), key=lambda item: float(item[1].decision.p_value)),
        _level=q / len(runs),  # what a law must reach if it alone is false
        relaxed=relaxed,
        kept=list(kept),
        shrinkage=dict(zip(laws, found.shrinkage.tolist(), strict=True)),
        q=q,
        method=method,
    )
