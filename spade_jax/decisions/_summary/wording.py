"""A result in words: the decision, the size of the violation, and the coefficients."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from scipy import special

from spade_jax._text import (
    WIDTH,
    Relation,
    counted,
    measured,
    paragraph,
    percent,
    printable,
    quoted,
    table,
)
from spade_jax.decisions._summary.estimates import Estimates
from spade_jax.decisions._summary.evidence import CONFIDENCE, Equation, Evidence, Violation
from spade_jax.decisions.names import Meaning, Title
from spade_jax.priors.energy import Hamiltonian
from spade_jax.priors.hypothesis import Hypothesis

if TYPE_CHECKING:
    from spade_jax.decisions.results import Result

# A violation under this share of the noise adds under 1% to the squared error of a prediction.
NEGLIGIBLE = 0.1
MOST_EQUATIONS = 5
MOST_RESPONSES = 10
LONGEST_LAW = 70
MOST_QUANTITIES = 3
# An equation after the first is shown only if noise alone would so rarely take any as far.
NOTABLE_LEVEL = 0.05
# An equation's text may round its right side, so a finer gap is not added to it.
WRITTEN_PRECISION = 1e-4
ENERGY_LAWS = ("hamiltonian", "lossless")
_NEEDS = {"=": "", "<=": "at most ", ">=": "at least "}
MAP_ROWS, MAP_COLUMNS = 16, 50
MAP_LEVEL = 0.05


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


def brief_shift(size: Violation) -> str:
    """The same in a line."""
    shift = f"{size.observed:.3g}"
    if size.upper > size.lower:
        shift += f" ({CONFIDENCE:.0%} interval {size.lower:.3g} to {size.upper:.3g})"
    return f"shift in the fitted values   {shift}; the noise is {size.noise:.3g}"


def shifts_legend(result: Estimates, size: Violation) -> str:
    """What a table's column of such violations holds."""
    return paragraph(
        f"The violation is a {CONFIDENCE:.0%} confidence interval for the root mean square shift",
        f"in the fitted values{_unit(result)}; the noise is {size.noise:.3g}. A prior that is not",
        "rejected may still be violated by as much as the upper limit.",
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
    result: "Result",
    evidence: Mapping[str, Evidence],
    verdicts: Sequence[str],
    detailed: Sequence[str],
) -> list[str]:
    """The table of tests, then the equations of the priors named in ``detailed``."""
    rows = [["prior", "decision", "F", "df", "p", "violation"]]
    for (name, test), verdict in zip(evidence.items(), verdicts, strict=False):
        numbers = [_f(test), f"{test.df_num}, {_df(test)}", _p(test), _interval(test.violation)]
        rows.append([printable(str(name)), verdict, *numbers])
    legend = result._fitted.violations_legend(result, next(iter(evidence.values())).violation)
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
    rows = [["term", "free", "std. error", "hard", "std. error", "SPADE"]]
    columns = result.theta_free, result.se_free, result.theta_hard, result.se_hard, result.theta
    for name, free, se_free, hard, se_hard, spade in zip(result.names, *columns, strict=True):
        fits = [_to_its_error(value, se_free) for value in (free, hard, spade)]
        rows.append(
            [name, fits[0], f"{se_free + 0.0:.3g}", fits[1], f"{se_hard + 0.0:.3g}", fits[2]]
        )
    return f"Coefficients: the free fit ignores the law, and the hard fit obeys it.\n{table(rows)}"


def noise(result: Estimates) -> str:
    rows = counted(result.rows, "weighted row" if result.weighted else "row")
    if result.noise_free:
        return f"{rows}, fitted exactly: each verdict says whether a prior holds to rounding."
    if (fit := result.goodness_of_fit) is not None:
        goodness = f"chi-square({fit.df}) = {fit.chi2:.4g}, p = {fit.p_value:.4g}"
        known = f"{counted(result.rows, 'row')} with known errors."
        return f"{known} The free fit has {goodness}." if fit.df else known
    covariance = covariance_words(result)
    deviations = np.sqrt(np.atleast_1d(result.sigma2))
    levels = ", ".join(f"{level:.4g}" for level in deviations)
    if len(deviations) > MOST_RESPONSES:
        levels = f"from {deviations.min():.4g} to {deviations.max():.4g}"
    each = " by response" if np.ndim(result.sigma2) else ""
    weight = " at weight 1" if result.weighted else ""
    return paragraph(f"{rows}; {covariance}; residual standard deviation{each}{weight} {levels}.")


def covariance_words(result: Estimates) -> str:
    """The covariance with its settings."""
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
    return covariance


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


def _to_its_error(value: float, se: float) -> str:
    """Six digits, or as many more as reach the second digit of the error."""
    digits = 6
    if se and value and math.isfinite(value / se):
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(se)) + 2
    return f"{value + 0.0:.{min(max(digits, 6), 17)}g}"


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


def answer(title: Title, law: Hypothesis, rejected: bool, test: str, is_explained: bool) -> str:
    """The first sentence. ``is_explained`` says that friction may not be what breaks the law."""
    title = title._replace(text=title.text or _text_of(law))
    named, verdict = law_name(title), f"{'rejected' if rejected else 'not rejected'}{test}"
    if (quantity := _conserved(title.text)) and not (rejected and is_explained):
        claim = f"The data are consistent with conservation of {quantity}"
        if rejected:
            claim = f"{quantity[0].upper()}{quantity[1:]} is not conserved"
        verdict = f"{named} is {verdict}"
    else:
        is_word = title.text and not title.name and not set("<=>") & set(title.text)
        claim = f"The data {'contradict' if rejected else 'are consistent with'}"
        claim += f" the law {named}" if is_word else f" {named}"
    parts = paragraph(printable(claim)), paragraph(f"({verdict}).")
    return (" " if sum(map(len, parts)) < WIDTH else "\n").join(parts)


def law_name(title: Title) -> str:
    """The user's name for a law, or else its text, cut short if it is long."""
    if title.name:
        return quoted(title.name)
    if len(title.text) > LONGEST_LAW:
        return printable(title.text[:LONGEST_LAW].rsplit(", ", 1)[0]) + ", ..."
    return printable(title.text) or "the prior"


def grounds(test: Evidence, exact: bool, level: float | None = None) -> str:
    """What follows "rejected" or "not rejected"."""
    if exact:
        holds = "does not hold" if test.f_statistic else "holds exactly"
        return f": the data are free of noise, and it {holds}"
    at = "" if level is None else f" at level {level:g}"
    return f"{at}: {brief_statistic(test)}"


def leading(equations: Sequence[Equation]) -> Sequence[Equation]:
    """The equations that the opening shows."""
    least = -special.ndtri(NOTABLE_LEVEL / 2 / max(len(equations), 1))
    return [*equations[:1], *(e for e in equations[1:MOST_QUANTITIES] if abs(e.t) > least)]


def quantities(result: "Result", test: Evidence) -> list[str]:
    """A line for each of the most violated equations: what the data give, and the law needs."""
    if not (shown := leading(test.equations)):
        return [f"  {result._fitted.brief_violation(test.violation)}"]
    meanings = result._framing.meanings(result)
    rows = [_quantity(equation, meanings) for equation in shown]
    width = max(len(label) for label, _ in rows)
    lines = [f"  {label:<{width}}   {value}" for label, value in rows]
    if len(shown) < len(test.equations):
        lines.append(f"  (the most violated of {counted(len(test.equations), 'equation')})")
    return lines


def contradicted(result: "Result", name: str, test: Evidence) -> list[str]:
    """The lines on one rejected law among several."""
    heading = f"{quoted(str(name))} is rejected{grounds(test, result.noise_free)}."
    return [paragraph(heading), *quantities(result, test)]


def _quantity(equation: Equation, meanings: Mapping[str, Meaning]) -> tuple[str, str]:
    """The left side against a number on the right, or else the difference of the sides."""
    if not isinstance(equation.text, Relation):
        return equation.text, f"misses by {measured(equation.gap, equation.se)}"
    left, relation, right = equation.text.left, equation.text.sign, equation.text.right
    try:
        needed = float(right)
    except ValueError:
        is_sum = re.search(r"[+-]", re.sub(r"\[[^]]*\]", "", right))
        left, right, needed = f"{left} - {f'({right})' if is_sum else right}", "0", 0
    alone = re.fullmatch(r"\[([^][]+)\]", left)
    words, unit = meanings.get(left, Meaning(f"coefficient of {alone[1]}" if alone else left))
    gap, se, target = equation.gap, equation.se, f"{_NEEDS[relation]}{right}"
    if 0 < (se or abs(gap)) < WRITTEN_PRECISION * abs(needed):
        return words, f"{measured(gap, se)} {unit}".rstrip() + f" off; the law needs {target}"
    return words, f"{measured(gap + needed, se)} {unit}".rstrip() + f"; the law needs {target}"


def _text_of(law: Hypothesis) -> str:
    """The name of a prior that was built in Python, or else its equations if they are few."""
    equations = ", ".join(law.texts) if len(law.texts) <= MOST_QUANTITIES else ""
    origin = getattr(law.prior, "origin", None)
    return (origin.law if origin else getattr(law.prior, "law", None)) or equations


def _conserved(text: str) -> str:
    """What a single named law conserves, in words."""
    if not (law := re.fullmatch(r"(\w+) ?(?:\(([^=<>]*)\))?", text)) or "), " in text:
        return ""
    if law[1].lower() in ENERGY_LAWS:
        return "energy"
    if law[1].lower() == "conserved" and "," not in text:
        return f"the quantity {law[2]}" if law[2] else "the total of the states"
    return ""


def standardised_violation(result: Estimates) -> Float[np.ndarray, "responses terms"]:
    """The free fit less the hard fit, in standard errors of that difference if the prior is true.

    Without noise it is the plain difference.
    """
    gaps, shape = result.theta_free - result.theta_hard, (len(result.responses), -1)
    if result.noise_free:
        return gaps.reshape(shape)
    # The hard fit is efficient under the classical and multivariate covariances, so the variances
    # subtract. Under the others, the free fit's standard error is the nearest that is known.
    is_efficient = result.covariance in ("classical", "multivariate")
    left = 1 - (result.se_hard / result.se_free) ** 2 if is_efficient else 1
    errors = result.se_free * np.sqrt(np.maximum(left, 0))
    return (gaps / np.where(left > 1e-8, errors, np.inf)).reshape(shape)


def threshold(result: Estimates) -> float:
    """Noise alone takes any entry of the violation beyond this in at most 5% of fits."""
    df = result.rows - len(result.residuals.terms)
    return float(-special.stdtrit(df, MAP_LEVEL / 2 / len(result.names)))


def violation_map(result: Estimates, rejected: bool) -> str:
    """The matrix in characters, each of which shows the largest violation in a block of it."""
    sizes = abs(standardised_violation(result))
    rows, columns = sizes.shape
    if result.noise_free and not rejected:
        return ""
    least = sizes.max() / 10 if result.noise_free else threshold(result)
    if not (sizes > least).any():
        return paragraph(
            f"No single entry of the {rows} by {columns} matrix stands out: none is {least:.1f}",
            "standard errors from the hard fit.",
            "The violation is spread thinly over many entries." if rejected else "",
        )
    height, width = -(-rows // MAP_ROWS), -(-columns // MAP_COLUMNS)
    tops, lefts = np.arange(0, rows, height), np.arange(0, columns, width)
    peaks = np.maximum.reduceat(np.maximum.reduceat(sizes, tops), lefts, axis=1)
    marks = np.array([".", "+", "#"])[np.digitize(peaks, [least, 2 * least])]
    unit = "" if result.noise_free else " standard errors"
    legend = paragraph(
        "Where the violation lies, with responses down and terms across. Each mark stands for",
        f"{height} by {width} entries: + if one of them is over {least:.3g}{unit} from the hard",
        f"fit, and # if over {2 * least:.3g}.",
    )
    ruler = "".join(f"{left:<10}" for left in lefts[::10]).rstrip()
    lines = (f"{top:>5} {''.join(row)}" for top, row in zip(tops, marks, strict=True))
    return "\n".join([legend, f"{'':>5} {ruler}", *lines])
