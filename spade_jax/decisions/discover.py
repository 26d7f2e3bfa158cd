"""Which subset: the laws that the data contradict, at a controlled false discovery rate."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import compress
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from spade_jax._checks import checked_choice, checked_level
from spade_jax._compile import quick_jit
from spade_jax._text import listed, paragraph, percent
from spade_jax.decisions._regression.problem import Options, prepare
from spade_jax.decisions._summary import wording
from spade_jax.decisions._summary.estimates import Findings, estimates_of
from spade_jax.decisions._summary.evidence import summarise_test
from spade_jax.decisions.fitted import Fitted, checked_mapping
from spade_jax.decisions.results import Framing, SeveralResult
from spade_jax.kernels import Prior
from spade_jax.kernels.deciding.several import discover_from_splits
from spade_jax.kernels.priors.interface import require_linear
from spade_jax.priors.hypothesis import Hypothesis, PriorLike

PROCEDURES = {"bh": "Benjamini-Hochberg", "by": "Benjamini-Yekutieli"}
MOST_IN_OPENING = 5

_discover = quick_jit(
    lambda joint, *others, **keywords: discover_from_splits(joint.dense(), *others, **keywords),
    "method",
)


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
            lines += wording.contradicted(self, name, self.tests[name])
        if not self.relaxed:
            action = "obeys the laws that are not rejected"
        elif self.kept:
            action = "obeys the laws that are not rejected, and relaxes those that are"
        else:
            action = "relaxes them"
        lines.append(f"SPADE's estimate {action}.")
        brackets = "In brackets is the share of a law's violation that is left in the estimate."
        method = paragraph(
            self.headline,
            f"The false discovery rate is held at {self.q:g} ({PROCEDURES[self.method]}).",
            brackets if self.relaxed else "",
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
    priors = checked_mapping(priors)
    return discover_on(prepare(Phi, z, list(priors.values()), **options), priors, q, method)


def discover_on(
    fitted: Fitted,
    priors: Mapping[str, PriorLike],
    q: float,
    method: str = "bh",
    framing: Framing = Framing(),
) -> DiscoverResult:
    """``discover`` for any source."""
    q, method = checked_level(q, "q"), checked_choice(method, "method", ("bh", "by"))
    tests = fitted.tests(priors, "discover")
    laws = {name: test.law for name, test in tests.items()}
    linear = [require_linear(law.prior, "discover") for law in laws.values()]
    splits = [test.parts for test in tests.values()]
    p_values = [test.decision.p_value for test in tests.values()]
    stated = list(map(fitted.for_kernels, linear))
    found = _discover(fitted.free.joint, stated, splits, q, method=method, p_values=p_values)
    relaxed = list(compress(laws, found.relaxed))
    kept = {name: law for name, law in laws.items() if name not in relaxed}
    imposed = joint_prior(kept, len(fitted.origin))
    decisive = min(tests.items(), key=lambda item: float(item[1].decision.p_value))
    _, least = decisive
    fitted.require_verdict(least.law, least.parts._replace(status=found.status))
    theta, hard = fitted.partly_restricted(linear, imposed, found)
    shrinkage = dict(zip(laws, found.shrinkage.tolist(), strict=True))
    free = fitted.origin + np.asarray(least.parts.free)
    ends = [free, hard.theta, *(tests[n].hard.theta for n in relaxed)]
    if is_astray := fitted.is_astray(theta, ends):
        theta, shrinkage = hard.theta, {name: float(name in relaxed) for name in laws}
    level = q / len(tests)  # what a law must reach if it alone is false
    errors = least.errors[0], hard.errors
    findings = Findings([tests[name] for name in relaxed], decisive, level, errors, is_astray)
    fields = {
        **estimates_of(fitted, findings, theta, hard.theta),
        "tests": {name: summarise_test(fitted, test) for name, test in tests.items()},
        "relaxed": relaxed,
        "kept": list(kept),
        "shrinkage": shrinkage,
        "q": q,
        "method": method,
        "_framing": framing,
    }
    return fitted.result(DiscoverResult, fields)


def joint_prior(laws: Mapping[str, Hypothesis], size: int) -> Prior:
    """All the laws at once. If they cannot hold together, the fewest that conflict are named."""
    if (joint := _intersection(list(laws.values()), size)) is not None:
        return joint
    conflict = dict(laws)
    for name in laws:
        if _intersection([law for key, law in conflict.items() if key != name], size) is None:
            del conflict[name]
    raise ValueError(
        f"The laws {listed([str(name) for name in conflict])} contradict each other, and the data "
        "reject none of them, so no estimate can keep them all.\nCorrect or drop one of them."
    )


def _intersection(laws: Sequence[Hypothesis], size: int) -> Prior | None:
    unnamed = [require_linear(law.prior, "discover").named(None) for law in laws]
    try:
        return reduce(operator.and_, unnamed, Prior.from_basis(np.eye(size)))
    except ValueError:
        return None
