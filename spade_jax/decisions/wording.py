"""A result in words: the decision, the size of the violation, and the coefficients."""

from collections.abc import Sequence

import numpy as np

from spade_jax.decisions.evidence import Equation, Evidence, Violation
from spade_jax.decisions.laws import FREE
from spade_jax.decisions.layout import counted, paragraph, percent, table
from spade_jax.decisions.noncentral import CONFIDENCE
from spade_jax.decisions.results import (
    DiscoverResult,
    FitResult,
    Result,
    SelectResult,
    SeveralResult,
)
from spade_jax.features.names import printable, quoted

# A violation under this share of the noise adds under 1% to the squared error of a prediction.
NEGLIGIBLE = 0.1
MOST_EQUATIONS = 5
PROCEDURES = {"bh": "Benjamini-Hochberg", "by": "Benjamini-Yekutieli"}


def report(result: Result, warned: bool = True) -> str:
    """The whole report, with the decision first and, if ``warned``, the warnings last."""
    match result:
        case FitResult():
            sections = _fit_sections(result)
        case SelectResult():
            sections = _select_sections(result)
        case DiscoverResult():
            sections = _discover_sections(result)
    sections += [_coefficients(result), _noise(result)]
    sections += [paragraph("Warning:", warning) for warning in result.warnings if warned]
    return "\n\n".join(filter(None, sections))


def headline(result: Result) -> str:
    """The decision in one sentence."""
    if isinstance(result, SelectResult):
        if result.selected == FREE:
            return "Selected: free. The data reject every prior of the chain."
        return f"Selected: {_names([result.selected])}, the strictest prior that is not rejected."
    if isinstance(result, DiscoverResult):
        return f"Relaxed: {_names(result.relaxed)}. Kept: {_names(result.kept)}."
    assert isinstance(result, FitResult)
    if not result.df_num:
        return "The prior constrains nothing, so there is nothing to test."
    if result.noise_free:
        verdict = "does not hold, so it is rejected" if result.rejected else "holds exactly"
        return f"The data are free of noise, and the prior {verdict}."
    test = f"F({result.df_num}, {_df(result)}) = {_f(result)}, p {_p(result, '= ')}"
    verdict = "rejected" if result.rejected else "not rejected"
    return f"The prior is {verdict} at level {result.alpha:g}: {test}."


def _fit_sections(result: FitResult) -> list[str]:
    if not result.df_num:
        return [paragraph(headline(result), "The estimate is the free fit.")]
    if result.shrinkage == 0:
        action = "SPADE imposes it exactly."
    elif result.shrinkage == 1:
        action = "SPADE keeps the free fit."
    else:
        kept = f"keeps {percent(result.shrinkage)} of the part of the free fit that violates it."
        action = f"SPADE {kept}" if result.gate else f"With the gate off, SPADE {kept}"
    return [
        f"{paragraph(headline(result))}\n{action}",
        _violation(result),
        _equations(result.equations, result.noise_free),
    ]


def _violation(result: FitResult) -> str:
    size = result.violation
    if result.noise_free:
        moved = f"Imposing it would move the fitted values by {size.observed:.3g} (rms)."
        return moved if result.rejected and np.ndim(result.sigma2) == 0 else ""
    return paragraph(
        f"Size of the violation: {_interval(size)} ({CONFIDENCE:.0%} confidence interval), as the",
        f"root mean square shift in the fitted values{_unit(result)}. The free and hard fits",
        f"differ by {size.observed:.3g}, and the noise is {size.noise:.3g}.",
        _meaning(result, size),
    )


def _meaning(result: FitResult, size: Violation) -> str:
    most = f"{percent(size.upper / size.noise)} of the noise"
    negligible = size.upper < NEGLIGIBLE * size.noise
    spread = float(np.std(result.residuals.fitted)) if np.ndim(result.sigma2) == 0 else 0.0
    if not result.rejected:
        if negligible:
            return f"Any violation is negligible for prediction: at most {most}."
        return f"This does not show that the law holds: the data allow a violation of {most}."
    if negligible:
        return f"The violation is detectable, but negligible for prediction: at most {most}."
    if size.upper < NEGLIGIBLE**2 * spread:
        share = percent(size.upper / spread)
        return f"The violation is detectable, but small: at most {share} of the signal's spread."
    return f"The violation is {percent(size.lower / size.noise)} to {most}."


def _equations(equations: Sequence[Equation], exact: bool, owner: str = "") -> str:
    shown = equations[:MOST_EQUATIONS]
    rows = [[e.text, f"{e.gap:.4g}", f"{e.se:.3g}", f"{e.t:.2f}"] for e in shown]
    rows.insert(0, ["equation", "left - right", "std. error", "t"])
    order = ", the most violated first" if len(equations) > 1 else ""
    count = f" ({len(shown)} of {len(equations)})" if len(shown) < len(equations) else ""
    heading = f"{owner or 'The prior'} at the free fit{order}{count}:"
    return f"{heading}\n{table([row[:2] for row in rows] if exact else rows)}"


def _select_sections(result: SelectResult) -> list[str]:
    names = [*result.tests, FREE]
    index = names.index(result.selected)
    verdicts = ["rejected"] * index + ["selected"] + ["not needed"] * len(names)
    level = f"Each prior is tested at level {result.alpha:g} / {len(names)}."
    action = "SPADE imposes it exactly."
    if index:
        fit = "free fit" if result.selected == FREE else "fit under it"
        action = (
            f"SPADE keeps {percent(result.shrinkage)} of the part of the {fit} that violates "
            f"{_names([names[index - 1]])}."
        )
    return [
        f"{paragraph(headline(result))}\n{paragraph(action, level)}",
        *_tests(result, verdicts, names[max(index - 1, 0) : index]),
    ]


def _discover_sections(result: DiscoverResult) -> list[str]:
    verdicts = [
        f"relaxed ({percent(share)})" if name in result.relaxed else "kept"
        for name, share in result.shrinkage.items()
    ]
    action = paragraph(
        f"The false discovery rate is held at {result.q:g} ({PROCEDURES[result.method]}).",
        "SPADE imposes the kept laws exactly." if result.kept else "",
        "Of each relaxed law's violation it keeps the share in brackets." if result.relaxed else "",
    )
    return [f"{paragraph(headline(result))}\n{action}", *_tests(result, verdicts, result.relaxed)]


def _tests(result: SeveralResult, verdicts: Sequence[str], detailed: Sequence[str]) -> list[str]:
    """The table of tests, then the equations of the priors named in ``detailed``."""
    rows = [["prior", "decision", "F", "df", "p", "violation"]]
    for (name, test), verdict in zip(result.tests.items(), verdicts, strict=False):
        numbers = [_f(test), f"{test.df_num}, {_df(test)}", _p(test), _interval(test.violation)]
        rows.append([printable(str(name)), verdict, *numbers])
    noise = next(iter(result.tests.values())).violation.noise
    legend = paragraph(
        f"The violation is a {CONFIDENCE:.0%} confidence interval for the root mean square shift",
        f"in the fitted values{_unit(result)}; the noise is {noise:.3g}. A prior that is not",
        "rejected may still be violated by as much as the upper limit.",
    )
    return [
        table(rows),
        "" if result.noise_free else legend,
        *(
            _equations(result.tests[name].equations, result.noise_free, _names([name]))
            for name in detailed
        ),
    ]


def _coefficients(result: Result) -> str:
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
    return f"Coefficients:\n{table(rows)}"


def _noise(result: Result) -> str:
    rows = counted(result.rows, "weighted row" if result.weighted else "row")
    if result.noise_free:
        return f"{rows}, fitted exactly: each verdict says whether a prior holds to rounding."
    covariance = f"{result.covariance} covariance"
    if result.lags is not None:
        covariance += f" with {counted(result.lags, 'lag')}"
    if result.clusters is not None:
        covariance += f" over {counted(result.clusters, 'cluster')}"
    levels = ", ".join(f"{level:.4g}" for level in np.sqrt(np.atleast_1d(result.sigma2)))
    each = " by response" if np.ndim(result.sigma2) else ""
    weight = " at weight 1" if result.weighted else ""
    return paragraph(f"{rows}; {covariance}; residual standard deviation{each}{weight} {levels}.")


def _names(names: Sequence[str]) -> str:
    return ", ".join(quoted(str(name)) for name in names) or "none"


def _unit(result: Result) -> str:
    return ", each response in units of its own noise" if np.ndim(result.sigma2) else ""


def _interval(size: Violation) -> str:
    return f"{size.lower:.3g}" + (f" to {size.upper:.3g}" if size.upper > size.lower else "")


def _f(test: Evidence) -> str:
    return f"{test.f_statistic:.4g}"


def _df(test: Evidence) -> str:
    return f"{test.df_den:.1f}".removesuffix(".0")


def _p(test: Evidence, equals: str = "") -> str:
    underflowed = test.p_value < 1e-300 and np.isfinite(test.f_statistic)
    return "< 1e-300" if underflowed else f"{equals}{test.p_value:.4g}"
