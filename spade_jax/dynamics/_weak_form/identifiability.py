"""Find terms that the motion does not separate, even where noise makes them look independent."""

import numpy as np
from jaxtyping import Float
from scipy import linalg

from spade_jax._text import quoted
from spade_jax.dynamics._weak_form.terms import Terms
from spade_jax.dynamics._weak_form.tuning import LEAST_RATIO, RATIO_SPREAD
from spade_jax.dynamics._weak_form.windows import Windows
from spade_jax.features import Basis
from spade_jax.features.collinearity import require_independent, simplest

REMEDY = (
    "Drop one of them, or add a trajectory on which that does not hold, such as one at another "
    "amplitude or total."
)
MOST_WINDOWS = 2000
TRIGONOMETRIC = {"sin", "cos", "tan"}


def require_identifiable(
    terms: Terms, basis: Basis, windows: Windows, noise: Float[np.ndarray, " measured"]
) -> None:
    """Refuse a combination of terms that varies little more than the noise would make it."""
    names = basis.terms
    require_independent(terms.averages, names, REMEDY, tolerance=1e-10)
    count = len(terms.averages)
    signal = np.linalg.qr(terms.averages, mode="r")
    lengths = np.linalg.norm(signal, axis=0)
    blur = count * _blur(terms, windows, noise) / np.outer(lengths, lengths)
    limit = LEAST_RATIO + RATIO_SPREAD / np.sqrt(count)

    def faintest(group: list[int]) -> tuple[float, np.ndarray]:
        """The noise's share of the least visible combination of some terms, and its weights."""
        inverse = np.linalg.inv(np.linalg.qr((signal / lengths)[:, group], mode="r"))
        shares, directions = linalg.eigh(inverse.T @ blur[np.ix_(group, group)] @ inverse)
        return shares[-1], inverse @ directions[:, -1] / lengths[group]

    if faintest(list(range(len(names))))[0] < 1 / limit:
        return
    visible: list[int] = []
    equations = []
    for term in range(len(names)):
        group = [*visible, term]
        if faintest(group)[0] < 1 / limit:
            visible.append(term)
            continue
        while len(group) > 1:
            smaller = [[k for k in group if k != left_out] for left_out in group[:-1]]
            best = max(smaller, key=lambda candidate: faintest(candidate)[0])
            if faintest(best)[0] < 1 / limit:
                break
            group = best
        if len(group) == 1 and TRIGONOMETRIC & basis.expressions[term].functions:
            raise ValueError(
                f"The term {quoted(names[term])} is lost in the noise. Angles must be in radians: "
                'convert degrees, as in --states "theta = deg2rad(angle)".\nOtherwise drop the '
                "term, or add a trajectory on which it is larger."
            )
        weights = faintest(group)[1]
        rounded = np.array([float(f"{weight:.2g}") for weight in weights / weights[0]])
        equations.append({names[k]: weight for k, weight in zip(group, rounded, strict=True)})
    raise ValueError(
        "The data cannot separate these terms, which are collinear to within the noise: "
        f"{simplest(equations)}.\n{REMEDY} Less noise or finer sampling may "
        "also separate them."
    )


def _blur(
    terms: Terms, windows: Windows, noise: Float[np.ndarray, " measured"]
) -> Float[np.ndarray, "terms terms"]:
    """The covariance that measurement noise gives the terms, in the average window."""
    count = len(windows.rows)
    chosen = np.sort(np.random.default_rng(0).permutation(count)[:MOST_WINDOWS])
    blur = np.zeros((terms.averages.shape[1],) * 2)
    for state, level in enumerate(noise):
        pairs = zip(windows.weights, terms.slopes, strict=False)
        loadings = sum(w[chosen, :, None] * own[state, windows.rows[chosen]] for w, own in pairs)
        loadings = np.reshape(loadings, (-1, len(blur)))
        blur += level**2 * loadings.T @ loadings / len(chosen)
    return blur
