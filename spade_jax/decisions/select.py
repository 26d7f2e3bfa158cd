"""Which structure: the strictest prior of a nested chain that the data do not reject."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Unpack

from numpy.typing import ArrayLike

from spade_jax._checks import checked_level
from spade_jax._compile import quick_jit
from spade_jax._text import paragraph, percent
from spade_jax.decisions._regression.problem import Options, Problem
from spade_jax.decisions._regression.testing import FREE, Test, require_nested, run_tests
from spade_jax.decisions._summary import wording
from spade_jax.decisions._summary.estimates import estimates_of
from spade_jax.decisions._summary.evidence import summarise_test
from spade_jax.decisions.results import SeveralResult
from spade_jax.kernels.deciding.several import select_from_splits
from spade_jax.priors.hypothesis import PriorLike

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
        lines = wording.quantities(self.tests[name], self._meanings)
        action = "SPADE's estimate obeys it exactly."
        if index:
            lines = wording.contradicted(name, self.tests[name], self.noise_free, self._meanings)
            obeys = f"obeys {wording.names([self.selected])} exactly, and " * (
                self.selected != FREE
            )
            action = (
                f"SPADE's estimate {obeys}keeps {percent(self.shrinkage)} of the "
                f"{'remaining ' * bool(obeys)}violation of {wording.names([name])}."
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
    alpha = checked_level(alpha, "alpha")
    problem, tests = run_tests(Phi, z, priors, options, "select")
    require_nested({name: test.law for name, test in tests.items()})
    return select_result(problem, tests, alpha)


def select_result(problem: Problem, tests: dict[str, Test], alpha: float) -> SelectResult:
    """The selection from the tests of a nested chain."""
    runs = list(tests.values())
    selection = _select([run.parts for run in runs], alpha, [run.p_value for run in runs])
    index, first = int(selection.selected), runs[0]
    imposed = first.parts._replace(hard=first.parts.free), first.errors[0]
    if index < len(runs):
        imposed = runs[index].parts, runs[index].errors[1]
    return SelectResult(
        **estimates_of(problem, first, selection.theta, imposed),
        tests={name: summarise_test(problem, test) for name, test in tests.items()},
        _tests=runs,
        _decisive=list(tests.items())[max(index - 1, 0)],
        _level=alpha / (len(runs) + 1),
        selected=[*tests, FREE][index],
        shrinkage=float(selection.shrinkage),
        alpha=alpha,
    )
