"""Which structure: the strictest prior of a nested chain that the data do not reject."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from spade_jax._checks import checked_level
from spade_jax._compile import quick_jit
from spade_jax._text import paragraph, percent, quoted
from spade_jax.decisions._regression.problem import Options, prepare
from spade_jax.decisions._summary import wording
from spade_jax.decisions._summary.estimates import Findings, estimates_of, unshifted
from spade_jax.decisions._summary.evidence import summarise_test
from spade_jax.decisions.fitted import Fitted, HardFit, checked_mapping
from spade_jax.decisions.results import Framing, SeveralResult
from spade_jax.kernels.deciding.several import select_from_splits
from spade_jax.kernels.priors.interface import require_linear
from spade_jax.priors.hypothesis import Hypothesis, PriorLike

FREE = "free"

_select = quick_jit(select_from_splits)


@dataclass(frozen=True, eq=False, repr=False)
class SelectResult(SeveralResult):
    """The strictest structure of a chain that the data do not reject. It is a `Result`.

    Attributes:
        selected: A name, or ``"free"``.
        shrinkage: The share kept of the part outside the previous structure.
        tests: Each prior's test by name, with the fields that `FitResult` has for one.

    >>> list(select([[1.0]] * 3, [1, 2, 3], {"zero": "[a] = 0"}, names=["a"]).p_values)
    ['zero']
    """

    selected: str  # a name, or "free"
    shrinkage: float  # the share kept of the part outside the previous structure
    alpha: float

    @property
    def headline(self) -> str:
        if self.selected == FREE:
            return "Selected: free. The data reject every prior of the chain."
        return (
            f"Selected: {wording.names([self.selected])}, the strictest prior that is not rejected."
        )

    def _answer(self) -> str:
        names = list(self.tests)
        if self.selected == FREE:
            return f"The data contradict {wording.names(names)}, so the free model is selected."
        stricter = names[: names.index(self.selected)]
        rest = f", but contradict {wording.names(stricter)}" if stricter else ""
        return f"The data are consistent with {wording.names([self.selected])}{rest}."

    def _sections(self) -> list[str]:
        names = [*self.tests, FREE]
        index = names.index(self.selected)
        verdicts = ["rejected"] * index + ["selected"] + ["not needed"] * len(names)
        level = f"Each prior is tested at level {self.alpha:g} / {len(names)}."
        name = names[max(index - 1, 0)]
        lines = wording.quantities(self, self.tests[name])
        action = "SPADE's estimate obeys it exactly."
        if index:
            lines = wording.contradicted(self, name, self.tests[name])
            share, law = percent(self.shrinkage), wording.names([name])
            action = f"SPADE's estimate keeps {share} of the violation of {law}."
            if self.selected != FREE:
                action = (
                    f"SPADE's estimate obeys {wording.names([self.selected])} exactly, and keeps "
                    f"{share} of the remaining violation of {law}."
                )
        return [
            "\n".join([paragraph(self._answer()), *lines, paragraph(action)]),
            paragraph(self.headline, level),
            *wording.tests(self, self.tests, verdicts, names[max(index - 1, 0) : index]),
        ]


def select(
    Phi: ArrayLike,
    z: ArrayLike,
    priors: Mapping[str, PriorLike],
    alpha: float = 0.05,
    **options: Unpack[Options],
) -> SelectResult:
    """Choose the first prior that the data do not reject, from a chain with the strictest first.

    Each is tested at ``alpha / K``, where K counts the free model too. The estimate lies in the
    selected structure, with the part outside the previous one shrunk.

    Args:
        Phi: The design, as for ``fit``.
        z: The response, as for ``fit``.
        priors: Linear priors by name, each strictly inside the next.
        alpha: The level of all the tests together.
        **options: Those of ``fit``, on the noise and the names.

    Returns:
        The selected prior, each test, and the estimates.

    >>> Phi = [[1, 0], [0, 1], [1, 0], [0, 1]]
    >>> chain = {"neither": "[a] = 0, [b] = 0", "only a": "[b] = 0"}
    >>> select(Phi, [9.0, 0.1, 9.2, -0.1], chain, names=["a", "b"]).selected
    'only a'
    """
    priors = checked_mapping(priors)
    return select_on(prepare(Phi, z, list(priors.values()), **options), priors, alpha)


def select_on(
    fitted: Fitted,
    priors: Mapping[str, PriorLike],
    alpha: float = 0.05,
    framing: Framing = Framing(),
) -> SelectResult:
    """``select`` for any source."""
    alpha, tests = checked_level(alpha, "alpha"), fitted.tests(priors, "select")
    require_nested({name: test.law for name, test in tests.items()})
    chain = list(tests.values())
    selection = _select([test.parts for test in chain], alpha, [test.p_value for test in chain])
    index, shrinkage = int(selection.selected), float(selection.shrinkage)
    free = HardFit(fitted.origin + np.asarray(chain[0].parts.free), chain[0].errors[0])
    if index < len(chain):
        theta, hard = unshifted(fitted, selection.theta, chain[index]), chain[index].hard
    else:
        theta, hard = selection.theta + fitted.origin, free
    is_astray = fitted.is_astray(theta, [free.theta, *(test.hard.theta for test in chain)])
    if is_astray:
        theta, shrinkage = hard.theta, 1.0
    decisive, level = list(tests.items())[max(index - 1, 0)], alpha / (len(chain) + 1)
    findings = Findings(chain, decisive, level, (free.errors, hard.errors), is_astray)
    fields = {
        **estimates_of(fitted, findings, theta, hard.theta),
        "tests": {name: summarise_test(fitted, test) for name, test in tests.items()},
        "selected": [*tests, FREE][index],
        "shrinkage": shrinkage,
        "alpha": alpha,
        "_framing": framing,
    }
    return fitted.result(SelectResult, fields)


def require_nested(chain: Mapping[str, Hypothesis]) -> None:
    """Refuse a chain in which a prior does not lie strictly inside the next."""
    if FREE in chain:
        raise ValueError(
            f"The name {FREE!r} stands for no prior at all, which always ends the chain.\n"
            "Leave that entry out, or rename it."
        )
    priors = {name: require_linear(law.prior, "select") for name, law in chain.items()}
    for (first, inner), (second, outer) in pairwise(priors.items()):
        first, second = quoted(str(first)), quoted(str(second))
        forwards, backwards = inner.is_within(outer), outer.is_within(inner)
        if forwards and backwards:
            raise ValueError(
                f"The priors are not strictly nested: {first} and {second} are the same prior.\n"
                "Drop one of them."
            )
        if not forwards:
            remedy = (
                f"List the strictest first: put {second} before {first}."
                if backwards
                else "Add the looser prior's equations to the stricter one, or test them as "
                "separate laws with discover (--q on the command line)."
            )
            raise ValueError(
                f"The priors are not nested: {first} does not imply {second}.\n{remedy}"
            )
