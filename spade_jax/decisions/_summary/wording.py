"""A result in words: the decision, the size of the violation, and the coefficients."""

from collections.abc import Mapping, Sequence

import numpy as np

from spade_jax._text import counted, paragraph, percent, printable, quoted, table
from spade_jax.decisions._summary.estimates import Estimates
from spade_jax.decisions._summary.evidence import CONFIDENCE, Equation, Evidence, Violation
from spade_jax.priors.energy import Hamiltonian

# A violation under this share of the noise adds under 1% to the squared error of a prediction.
NEGLIGIBLE = 0.1
MOST_EQUATIONS = 5
MOST_RESPONSES = 10


def violation(result: Estimates, size: Violation, rejected: bool) -> str:
    """How large the violation is, and what that means."""
    if result.noise_free:
        moved = f"Imposing it would move the fitted values by {size.observed:.3g} (rms)."
        return moved if rejected and np.ndim(result.sigma2) == 0 else ""
    return paragraph(
        f"Size of the violation: imposing the law moves the fitted values by {size.observed:.3g}",
        f"(root mean square{_unit(result)}), and the noise is {size.noise:.3g}. The true shift is",
        f"{_interval(size)} ({CONFIDENCE:.0%} confidence interval).",
        _meaning(result, size, rejected),
    )


def _meaning(result: Estimates, size: Violation, rejected: bool) -> str:
    most = f"{percent(size.upper / size.noise)} of the noise"
    negligible = size.upper < NEGLIGIBLE * size.noise
    spread = float(np.std(result.residuals.fitted)) if np.ndim(result.sigma2) == 0 else 0.0
    if not rejected:
        if negligible:
            return f"Any violation is negligible for prediction: at most {most}."
        return f"This does not show that the law holds: the data allow a violation of {most}."
    if negligible:
        return f"The violation is detectable, but negligible for prediction: at most {most}."
    if size.upper < NEGLIGIBLE**2 * spread:
        share = percent(size.upper / spread)
        return f"The violation is detectable, but small: at most {share} of the signal's spread."
    if not size.lower:  # the interval leaves out only half as much of a tail as the test does
        return f"The evidence is too weak to say how small the violation is. It is at most {most}."
    return f"The violation is {percent(size.lower / size.noise)} to {most}."


def equations(stated: Sequence[Equation], exact: bool, owner: str = "") -> str:
    """The table of a prior's equations. A single one is in the opening already."""
    if len(shown := stated[:MOST_EQUATIONS]) < 2:
        return ""
    rows = [[e.text, f"{e.gap:.4g}", f"{e.se:.3g}", f"{e.t:.2f}"] for e in shown]
    rows.insert(0, ["equation", "left - right", "std. error", "t"])
    count = f" ({len(shown)} of {len(stated)})" if len(shown) < len(stated) else ""
    heading = f"{owner or 'The prior'} at the free fit, the most violated first{count}:"
    return f"{heading}\n{table([row[:2] for row in rows] if exact else rows)}"


def tests(
    result: Estimates,
    evidence: Mapping[str, Evidence],
    verdicts: Sequence[str],
    detailed: Sequence[str],
) -> list[str]:
    """The table of tests, then the equations of the priors named in ``detailed``."""
    rows = [["prior", "decision", "F", "df", "p", "violation"]]
    for (name, test), verdict in zip(evidence.items(), verdicts, strict=False):
        numbers = [_f(test), f"{test.df_num}, {_df(test)}", _p(test), _interval(test.violation)]
        rows.append([printable(str(name)), verdict, *numbers])
    level = next(iter(evidence.values())).violation.noise
    legend = paragraph(
        f"The violation is a {CONFIDENCE:.0%} confidence interval for the root mean square shift",
        f"in the fitted values{_unit(result)}; the noise is {level:.3g}. A prior that is not",
        "rejected may still be violated by as much as the upper limit.",
    )
    return [
        table(rows),
        "" if result.noise_free else legend,
        *(
            equations(evidence[name].equations, result.noise_free, names([name]))
            for name in detailed
        ),
    ]


def conserved(energy: Hamiltonian | None, ratios: Mapping[str, tuple[float, float]]) -> str:
    """What a lossless system conserves, and its masses."""
    lines = [] if energy is None else [f"The conserved energy:\n  {energy!r}"]
    if ratios:
        first, *others = map(printable, ratios)
        pairs = zip(others, list(ratios.values())[1:], strict=True)
        masses = [
            f"m({name}) / m({first}) = {r:.4g} ± {se:.2g} (inverse {1 / r:.4g})"
            for name, (r, se) in pairs
        ]
        lines.append("\n  ".join(["The ratios of the masses, taken as point masses:", *masses]))
    return "\n".join(lines)


def coefficients(result: Estimates) -> str:
    columns = [
        ("free", result.theta_free, ".6g"),
        ("std. error", result.se_free, ".3g"),
        ("hard", result.theta_hard, ".6g"),
        ("std. error", result.se_hard, ".3g"),
        ("SPADE", result.theta, ".6g"),
    ]
    rows = [["term", *(title for title, _, _ in columns)]]
    for index, name in enumerate(result.names):
        rows.append([name, *(format(values[index] + 0.0, form) for _, values, form in columns)])
    return f"Coefficients: the free fit ignores the law, and the hard fit obeys it.\n{table(rows)}"


def noise(result: Estimates) -> str:
    rows = counted(result.rows, "weighted row" if result.weighted else "row")
    if result.noise_free:
        return f"{rows}, fitted exactly: each verdict says whether a prior holds to rounding."
    if (fit := result.goodness_of_fit) is not None:
        goodness = f"chi-square({fit.df}) = {fit.chi2:.4g}, p = {fit.p_value:.4g}"
        return (
            f"{counted(result.rows, 'row')} with known errors."
            + f" The free fit has {goodness}." * bool(fit.df)
        )
    covariance = f"{result.covariance} covariance"
    if result.autoregression:
        terms = ", ".join(f"{value:.3g}" for value in result.autoregression)
        covariance = f"generalised least squares for AR({result.lags}) noise ({terms})"
    elif result.lags is not None:
        covariance += f" with {counted(result.lags, 'lag')}"
    if result.clusters is not None:
        covariance += f" over {counted(result.clusters, 'cluster')}"
    if result.bootstrap:
        covariance += f"; p from the wild bootstrap on {result.bootstrap:,} patterns of signs"
    deviations = np.sqrt(np.atleast_1d(result.sigma2))
    levels = ", ".join(f"{level:.4g}" for level in deviations)
    if len(deviations) > MOST_RESPONSES:
        levels = f"from {deviations.min():.4g} to {deviations.max():.4g}"
    each = " by response" if np.ndim(result.sigma2) else ""
    weight = " at weight 1" if result.weighted else ""
    return paragraph(f"{rows}; {covariance}; residual standard deviation{each}{weight} {levels}.")


def names(given: Sequence[str]) -> str:
    """Every name, quoted."""
    return ", ".join(quoted(str(name)) for name in given) or "none"


def statistic(test: Evidence) -> str:
    """The test in a few symbols."""
    if test.df_den == np.inf:
        return (
            f"chi-square({test.df_num}) = {test.df_num * test.f_statistic:.4g}, p {_p(test, '= ')}"
        )
    return f"F({test.df_num}, {_df(test)}) = {_f(test)}, p {_p(test, '= ')}"


def brief_statistic(test: Evidence) -> str:
    """The same with the p-value first, and no more digits than a reader needs."""
    p_value = _p(test, "= ", ".3g" if test.p_value > 1e-3 else ".1g")
    return f"p {p_value}, {statistic(test).rpartition(', p ')[0]}"


def _unit(result: Estimates) -> str:
    return ", each response in units of its own noise" if np.ndim(result.sigma2) else ""


def _interval(size: Violation) -> str:
    return f"{size.lower:.3g}" + (f" to {size.upper:.3g}" if size.upper > size.lower else "")


def _f(test: Evidence) -> str:
    return f"{test.f_statistic:.4g}"


def _df(test: Evidence) -> str:
    return f"{test.df_den:.1f}".removesuffix(".0")


def _p(test: Evidence, equals: str = "", form: str = ".4g") -> str:
    underflowed = test.p_value < 1e-300 and np.isfinite(test.f_statistic)
    return "< 1e-300" if underflowed else f"{equals}{test.p_value:{form}}"
