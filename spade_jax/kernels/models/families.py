"""Counts and proportions. Fisher scoring is least squares whose weights follow the fit.

A binomial value is taken as its share of successes, with its number of trials as a weight.
"""

from collections.abc import Mapping
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from spade_jax._checks import checked_choice
from spade_jax.kernels.distributions.distribution import namespace

Family = Literal["normal", "poisson", "binomial"]
FAMILIES = ("normal", "poisson", "binomial")
Means = Float[Any, " n"]
# A count of zero presses its mean against zero, where it would weigh without bound. Below this mean
# its loss is continued as a parabola, which moves a deviance by about as much for each such count.
LEAST_MEAN = 1e-6


def checked_family(family: object, trials: object, keywords: Mapping[str, Any]) -> Family:
    """The family's name, once it is seen to suit the other keywords."""
    name: Any = checked_choice("normal" if family is None else family, "family", FAMILIES)
    if trials is not None and name != "binomial":
        raise ValueError("trials are for the family 'binomial'. Give that too, or leave them out.")
    if name == "normal":
        return name
    for keyword in "weights", "errors":
        if keywords.get(keyword) is not None:
            raise ValueError(
                f"The family {name!r} gives each value its own variance, so it takes no "
                f"{keyword}.\nLeave them out. If the counts vary more, use the covariance 'hc3'."
            )
    if str(keywords.get("covariance")).lower() == "ar":
        raise ValueError(f"The family {name!r} has no covariance 'ar'. Use 'hac' or 'cluster'.")
    return name


def variance(family: Family, mean: Means) -> Means:
    """That of a count, or of one trial."""
    return mean if family == "poisson" else mean * (1 - mean)


def deviance(family: Family, roots: Means, observed: Means, mean: Means) -> Means:
    """Twice the log likelihood that one trial loses to a perfect fit. NaN for no valid mean."""
    if family == "binomial":
        failures = deviance("poisson", roots, 1 - observed, 1 - mean)
        return deviance("poisson", roots, observed, mean) + failures
    xp, gap, least = namespace(roots, observed, mean), observed - mean, _least_mean(roots)
    is_seen = observed > 0
    ratio = xp.where(is_seen, gap, 0) / xp.where(is_seen, mean, 1)
    exact = xp.where(mean >= 0, 2 * (observed * xp.log1p(ratio) - gap), np.nan)
    return xp.where((observed == 0) & (mean < least), mean**2 / least + least, exact)


def working_roots(family: Family, roots: Means, observed: Means, mean: Means) -> Means:
    """One over each value's standard deviation, or 0 if the fit cannot give that value."""
    xp = namespace(roots, observed, mean)
    is_pressed = is_certain(family, roots, observed, mean)
    spread = xp.where(is_pressed, _least_mean(roots), variance(family, mean))
    varies = (roots > 0) & (spread > xp.finfo(mean.dtype).tiny)
    return xp.where(varies, roots / xp.sqrt(xp.where(varies, spread, 1)), 0)


def is_certain(family: Family, roots: Means, observed: Means, mean: Means) -> Bool[Any, " n"]:
    """Which values the fit predicts without doubt, as it does where a term separates them."""
    certain = (observed == 0) & (mean < _least_mean(roots))
    if family == "binomial":
        certain |= (observed == 1) & (1 - mean < _least_mean(roots))
    return certain & (roots > 0)


def _least_mean(roots: Means) -> Means:
    """That of one trial, given the roots of the numbers of trials."""
    return LEAST_MEAN / namespace(roots).maximum(roots**2, 1)


def working_noise(keywords: Mapping[str, Any], roots: Means) -> dict[str, Any]:
    """The keywords of a regression with these working roots, for the rows where they are not zero.

    The likelihood states the variances. A sandwich takes them only as weights.
    """
    safe = namespace(roots).where(roots > 0, roots, 1)
    is_sandwich = str(keywords.get("covariance", "classical")).lower() != "classical"
    if is_sandwich or keywords.get("bootstrap") is not None:
        return {**keywords, "weights": safe**2}
    return {**keywords, "errors": 1 / safe}


def as_shares(family: Family, counts: Array, trials: Array) -> Array:
    """The values to fit, with NaN for any that the family cannot give."""
    is_valid = (counts >= 0) & (counts == jnp.round(counts))
    if family == "binomial":
        is_valid &= (counts <= trials) & (trials == jnp.round(trials))
    return jnp.where(is_valid, counts / jnp.where(trials > 0, trials, 1), jnp.nan)
