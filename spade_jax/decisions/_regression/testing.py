"""The call of the kernels that tests a prior and decides on it, and the words for its failures."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from spade_jax._checks import MOST_COEFFICIENTS, require_memory
from spade_jax._compile import quick_jit
from spade_jax._text import listed, quoted
from spade_jax.decisions._regression.least_squares import inverse_upper
from spade_jax.decisions._regression.problem import Options, Problem, prepare
from spade_jax.kernels import Decision, NoVerdictError, Prior, Split, Status
from spade_jax.kernels.covariances.interface import FreeFit, Support
from spade_jax.kernels.deciding import assembly
from spade_jax.kernels.deciding.uncertainty import (
    MatrixUncertainty,
    Uncertainty,
    uncertainties,
    uncertainty,
)
from spade_jax.kernels.priors.interface import AnyPrior, require_linear
from spade_jax.kernels.priors.operators import MatrixPrior
from spade_jax.priors.hypothesis import Hypothesis, PriorLike

# MERGED: Priors as hypotheses about the columns at hand: one, a chain, or several at once.

FREE = "free"


def checked_mapping(priors: Mapping[str, PriorLike]) -> dict[str, PriorLike]:
    """At least one prior, each with a name."""
    if not isinstance(priors, Mapping) or not priors:
        raise ValueError(
            "The priors must be a dict from names to priors, with at least one entry,\n"
            "such as {'hamiltonian': a, 'port': b}."
        )
    return dict(priors)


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


# MERGED: Which of the three decisions some priors and options ask for.

Priors = PriorLike | Mapping[str, PriorLike]


def chosen_decision(
    prior: Priors, nested: bool | None = False, **keywords: Any
) -> tuple[str, Priors, dict[str, Any]]:
    """The decision's name, its priors and its keywords.

    A keyword that is None takes its default. One that the decision would ignore is refused.
    """
    keywords = {name: value for name, value in keywords.items() if value is not None}
    if nested:
        _refuse(keywords, ["q", "method", "gate", "geometry", "rule"], "a nested chain")
        return "select", _named(prior), keywords
    if "q" in keywords:
        _refuse(keywords, ["alpha", "gate", "geometry", "rule"], "separate laws, whose level is q")
        return "discover", _named(prior), keywords
    _refuse(keywords, ["method"], "a single prior without q")
    if isinstance(prior, Mapping):
        if len(prior) != 1:
            raise ValueError(
                f"There are {len(prior)} priors: say how to decide between them.\nFor a chain with "
                "the strictest first use --nested (nested=True), and for separate laws --q 0.1 "
                "(q=0.1).\nTo test them as one prior, join their equations with commas."
            )
        (prior,) = prior.values()
    return "fit", prior, keywords


def _named(prior: Priors) -> Mapping[str, PriorLike]:
    if isinstance(prior, Mapping):
        return prior
    return {prior if isinstance(prior, str) else "prior": prior}


def _refuse(keywords: Mapping[str, Any], names: Iterable[str], decision: str) -> None:
    for name in names:
        if name in keywords:
            raise ValueError(f"The option {name} does not apply to {decision}. Leave it out.")


Errors = Uncertainty | MatrixUncertainty


class Test(NamedTuple):
    """A prior's test and the decision on it. Its fits are of ``theta - problem.origin``."""

    given: Hypothesis
    law: Hypothesis  # the linear equations that stand for it in a report
    active: tuple[str, ...] | None  # of a one-sided prior, the inequalities that bind
    parts: Split
    p_value: Array | None  # if it does not come from the F distribution alone
    decision: Decision
    support: Support
    errors: tuple[Errors, Errors]  # of the free and the hard fit


def run_test(
    problem: Problem,
    given: Hypothesis,
    alpha: float = 0.05,
    gate: bool = True,
    geometry: str = "gram",
    rule: str = "stein",
) -> Test:
    """Test a prior under the problem's covariance, or raise ``NoVerdictError``."""
    if isinstance(given.prior, MatrixPrior) and not _suits_structure(problem, given.prior):
        return _written_out(problem, given, alpha, gate, geometry, rule)
    noise, prior = problem.noise, problem.for_kernels(given.prior)
    constraints = getattr(prior, "codimension", len(given.rows))
    require_memory(
        noise.covariance.working_numbers(len(problem.residuals.used), prior.size, constraints),
        "The bootstrap" if noise.patterns else "The test under this covariance",
        "Test fewer constraints at once. With very many rows, the test needs no bootstrap.",
    )
    # The Euclidean geometry is best served by the equations as they were given.
    stated = given.prior.shifted(problem.origin).named(None) if geometry == "euclidean" else prior
    call = _decide_at_length if noise.patterns or isinstance(given.prior, MatrixPrior) else _decide
    *found, (binding, tested) = call(
        problem.free, prior, stated, alpha, gate=gate, geometry=geometry, rule=rule
    )
    test = Test(given, given, None, *found)
    is_small = prior.size <= MOST_COEFFICIENTS
    if test.parts.status == Status.SINGULAR and isinstance(given.prior, MatrixPrior) and is_small:
        # Its equations are slower, but bear responses whose noise differs by many powers of ten.
        return _written_out(problem, given, alpha, gate, geometry, rule)
    noise.require_enough_clusters(int(test.parts.df_num))
    require_solved(problem, given, test.parts.status)
    active = None if binding is None else tuple(given.texts[i] for i in np.flatnonzero(binding))
    return test._replace(
        law=given.at(np.add(test.parts.free, problem.origin), tested), active=active
    )


def run_tests(
    Phi: ArrayLike, z: ArrayLike, priors: Mapping[str, PriorLike], options: Options, job: str
) -> tuple[Problem, dict[str, Test]]:
    """Prepare the data, and test each of a dict of linear priors."""
    priors = checked_mapping(priors)
    problem, tests = prepare(Phi, z, list(priors.values()), **options), {}
    for name, prior in priors.items():
        # The refusals of a prior that is not text already name it.
        law = None if isinstance(prior, str) else problem.hypothesis(prior, name)
        try:
            law = law or problem.hypothesis(prior, name)
            tests[name] = run_test(problem, law.as_linear(job))
        except ValueError as error:
            kind = NoVerdictError if isinstance(error, NoVerdictError) else ValueError
            raise kind(f"The prior {quoted(str(name))} cannot be tested. {error}") from None
    return problem, tests


def require_solved(problem: Problem, law: Hypothesis, status: Array) -> None:
    """Turn a kernel's failure into a message."""
    if status < Status.SINGULAR:
        return
    message = law.prior.explain(Status(int(status)))
    if status == Status.FULL_LEVERAGE and problem.full_leverage:
        upper = problem.residuals.upper
        normals = law.rows.reshape(-1, len(upper)) @ inverse_upper(upper)
        rows = problem.full_leverage
        row = max(rows, key=lambda own: np.linalg.norm(normals @ rows[own]))
        message = message.replace("One row", f"Row {row} (counted from 0)")
    raise NoVerdictError(message.replace("The covariance", f"The {problem.noise.name} covariance"))


@quick_jit
def hard_fit(free: FreeFit, prior: AnyPrior) -> tuple[Split, Uncertainty]:
    """The fit that imposes a prior without testing it, and its error."""
    restriction = assembly.restrict(free, prior)
    return restriction.parts, uncertainty(free, restriction)


def _written_out(
    problem: Problem, given: Hypothesis, alpha: float, gate: bool, geometry: str, rule: str
) -> Test:
    law = given.as_linear("This design or covariance")
    return run_test(problem, law, alpha, gate, geometry, rule)._replace(given=given)


def _suits_structure(problem: Problem, prior: MatrixPrior) -> bool:
    has_rows = len(problem.unit) == prior.shape[0] > 1
    return has_rows and problem.noise.name in ("classical", "multivariate")


def _path(
    free: FreeFit, prior: AnyPrior, stated: AnyPrior, alpha: float, **choices: object
) -> tuple[object, ...]:
    restriction = assembly.restrict(free, prior)
    imposed = tested = restriction.tangent(None)
    if restriction.one_sided and (root := free.noise_root()) is not None:
        tested = restriction.tangent(root)
    # Several steps ask for the tangent, which is traced only once.
    restriction = restriction._replace(tangent=lambda root: imposed if root is None else tested)
    test = assembly.run_test(free, restriction)
    decision = assembly.decide_test(free, test, stated, alpha, **choices)  # type: ignore[arg-type]
    errors = uncertainties(free, restriction)
    return *test, decision, free.support(tested), errors, (imposed.binding, tested.binding)


_decide = quick_jit(_path, "gate", "geometry", "rule")
_decide_at_length = quick_jit(_path, "gate", "geometry", "rule", loops=True)
