"""Reasons to doubt a result's test, each with the option to use instead."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, cast

import numpy as np
from scipy import special

from spade_jax._text import Objection, quoted
from spade_jax.decisions._diagnostics.residuals import Residuals
from spade_jax.decisions._summary.estimates import Estimates
from spade_jax.decisions._summary.evidence import Evidence
from spade_jax.decisions.fitted import Choices, Fitted, Test
from spade_jax.kernels import Decision, NoVerdictError, Prior, Status
from spade_jax.kernels.covariances.clusters import LEAST_SHARE
from spade_jax.kernels.covariances.keywords import CLUSTERED, SERIAL
from spade_jax.kernels.deciding.uncertainty import Uncertainty
from spade_jax.kernels.priors.interface import AnyPrior
from spade_jax.priors.fields import Origin
from spade_jax.priors.hypothesis import Hypothesis
from spade_jax.priors.lossless import coefficients_of

if TYPE_CHECKING:
    from spade_jax.decisions._regression.problem import Problem

# Below these counts per constraint, the sandwich tests reject a true prior far too often.
CLUSTERS_PER_CONSTRAINT = 20
ROWS_PER_CONSTRAINT = 100
STRONG_CORRELATION = 0.3
# Dividing each response by its estimated noise raises F by up to sqrt(2 m) / (n - q) of its
# standard deviations. A quarter of one takes a test at 5% to 8%.
MANY_CONSTRAINTS, NOTABLE_BIAS = 50, 0.25
FEW_DF = 10
FEWEST_COUNTS = 4  # distinct ones, to see that the errors follow them
MISFIT_LEVEL = 0.01
MOST_NAMED = 3
# An error of a half in chi-square takes a p-value of 0.05 to 0.037 or 0.068.
NOTABLE_BLUR = 0.5
# A law holds for exact data if it misses by some ten steps, which is here 0.01% of their range.
COARSE_SHARE = 1e-5
# A variance that is too large by a tenth takes a test at 5% to 4%.
NOTABLE_INFLATION = 1.1
SENSOR_NOISE = (
    "Do not trust this verdict: the rows are successive snapshots, and their residuals show noise "
    "in the measurements. That noise is in the terms too, so it shrinks the fitted matrix towards "
    "zero, and a true law is rejected. No covariance mends that. Use spade-jax dynamics "
    "(sj.dynamics.fit_trajectories), which allows for it, or fit the whole path with fit_model."
)
# A law of energy must fail this clearly beyond a looser one, or slight friction could be at fault.
BEYOND = 1e-3
# Past this many coefficients, the fit under lossless is too slow to make unasked.
LARGEST_UNASKED = 200
CAUSES = {
    "lossless": "The states may be in another order than positions and then momenta, the masses "
    "may differ, a magnetic force may act, or forces may lack their reactions.",
    "time-reversible": "The velocities may not be the momenta, as when the masses differ or a "
    "mass depends on position. This needs motion in both directions, since drag as v**2 in one "
    "direction looks reversible too.",
}


def cautions(result: Estimates, tests: Sequence[Evidence], level: float) -> list[str]:
    """Everything that speaks against the assumptions or accuracy of tests at this level."""
    found: list[str] = []
    if not result.noise_free:
        found += _count_cautions(result)
        found += map(Objection, _misfit_cautions(result) + _residual_cautions(result))
        found += covariance_cautions(result, tests, level) + _nesting_cautions(result)
    if result.inaccurate:
        found.append(Status.INACCURATE.message)
    if result.residuals.exact.any() and not result.residuals.exact.all():
        found.append(
            "A response is fitted exactly. Equations on it alone that hold still count as degrees "
            "of freedom, which weakens the test: leave that response out."
        )
    return found


def covariance_cautions(result: Estimates, tests: Sequence[Evidence], level: float) -> list[str]:
    """Too few rows or clusters for the covariance."""
    if support := _support_cautions(result, tests, level):
        return list(map(Objection, support))
    # A test that rejects too often casts no doubt on a prior that it did not reject.
    may_reject = any(test.p_value < level * len(tests) for test in tests)
    liberal = _size_cautions(result, tests)
    return list(map(Objection, liberal)) if may_reject else liberal


def serial_cautions(result: Estimates, remedy: str) -> list[str]:
    """Successive residuals are correlated, and the covariance takes them as independent."""
    correlation = result.residuals.serial_correlation
    if correlation is None or result.covariance in (*SERIAL, *CLUSTERED):
        return []
    return [
        Objection(
            f"The residuals show serial correlation ({correlation:.2f} between successive rows), "
            f"which can make the p-value wrong. If the rows are in time order use "
            f"{advice(remedy)}, and if they come in groups give clusters and "
            f"{advice('cluster', bootstrap=True)}. Otherwise a term may be missing."
        )
    ]


def advice(covariance: str, bootstrap: bool = False) -> str:
    """An option as Python and the command line spell it."""
    keyword, flag = (", bootstrap=999", " --bootstrap 999") if bootstrap else ("", "")
    return f'covariance="{covariance}"{keyword} (--covariance {covariance}{flag})'


def _misfit_cautions(result: Estimates) -> list[str]:
    fit = result.goodness_of_fit
    if fit is None or not min(fit.p_value, 1 - fit.p_value) < MISFIT_LEVEL:
        return []
    cause = "too small or a term is missing, and the test rejects too often"
    if fit.p_value > 0.5:
        cause = "too large or correlated, and the test rejects too seldom"
    return [
        f"The free fit is {'poor' if fit.p_value < 0.5 else 'too good'}: chi-square is "
        f"{fit.chi2:.4g} on {fit.df} degrees of freedom. The errors are {cause}. To take the "
        "noise's size from the data, give weights of 1 / error**2 in place of errors."
    ]


def _nesting_cautions(result: Estimates) -> list[str]:
    """The factor (n - 1) / (n - k) counts the levels within clusters, which cost them nothing."""
    spare = result.rows - result.residuals.coefficient_count
    if (inflation := 1 + result.residuals.nested / max(spare, 1)) < NOTABLE_INFLATION:
        return []
    return [
        f"The covariance 'cluster' counts the {result.residuals.nested:,} levels that lie within "
        f"single clusters as coefficients, which makes the standard errors {inflation**0.5:.2f} "
        f"times too large, so the test rejects too seldom. Use {advice('cr2')}."
    ]


def _counts(residuals: Residuals) -> np.ndarray | None:
    """The one response on the sample's rows, if it holds whole numbers and none is negative."""
    values = residuals.kept.responses[: len(residuals.sample)]
    are_counts = values.shape[1] == 1 and np.all((values >= 0) & (values % 1 == 0))
    return values[:, 0] if are_counts else None


def _family_advice(family: str) -> str:
    return f'family="{family}" (--family {family}) with fit_table or fit_model'


def _count_cautions(result: Estimates) -> list[str]:
    """Errors of sqrt(n) give the low counts too much weight, which pulls the fit down by one."""
    if (counts := _counts(result.residuals)) is None or len(np.unique(counts)) < FEWEST_COUNTS:
        return []
    large = counts >= np.median(counts[counts > 0])
    variances = result.residuals.sample_root_weights[large] ** -2.0
    # A line through the origin, or within a count or two of it, as sqrt(n + 1) gives.
    gaps = variances / variances.max() * counts.max() - counts[large]
    follow = np.ptp(variances) > 0 and np.corrcoef(variances, counts[large])[0, 1] > 0.9999
    if not (follow and abs(gaps).max() < 2):
        return []
    bias = np.sqrt(np.mean(1 / np.maximum(counts, 1)) * result.rows)
    caution = (
        "The errors are the square roots of the counts. That makes the fit about one count too "
        f"low, which is {bias:.2g} standard errors here. Leave them out, and use "
        f"{_family_advice('poisson')}."
    )
    return [Objection(caution) if bias > NOTABLE_BIAS else caution]


def rounding_cautions(problem: "Problem", values: np.ndarray) -> list[str]:
    """A warning if a model's values lie so far from zero that rounding them moves the verdict."""
    spacings = np.spacing(values[np.isfinite(values)])
    spacing = np.hypot.reduce(spacings, initial=0) / np.sqrt(len(spacings))
    if problem.noise_free:
        is_coarse = spacing > COARSE_SHARE * (np.nanmax(values) - np.nanmin(values)) > 0
    else:
        # In each of the two fits, a rounding error of spacing / sqrt(12) multiplies each residual.
        noise = problem.sigma[0] * np.sqrt(problem.rows / problem.total_weight)
        is_coarse = 2 * np.sqrt(problem.rows / 6) * spacing > NOTABLE_BLUR * noise
    if not is_coarse:
        return []
    return [
        Objection(
            f"The values lie so far from zero that they are rounded in steps of {spacing:.2g}, "
            "which can change the verdict. Subtract their origin from the data and from the model."
        )
    ]


def _outlier_caution(residuals: Residuals) -> str:
    named, count = [], len(residuals.outliers)
    for row, term, value, distance in residuals.outliers[:MOST_NAMED]:
        place = residuals.places.get(row, f"row {row} (counted from 0)")
        what = "the response" if term is None else f"the term {quoted(term)}"
        rest = "the fit of the other rows" if term is None else "its other values"
        named.append(
            f"at {place} {what} is {value:.6g}, which is {distance:.3g} standard deviations "
            f"from {rest}"
        )
    subject = "One row dominates" if count == 1 else f"{count} rows dominate"
    more = f"; and {count - MOST_NAMED} more" if count > MOST_NAMED else ""
    return (
        f"{subject} the fit, so the verdict may be wrong: {'; '.join(named)}{more}. Look for a "
        "slip or a code for a missing value, and correct it or leave the row out."
    )


def _residual_cautions(result: Estimates) -> list[str]:
    residuals, classical, found = result.residuals, result.covariance == "classical", []
    if residuals.outliers:
        found.append(_outlier_caution(residuals))
    if (t := residuals.offset) is not None:
        found.append(
            f"The residuals' mean is not zero (t = {t:.3g}), so the constant term 1 may be "
            "missing. Add it to the terms, or a column of ones to Phi, before you try another "
            "covariance."
        )
    unstate = ""
    if result.goodness_of_fit is not None:
        unstate = (
            " A covariance estimates the noise, so give weights of 1 / error**2 in place of errors."
        )
    if residuals.is_seen_through_noise:
        return [*found, SENSOR_NOISE]
    serial = serial_cautions(result, "ar")
    found += [caution + unstate for caution in serial]
    if (
        result.covariance in ("classical", "multivariate", "ar")
        and (p_value := residuals.unequal_variance) is not None
    ):
        use = "If it remains once the correlation is mended, use" if serial else "Use"
        remedy = f"{use} {advice('hc3', bootstrap=True)}, or give weights."
        if result.covariance == "ar":
            blocks = advice("cluster", bootstrap=True)
            remedy = f"Give weights, or take long blocks of rows as clusters with {blocks}."
        if (counts := _counts(residuals)) is not None:
            kind = "binomial" if counts.max() == 1 else "poisson"
            remedy += f" If the values are counts, it is better to use {_family_advice(kind)}."
        found.append(
            f"The residuals have unequal variance (Koenker's test, p = {p_value:.2g}), which can "
            f"make the p-value wrong. {remedy}{unstate}"
        )
    if classical and (correlation := residuals.response_correlation) is not None:
        found.append(
            f"The residuals of two responses are correlated ({correlation:.2f}), which matters "
            f"for a prior that spans both. Use {advice('multivariate')}."
        )
    if result.covariance == "ar" and result.responses and residuals.serial_correlation is not None:
        found.append(
            "The responses share one autoregression, which leaves serial correlation in one of "
            f"them ({residuals.serial_correlation:.2f}). Fit each alone, or take long blocks of "
            f"rows as clusters with {advice('cluster', bootstrap=True)}."
        )
    return found


def _support_cautions(result: Estimates, tests: Sequence[Evidence], level: float) -> list[str]:
    """Too few rows or clusters bear on what a prior constrains."""
    unit = "row" if result.clusters is None else "cluster"
    if min(test.support.share for test in tests) < LEAST_SHARE:
        return [
            f"Do not trust this verdict: one {unit}, or very few, carry a term that the prior "
            f"constrains, so its effect cannot be told from their noise. No covariance mends "
            f"that. Add {unit}s that have the term, or leave it out of the prior."
        ]
    if result.bootstrap:
        is_whole = result.bootstrap == 2 ** min(result.clusters or result.rows, 60)
        least = 2 / result.bootstrap if is_whole else 1 / (result.bootstrap + 1)
        remedy = (
            f"Add {unit}s, or use {advice('cr2' if result.clusters else 'hc3')}."
            if is_whole
            else "Take more draws."
        )
        if least > level:
            return [
                f"This bootstrap gives no p below {least:.2g}, so it can never reject a "
                f"prior by itself. {remedy}"
            ]
    df = min(test.support.df for test in tests)
    if result.covariance == "cluster" and df < min(FEW_DF, (result.clusters or 0) / 4):
        fault = "too seldom" if result.bootstrap else "too often"
        return [
            f"Few clusters carry what the prior constrains: they give {df:.2g} degrees of "
            f"freedom, so this test rejects {fault}. Use {advice('cr2')}."
        ]
    return []


def _size_cautions(result: Estimates, tests: Sequence[Evidence]) -> list[str]:
    count = max(test.df_num for test in tests)
    liberal = "so this test rejects a true prior too often"
    if result.bootstrap:
        return []
    if result.covariance == "cluster" and (result.clusters or 0) < CLUSTERS_PER_CONSTRAINT * count:
        return [
            f"There are only {result.clusters} clusters, {liberal}. Use "
            f"{advice('cluster', bootstrap=True)}."
        ]
    spare = result.rows - len(result.residuals.terms)
    is_many = count >= MANY_CONSTRAINTS and (2 * count) ** 0.5 > NOTABLE_BIAS * spare
    if result.covariance == "classical" and result.responses and is_many:
        return [
            f"There are few rows for so many responses, {liberal}. Use {advice('multivariate')}."
        ]
    few_rows = result.rows < ROWS_PER_CONSTRAINT * count
    if few_rows and result.covariance in ("hc0", "hc1", "hc2"):
        return [
            f"There are few rows per constraint, {liberal}. Use {advice('hc3', bootstrap=True)}."
        ]
    correlation = result.residuals.serial_correlation or 0
    if result.covariance == "hac" and (few_rows or abs(correlation) > STRONG_CORRELATION):
        cause = "There are few rows per constraint" if few_rows else "The correlation is strong"
        return [f"{cause}, {liberal}. Use {advice('ar')}."]
    return []


def coordinate_cautions(fitted: Fitted, test: Test, level: float, one_way: bool) -> list[str]:
    """What to say of a rejected ``hamiltonian``, ``port-hamiltonian`` or ``lossless``.

    Such a law may fail only for the coordinates that it was stated in, and not for friction. If
    a velocity runs ``one_way``, the data cannot show that the motion is reversible.
    """
    origin = getattr(test.given.prior, "origin", None)
    if origin is None or (verdict := test.decision).p_value >= level:
        return []
    for name, other in _kept(fitted, origin, level, one_way):
        both = verdict
        looser = _law(origin, name)
        if (
            isinstance(looser, Prior)
            and name == "time-reversible"
            and isinstance(test.given.prior, Prior)
        ):
            both = _decided(fitted, test.given.prior.named(None) & looser, level) or verdict
        extra = [d.df_num * d.f_statistic for d in (both, other)]
        if special.chdtrc(max(both.df_num - other.df_num, 1), max(extra[0] - extra[1], 0)) < BEYOND:
            return [
                Objection(
                    f"The cause of the rejection of {origin.law} is the coordinates and not "
                    f"friction: the prior {name} is not rejected (p = {other.p_value:.2g}). "
                    f"{CAUSES[name]} To ask about friction, use the prior {name}."
                )
            ]
    if (
        origin.law == "lossless"
        or len(origin.basis.states) < 4
        or not _breaks_a_coupling(fitted, test, origin)
    ):
        return []
    return [
        Objection(
            f"The law {origin.law} takes the states as positions and then momenta, as if all "
            "masses were equal, and that may add to its rejection. Put the positions first and "
            f"give the masses, as in '{origin.law}(1, 2.5)', or use the prior lossless."
        )
    ]


def _kept(
    fitted: Fitted, origin: Origin, level: float, one_way: bool
) -> Iterator[tuple[str, Decision]]:
    """The looser laws without friction that the data do not reject. Each keeps volumes."""
    names = [] if one_way else ["time-reversible"]
    if (
        origin.law != "lossless"
        and len(origin.basis.states) > 2
        and len(fitted.origin) <= LARGEST_UNASKED
    ):
        volumes = _decided(fitted, _law(origin, "divergence-free"), BEYOND * level)
        if volumes is not None and not volumes.rejected:
            names.insert(0, "lossless")
    for name in names:
        if (
            found := _decided(fitted, _law(origin, name), level)
        ) is not None and not found.rejected:
            yield name, found


@lru_cache(maxsize=16)
def _law(origin: Origin, name: str) -> AnyPrior | None:
    try:
        return Hypothesis.from_text(name, coefficients_of(origin.basis, origin.order)).prior
    except ValueError:  # it cannot be stated on these terms
        return None


def _decided(fitted: Fitted, prior: AnyPrior | None, level: float) -> Decision | None:
    try:
        return (
            None
            if prior is None
            else fitted.test(Hypothesis.from_prior(prior), Choices(level)).decision
        )
    except NoVerdictError:
        return None


def _breaks_a_coupling(fitted: Fitted, test: Test, origin: Origin) -> bool:
    """Whether an equation clearly fails that holds no damping, and so could hold other masses."""
    rows = test.law.rows
    gaps = abs(rows @ (test.parts.free + fitted.origin) - test.law.target)
    broken = gaps > -special.ndtri(BEYOND) * np.linalg.norm(
        rows @ cast(Uncertainty, test.errors[0]).root, axis=1
    )
    volumes = _law(origin, "divergence-free")
    damping = (
        volumes.constraints.any(axis=0)
        if isinstance(volumes, Prior)
        else np.zeros(rows.shape[1], bool)
    )
    return bool(
        np.any(broken & (np.count_nonzero(rows, axis=1) > 1) & ~rows[:, damping].any(axis=1))
    )
