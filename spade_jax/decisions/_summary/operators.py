"""The report of a large matrix: its equations, and a map of where it violates them."""

import numpy as np
from jaxtyping import Float
from scipy import special

from spade_jax._text import paragraph
from spade_jax.decisions._summary.estimates import Estimates

MAP_ROWS, MAP_COLUMNS = 16, 50
MAP_LEVEL = 0.05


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
    left = 1 - (result.se_hard / result.se_free) ** 2 * is_efficient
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
    lines = (f"{top:>5} {''.join(own)}" for top, own in zip(tops, marks, strict=True))
    return "\n".join([legend, f"{'':>5} {ruler}", *lines])
