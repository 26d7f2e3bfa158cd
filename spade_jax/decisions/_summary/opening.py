"""How a report opens: the law by name, the answer, and the quantities that the law constrains."""

import math
import re
from collections.abc import Mapping, Sequence

from scipy import special

from spade_jax._text import WIDTH, counted, paragraph, printable, quoted
from spade_jax.decisions._summary import wording
from spade_jax.decisions._summary.evidence import CONFIDENCE, Equation, Evidence
from spade_jax.decisions.names import Meaning, Title
from spade_jax.priors.hypothesis import Hypothesis

LONGEST_LAW = 70
MOST_QUANTITIES = 3
# An equation after the first is shown only if noise alone would so rarely take any as far.
NOTABLE_LEVEL = 0.05
# An equation's text may round its right side, so a finer gap is not added to it.
WRITTEN_PRECISION = 1e-4
ENERGY_LAWS = ("hamiltonian", "lossless")
_RELATION = re.compile(r"((?:`[^`]*`|[^`<>=])+)(<=|>=|=)(.+)")
_NEEDS = {"=": "", "<=": "at most ", ">=": "at least "}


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
        is_word = title.text and not title.name and not _RELATION.fullmatch(title.text)
        claim = f"The data {'contradict' if rejected else 'are consistent with'}"
        claim += f" {'the law ' * bool(is_word)}{named}"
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
    return f"{at}: {wording.brief_statistic(test)}"


def leading(equations: Sequence[Equation]) -> Sequence[Equation]:
    """The equations that the opening shows."""
    least = -special.ndtri(NOTABLE_LEVEL / 2 / max(len(equations), 1))
    return [*equations[:1], *(e for e in equations[1:MOST_QUANTITIES] if abs(e.t) > least)]


def quantities(test: Evidence, meanings: Mapping[str, Meaning]) -> list[str]:
    """A line for each of the most violated equations: what the data give, and the law needs."""
    if not (shown := leading(test.equations)):
        size = test.violation
        limits = f" ({CONFIDENCE:.0%} interval {size.lower:.3g} to {size.upper:.3g})"
        shift = f"{size.observed:.3g}{limits * (size.upper > size.lower)}"
        return [f"  shift in the fitted values   {shift}; the noise is {size.noise:.3g}"]
    rows = [_quantity(equation, meanings) for equation in shown]
    width = max(len(label) for label, _ in rows)
    lines = [f"  {label:<{width}}   {value}" for label, value in rows]
    if len(shown) < len(test.equations):
        lines.append(f"  (the most violated of {counted(len(test.equations), 'equation')})")
    return lines


def contradicted(
    name: str, test: Evidence, exact: bool, meanings: Mapping[str, Meaning]
) -> list[str]:
    """The lines on one rejected law among several."""
    heading = f"{quoted(str(name))} is rejected{grounds(test, exact)}."
    return [paragraph(heading), *quantities(test, meanings)]


def measured(value: float, se: float) -> str:
    """A value to the digits that its standard error warrants.

    >>> measured(-0.004903, 0.000403), measured(1234.5, 250), measured(3.21e-9, 4e-11)
    ('-0.00490 ± 0.00040', '1230 ± 250', '3.210e-09 ± 4.0e-11')
    """
    if not (0 < se < math.inf and math.isfinite(value)):
        return f"{value + 0.0:.6g}"
    decimals = 1 - math.floor(math.log10(se))
    if -5 <= decimals <= 8:
        return " ± ".join(f"{round(x, decimals) + 0.0:.{max(decimals, 0)}f}" for x in (value, se))
    digits = decimals + math.floor(math.log10(max(abs(value), se)))
    return f"{value:.{min(digits, 15)}e} ± {se:.1e}"


def _quantity(equation: Equation, meanings: Mapping[str, Meaning]) -> tuple[str, str]:
    """The left side against a number on the right, or else the difference of the sides."""
    if not (sides := _RELATION.fullmatch(equation.text)):
        return equation.text, f"misses by {measured(equation.gap, equation.se)}"
    left, relation, right = (part.strip() for part in sides.groups())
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
