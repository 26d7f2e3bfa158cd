"""What a design can detect, how many rows a violation needs, and what each estimate risks.

With normal noise of equal variance, all of it depends on the violation only through the
noncentrality ``n * (violation / noise)**2``, so the answers are exact and nothing is simulated.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from spade_jax._checks import checked_choice, checked_level, checked_positive, real_array
from spade_jax._compile import quick_jit
from spade_jax._text import counted, paragraph, percent, plain, table
from spade_jax.decisions._regression.problem import Problem, prepare
from spade_jax.decisions._summary.evidence import gap_per_noise
from spade_jax.decisions.names import Names
from spade_jax.kernels import minimax_weight, stein_weight
from spade_jax.kernels.deciding.gate import RULES, minimax_constants
from spade_jax.kernels.distributions.distribution import static_critical
from spade_jax.kernels.distributions.theory import (
    block_risk,
    noncentral_tail,
    noncentrality_for,
)
from spade_jax.priors.hypothesis import PriorLike

# The curves run from no violation to twice the detectable one; the report shows every tenth point.
CURVE_POINTS = 81
MOST_ROWS = 10**15
MOST_EQUATIONS = 10

_noncentrality, _tail = quick_jit(noncentrality_for), quick_jit(noncentral_tail)
_risk = quick_jit(jax.vmap(partial(block_risk, stein_weight), (None, 0, None, None)))


@quick_jit
def _minimax_risk(noncentralities: Array, df_num: Array, df_den: Array) -> Array:
    weight = partial(minimax_weight, df_num=df_num, df_den=df_den)
    threshold, _ = minimax_constants(df_num, df_den, noncentralities.dtype)
    return jax.vmap(lambda x: block_risk(weight, threshold, x, df_num, df_den))(noncentralities)


class Need(NamedTuple):
    """What it takes to detect one violation."""

    violation: float
    gap: float | None  # if it was asked for as one
    power: float  # with the present rows
    rows: int


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What a design can detect. A violation is a root mean square shift in the fitted values.

    Attributes:
        detectable: The smallest violation that is rejected with the given power.
        detectable_gaps: By equation, the gap that is enough whatever the others do.
        crossover: The violation beyond which the hard fit is worse than the free one.
        needs: For each ``violation`` asked about, the ``power`` now and the ``rows`` needed.
        violations: The grid of the curves.
        powers: The power on that grid.
        risks: The mean squared error of the free, hard and SPADE fits on it.

    >>> round(plan(np.ones((100, 1)), "[a] = 0", names=["a"]).detectable, 2)
    0.28
    """

    rows: int
    df_num: int
    df_den: int
    alpha: float
    power: float
    gate: bool
    noise: float  # its standard deviation, for a row of average weight
    noise_source: str  # "given", "estimated" or "unit"
    detectable: float  # the smallest violation that is rejected with that power
    detectable_gaps: dict[str, float]  # by equation: this gap is enough, whatever the others do
    crossover: float  # beyond this violation the hard fit is worse than the free one
    needs: list[Need]
    violations: Float[np.ndarray, " points"]
    powers: Float[np.ndarray, " points"]
    risks: dict[str, Float[np.ndarray, " points"]]  # mean squared error of the fitted values
    rule: str = "stein"

    def to_dict(self) -> dict[str, Any]:
        """Every field as strict JSON data."""
        return plain(self)

    def __repr__(self) -> str:
        return "\n\n".join([_detection(self), _gaps(self), _needs(self), _risks(self)])


def plan(
    Phi: ArrayLike,
    prior: PriorLike,
    *,
    sigma: float | None = None,
    z: ArrayLike | None = None,
    violation: float | None = None,
    gap: float | None = None,
    alpha: float = 0.05,
    power: float = 0.8,
    gate: bool = True,
    weights: ArrayLike | None = None,
    names: Sequence[str] | Names | None = None,
    rule: str = "stein",
) -> Plan:
    """What the test of a prior can detect on a design, and what imposing it risks.

    With n rows, p coefficients and m equations, a violation v gives the F statistic the
    noncentrality ``n (v / sigma)^2``. In units of ``sigma^2 / n``, the free fit's risk is p, and
    the hard fit's is ``p - m`` plus that noncentrality. SPADE's is ``p - m`` plus a numerical
    integral, in the default geometry. A count of rows is exact if it is a multiple of n.

    Args:
        Phi: The design, with a row for each measurement, made or planned.
        prior: A linear prior, or its text.
        sigma: The noise's standard deviation. With neither this nor ``z`` it is 1.
        z: A pilot response to estimate it from.
        violation: Count the rows, drawn like those of ``Phi``, that detect this root mean square
            shift in the fitted values.
        gap: Count those that detect this gap between the two sides of any one equation.
        alpha: The level of the test.
        power: The chance of rejecting that counts as detecting.
        gate: As for ``fit``.
        weights: As for ``fit``.
        names: As for ``fit``.
        rule: As for ``fit``.

    Returns:
        The detectable violation, the rows needed, and curves of power and risk.

    >>> Phi = np.tile(np.eye(2), (10, 1))
    >>> found = plan(Phi, "[a] = [b]", sigma=1.0, gap=0.5, names=["a", "b"])
    >>> round(found.detectable_gaps["[a] = [b]"], 2), found.needs[0].rows
    (1.32, 128)
    """
    alpha, power = checked_level(alpha, "alpha"), checked_level(power, "power", 0.8)
    if power <= alpha:
        raise ValueError(f"power is {power:g}, which chance alone reaches. Set it above alpha.")
    response = np.zeros(real_array(Phi, "Phi").shape[:1]) if z is None else z
    problem = prepare(Phi, response, [prior], weights=weights, names=names)
    sigma, source = _sigma(problem, sigma, has_pilot=z is not None)
    law, rule = problem.hypothesis(prior), checked_choice(rule, "rule", RULES)
    law = law.as_linear("A plan")
    rows, size, count = (
        len(problem.residuals.values),
        law.prior.size,
        law.prior.linear("A plan").codimension,
    )
    if not count:
        raise ValueError("The prior constrains nothing. Give it at least one equation.")
    # A violation of one step has noncentrality 1, and so has at least a gap of one standard error.
    step = sigma / np.sqrt(problem.total_weight)
    gap_errors = gap_per_noise(problem, law) * sigma / problem.unit[0]
    test = _Test(count, size, alpha)
    steps = np.sqrt(_noncentrality(power, test.critical(rows), count, rows - size))
    asked: list[tuple[float, float | None]] = []
    if violation is not None:
        asked.append((checked_positive(violation, "violation") / step, None))
    if gap is not None:
        asked.append((checked_positive(gap, "gap") / gap_errors.max(), float(gap)))
    grid = np.linspace(0, 2 * steps, CURVE_POINTS)
    threshold = test.critical(rows) if gate else 1.0
    blocks = {
        "free": np.full(CURVE_POINTS, count),
        "hard": grid**2,
        "spade": _risk(max(threshold, 1), grid**2, count, rows - size)
        if rule == "stein"
        else _minimax_risk(grid**2, count, rows - size),
    }
    return Plan(
        rows=rows,
        df_num=count,
        df_den=rows - size,
        alpha=alpha,
        power=power,
        gate=bool(gate),
        rule=rule,
        noise=float(step * np.sqrt(rows)),
        noise_source=source,
        detectable=float(steps * step),
        detectable_gaps=dict(zip(law.texts, (steps * gap_errors).tolist(), strict=True)),
        crossover=float(np.sqrt(count) * step),
        needs=[
            Need(float(x * step), of, float(test.power(x, rows)), test.rows_needed(x, rows, power))
            for x, of in asked or [(steps / share, None) for share in (2, 4, 10)]
        ],
        violations=grid * step,
        powers=test.power(grid, rows),
        risks={name: (size - count + risk) * step**2 for name, risk in blocks.items()},
    )


class _Test(NamedTuple):
    """The F test at any number of rows. ``steps`` is the root of the noncentrality."""

    constraints: int
    size: int
    alpha: float

    def critical(self, rows: int) -> float:
        return float(static_critical(self.alpha, self.constraints, rows - self.size))

    def power(self, steps: float | np.ndarray, rows: int) -> np.ndarray:
        with np.errstate(over="ignore"):
            noncentrality = np.square(steps)
        df = float(self.constraints), float(rows - self.size)
        return _tail(np.minimum(noncentrality, 1e200), self.critical(rows), *df)

    def rows_needed(self, steps: float, present: int, power: float) -> int:
        def is_enough(rows: int) -> bool:
            return bool(self.power(steps * np.sqrt(rows / present), rows) >= power)

        candidates = range(self.size + 1, MOST_ROWS)
        if not is_enough(candidates[-1]):
            raise ValueError(
                f"Detecting so small a violation takes over {MOST_ROWS:.0e} rows. Check that it "
                "is in the units of the response."
            )
        return candidates[bisect_left(candidates, True, key=is_enough)]


def _sigma(problem: Problem, sigma: float | None, has_pilot: bool) -> tuple[float, str]:
    if len(problem.unit) > 1:
        raise ValueError("A plan is for one response. Make one for each.")
    if sigma is not None:
        if has_pilot:
            raise ValueError("Give sigma or a response to estimate it from, not both.")
        return checked_positive(sigma, "sigma"), "given"
    if not has_pilot:
        return float(np.sqrt(problem.total_weight / len(problem.residuals.values))), "unit"
    if problem.residuals.exact[0]:
        raise ValueError(
            "The response is fitted exactly, so it shows no noise. Give sigma instead."
        )
    return float(problem.sigma[0]), "estimated"


def _detection(found: Plan) -> str:
    noise = {
        "given": f"The noise is {found.noise:.4g}, as given.",
        "estimated": f"The noise is {found.noise:.4g}, estimated from the response.",
        "unit": "No noise level was given (sigma), so sizes are in its standard deviations.",
    }
    return paragraph(
        f"With {counted(found.rows, 'row')}, the smallest detectable violation is",
        f"{found.detectable:.3g}, or {percent(found.detectable / found.noise)} of the noise.",
        f"The test of {counted(found.df_num, 'constraint')} at level {found.alpha:g} rejects it",
        f"with power {found.power:g}.",
        "A violation is the root mean square shift in the fitted values.",
        noise[found.noise_source],
        "It is taken to be normal and independent, with equal variance after any weights.",
    )


def _gaps(found: Plan) -> str:
    rows = [[text, f"{gap:.3g}"] for text, gap in found.detectable_gaps.items()]
    count = f" ({MOST_EQUATIONS} of {len(rows)})" if len(rows) > MOST_EQUATIONS else ""
    heading = f"The gap between an equation's two sides that is enough to be detected{count}:"
    return f"{heading}\n{table([['equation', 'gap'], *rows[:MOST_EQUATIONS]])}"


def _needs(found: Plan) -> str:
    rows = [
        [f"{violation:.3g}" + (f" (a gap of {gap:g})" if gap else ""), f"{now:.2f}", f"{count:,}"]
        for violation, gap, now, count in found.needs
    ]
    heading = f"Rows like these that are needed for power {found.power:g}:"
    return f"{heading}\n{table([['violation', 'power now', 'rows needed'], *rows])}"


def _risks(found: Plan) -> str:
    rows = [["violation", "power", "free", "hard", "SPADE"]]
    for point in range(0, CURVE_POINTS, 10):
        risks = (f"{risk[point]:.3g}" for risk in found.risks.values())
        rows.append([f"{found.violations[point]:.3g}", f"{found.powers[point]:.2f}", *risks])
    ratio = found.risks["spade"] / found.risks["free"]
    summary = paragraph(
        f"The hard fit beats the free one below a violation of {found.crossover:.3g}. SPADE's risk",
        f"is {ratio[0]:.2f} times the free fit's if the prior holds, and {ratio.max():.2f} times",
        "at the worst violation in this range.",
    )
    return f"Risk, as the mean squared error of the fitted values:\n{table(rows)}\n\n{summary}"
