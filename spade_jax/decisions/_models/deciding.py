"""The three decisions on a nonlinear model: one prior, a nested chain, and separate laws."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array

from spade_jax._checks import checked_choice, checked_level
from spade_jax._compile import quick_jit
from spade_jax._text import quoted
from spade_jax.decisions._models import compiled
from spade_jax.decisions._models.failures import Point
from spade_jax.decisions._models.problem import ModelProblem, model_test
from spade_jax.decisions._models.results import Description, ModelResult, of_model
from spade_jax.decisions._regression.problem import Problem
from spade_jax.decisions._regression.testing import (
    Priors,
    Test,
    checked_mapping,
    chosen_decision,
    joint_prior,
    require_nested,
)
from spade_jax.decisions.discover import DiscoverResult, discover_result
from spade_jax.decisions.fit import FitResult, checked_choices, fit_result
from spade_jax.decisions.names import Title
from spade_jax.decisions.results import Result
from spade_jax.decisions.select import select_result
from spade_jax.kernels import NoVerdictError, Prior, partial_structure
from spade_jax.kernels.fitting.factor import JointFactor
from spade_jax.priors.hypothesis import Hypothesis, PriorLike

CHOICES = ("nested", "alpha", "gate", "geometry", "rule", "q", "method")
ASTRAY = (
    "The fits with and without the rejected prior lie in different valleys, and a point between "
    "them fits worse than either. The estimate is therefore not shrunk."
)


def decide_on(
    problem: ModelProblem, described: Description, prior: Priors, choices: Mapping[str, Any]
) -> ModelResult:
    """Run the decision that the choices ask for."""
    kind, priors, keywords = chosen_decision(prior, **choices)
    result, free = {"fit": _fit, "select": _select, "discover": _discover}[kind](
        problem, priors, **keywords
    )  # type: ignore[operator]
    doubts = [*described.doubts, *([] if result.noise_free else free.doubts())]
    ends = [result.theta_free, result.theta_hard]
    ends += [test.parts.hard + result._problem.origin for test in result._tests]
    is_blended = not result.noise_free and getattr(result, "geometry", "gram") == "gram"
    if is_blended and compiled.strays(problem.curve, result.theta, np.array(ends)):
        result = _unshrunk(result)
        doubts.append(ASTRAY)
    result = replace(result, _title=Title.of(prior))
    return of_model(result, described._replace(doubts=tuple(doubts)))


def _unshrunk(result: Result) -> Result:
    """The result with the fit that its verdict allows, in place of a blend."""
    if isinstance(result, DiscoverResult):
        shares = {name: float(name in result.relaxed) for name in result.shrinkage}
        return replace(result, theta=result.theta_hard, shrinkage=shares)
    theta = result.theta_free if isinstance(result, FitResult) else result.theta_hard
    return replace(result, theta=theta, shrinkage=1.0)  # type: ignore[call-arg]


def _fit(
    problem: ModelProblem,
    prior: PriorLike,
    alpha: float = 0.05,
    gate: bool = True,
    geometry: str = "gram",
    rule: str = "stein",
) -> tuple[Result, Point]:
    choices, law = checked_choices(alpha, gate, geometry, rule), problem.hypothesis(prior)
    if choices[2] == "euclidean":
        law = law.as_linear("The Euclidean geometry")
    free, (found,) = problem.fits([law])
    linear = problem.linearised(free)
    test = model_test(linear, free, law, problem.refit(law.prior, free, found), *choices)
    return fit_result(linear, test, *choices), free


def _select(
    problem: ModelProblem, priors: Mapping[str, PriorLike], alpha: float = 0.05
) -> tuple[Result, Point]:
    alpha, laws = checked_level(alpha, "alpha"), _linear_laws(problem, priors, "select")
    require_nested(laws)
    linear, tests, free = _tests(problem, laws)
    if linear.free.is_textbook:
        # Each step of the chain gets an axis, on which lies what it adds to the sum of squares.
        extras = [test.parts.violation @ test.parts.violation for test in tests.values()]
        steps = np.sqrt(np.maximum(-np.diff([*extras, 0]), 0))
        for (name, test), violation in zip(tests.items(), np.triu(steps), strict=True):
            tests[name] = test._replace(parts=test.parts._replace(violation=violation))
    return select_result(linear, tests, alpha), free


def _discover(
    problem: ModelProblem, priors: Mapping[str, PriorLike], q: float, method: str = "bh"
) -> tuple[Result, Point]:
    q, method = checked_level(q, "q"), checked_choice(method, "method", ("bh", "by"))
    laws = _linear_laws(problem, priors, "discover")
    linear, tests, free = _tests(problem, laws)
    result = discover_result(linear, tests, q, method)
    kept = joint_prior({name: laws[name] for name in result.kept}, len(problem.names))
    hard = problem.refit(kept, free)
    # The relaxed laws' violations are shrunk from the real fit under the kept ones.
    there, shares = hard.problem, np.array(list(result.shrinkage.values()))
    scaled = [there.for_kernels(law.prior) for law in laws.values()]
    theta = _shrunk(there.free.joint, scaled, shares) + there.origin
    se_hard = np.asarray(hard.errors.se)
    theta = np.where(se_hard == 0, hard.theta, theta)
    errors = result._errors[0], hard.errors

    return replace(
        result, theta=theta, theta_hard=hard.theta, se_hard=se_hard, _errors=errors
    ), free


@quick_jit
def _shrunk(joint: JointFactor, laws: list[Prior], shares: Array) -> Array:
    return partial_structure(joint.dense(), laws, shares)[0]


def _linear_laws(
    problem: ModelProblem, priors: Mapping[str, PriorLike], job: str
) -> dict[str, Hypothesis]:
    return {
        name: problem.hypothesis(prior, f"The prior {quoted(str(name))}").as_linear(job)
        for name, prior in checked_mapping(priors).items()
    }


def _tests(
    problem: ModelProblem, laws: Mapping[str, Hypothesis]
) -> tuple[Problem, dict[str, Test], Point]:
    free, fits = problem.fits(list(laws.values()))
    linear, tests = problem.linearised(free), {}
    for (name, law), found in zip(laws.items(), fits, strict=True):
        try:
            tests[name] = model_test(linear, free, law, problem.refit(law.prior, free, found))
        except NoVerdictError as error:
            raise NoVerdictError(
                f"The prior {quoted(str(name))} cannot be tested. {error}"
            ) from None
    return linear, tests, free
