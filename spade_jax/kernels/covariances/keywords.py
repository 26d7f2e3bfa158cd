"""From the keywords that describe the noise to the covariance that they name."""

from numbers import Integral
from typing import TypedDict, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, UInt32

from spade_jax._checks import checked_choice, require_few_coefficients
from spade_jax.kernels.covariances.autoregression import Autoregressive
from spade_jax.kernels.covariances.bootstrap import WildBootstrap
from spade_jax.kernels.covariances.clusters import CR2, Clustered, Clusters
from spade_jax.kernels.covariances.interface import Classical, Covariance, KnownErrors, Multivariate
from spade_jax.kernels.covariances.sandwich import Heteroskedastic, NeweyWest, default_lags
from spade_jax.kernels.covariances.timeline import Timeline
from spade_jax.kernels.distributions.distribution import is_static
from spade_jax.kernels.status import NoVerdictError, Status

WITHOUT_SETTINGS: dict[str, Covariance] = {
    "classical": Classical(),
    **{f"hc{version}": Heteroskedastic(version) for version in range(4)},
    "multivariate": Multivariate(),
}
CLUSTERED = {"cluster": Clustered, "cr2": CR2}
SERIAL = ("hac", "ar")
COVARIANCES = (*WITHOUT_SETTINGS, *CLUSTERED, *SERIAL)
FEWEST_DRAWS, MOST_DRAWS = 19, 10**7
MOST_AR_LAGS = 24


class NoiseKeywords(TypedDict, total=False):
    """The keywords of the kernels that describe the noise. ``spade`` explains them."""

    weights: ArrayLike | None
    errors: ArrayLike | None
    covariance: str
    clusters: ArrayLike | None
    lags: int | None
    time: ArrayLike | None
    panel: ArrayLike | None
    bootstrap: int | None
    key: PRNGKeyArray | None


def covariance_name(covariance: str, clusters: object, bootstrap: int | None) -> str:
    """The name in lower case. A bootstrap needs a sandwich, and picks one if none is named."""
    require_no_matrix(covariance, "covariance")
    name = checked_choice(covariance, "covariance", COVARIANCES)
    if bootstrap is not None and name == "classical":
        return "hc3" if clusters is None else "cluster"
    return name


def require_no_matrix(given: object, keyword: str) -> None:
    """A matrix here is most likely an estimate's covariance, which has its own way in."""
    if len(shape := np.shape(given)) == 2 and shape[0] == shape[1] > 1:  # type: ignore[call-overload]
        raise ValueError(
            f"{keyword} is a matrix, which it cannot be here.\nTo test a prior on an estimate with "
            "its covariance, use fit_estimate(estimate, covariance, prior), or in JAX "
            "kernels.spade_estimate."
        )


def covariance_from(
    used: Bool[ArrayLike, " n"],
    shape: tuple[int, int],
    *,
    known_variance: float | None = None,
    covariance: str = "classical",
    clusters: ArrayLike | None = None,
    lags: int | None = None,
    time: ArrayLike | None = None,
    panel: ArrayLike | None = None,
    bootstrap: int | None = None,
    key: PRNGKeyArray | np.ndarray | None = None,
) -> Covariance:
    """Check that the keywords go together, and build their covariance.

    Args:
        used: Which rows count.
        shape: The numbers of responses and of terms.
        known_variance: If the errors are known, the variance that the weighted rows have.
    """
    name = covariance_name(covariance, clusters, bootstrap)
    if known_variance is not None:
        _require_errors_alone(name, shape[0])
    if name not in ("classical", "multivariate"):
        require_few_coefficients(
            shape[0] * shape[1],
            f"The covariance {name!r} holds a number for each pair of them. Use 'classical' or "
            "'multivariate'.",
        )
    for keyword, value, owners in ("lags", lags, SERIAL), ("clusters", clusters, (*CLUSTERED,)):
        if value is not None and name not in owners:
            raise ValueError(
                f"{keyword} would be ignored by the {name} covariance.\n"
                f"Choose the covariance {owners[0]!r} or {owners[1]!r}, or leave {keyword} out."
            )
    for keyword, values in ("clusters", clusters), ("time", time), ("panel", panel):
        if values is not None:
            require_one_per_row(values, keyword, np.size(used))
    if known_variance is not None:
        return KnownErrors(known_variance)
    if name in SERIAL:
        chosen = _serial(name, checked_timeline(used, time, panel), shape[1], lags, panel)
    elif name in CLUSTERED:
        if clusters is None:
            raise ValueError(
                f"The covariance {name!r} needs to know each row's group.\n"
                "Give clusters, one label per row (--clusters COLUMN on the command line)."
            )
        chosen = CLUSTERED[name](Clusters.of(clusters, used))
    else:
        chosen = WITHOUT_SETTINGS[name]
    if bootstrap is not None:
        return _bootstrap(
            chosen, name, used, bootstrap, None if key is None else _threefry_data(key)
        )
    if key is not None:
        raise ValueError("key is for the bootstrap. Give bootstrap too, or leave key out.")
    return chosen


def covariance_of_factor(covariance: str, has_products: bool) -> Covariance:
    """The covariance of this name, for data of which only a factor is left."""
    name = checked_choice(covariance, "covariance", COVARIANCES)
    if name not in ("classical", "multivariate"):
        raise ValueError(
            f"The covariance {name!r} needs the rows, which a factor no longer holds.\n"
            "Give the rows in place of the factor, or use 'classical' or 'multivariate'."
        )
    if name == "multivariate" and not has_products:
        raise ValueError(
            "The covariance 'multivariate' needs the cross products of the responses' residuals, "
            "and a stack of factors holds none.\n"
            "Use stream_factor(batches, cross_products=True), or qr_factor of all the responses."
        )
    return WITHOUT_SETTINGS[name]


def checked_timeline(used: ArrayLike, time: ArrayLike | None, panel: ArrayLike | None) -> Timeline:
    """The order of the rows. Times that are known while tracing are refused if unusable."""
    timeline = Timeline.of(used, time, panel)
    if is_static(timeline.status) and timeline.status:
        raise NoVerdictError(Status.IRREGULAR_TIME.message)
    return timeline


def require_one_per_row(values: ArrayLike, name: str, rows: int) -> None:
    """Refuse anything but a vector as long as the design."""
    if np.shape(values) != (rows,):
        raise ValueError(
            f"{name} has shape {np.shape(values)}. It must have shape ({rows},), one per row of "
            "Phi."
        )


def checked_whole(value: object, name: str, least: int, most: int) -> int:
    """A whole number in a range."""
    if not is_static(value):
        raise ValueError(f"{name} is traced, but it sets the shapes of arrays. Make it static.")
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ValueError(f"{name} is {value!r}. It must be a whole number from {least} to {most}.")
    return int(value)


def _require_errors_alone(name: str, responses: int) -> None:
    if responses > 1:
        raise ValueError(
            "errors are for a single response.\nFit each response alone, or stack their rows."
        )
    if name != "classical":
        raise ValueError(
            "errors state the noise, and another covariance or a bootstrap would estimate it.\n"
            "Leave those out, or give the errors as weights, 1 / error**2."
        )


def _serial(
    name: str, timeline: Timeline, terms: int, lags: int | None, panel: ArrayLike | None
) -> Covariance:
    is_known = is_static(timeline.rows)
    rows = int(timeline.rows) if is_known else len(timeline.order)
    if name == "ar":
        most = min(MOST_AR_LAGS, rows // 4)
        order = None if lags is None else checked_whole(lags, "lags", 0, most)
        return Autoregressive.of(timeline, terms, order, panel is not None)
    if lags is None:
        return NeweyWest(default_lags(rows if is_known else timeline.rows), timeline)
    return NeweyWest(
        checked_whole(lags, "lags", 0, rows - 1) if is_static(lags) else lags, timeline
    )


def _bootstrap(
    sandwich: Covariance, name: str, used: ArrayLike, draws: int, key: PRNGKeyArray | None
) -> WildBootstrap:
    draws = checked_whole(draws, "bootstrap", FEWEST_DRAWS, MOST_DRAWS)
    if name in SERIAL:
        raise ValueError(
            "The bootstrap flips rows or clusters apart, which would undo the correlation that "
            f"{name} allows for.\nLeave it out, and use the covariance 'ar'."
        )
    if not isinstance(sandwich, Heteroskedastic | Clustered):
        raise ValueError(
            f"The bootstrap needs a sandwich, which {name} is not.\nLeave it out, or use the "
            "covariance 'hc3', which allows for correlated responses too."
        )
    if key is None:
        raise ValueError("The bootstrap draws random signs. Give it a key: jax.random.key(0).")
    if isinstance(sandwich, Clustered):
        return WildBootstrap(sandwich, sandwich.clusters, key, draws)
    rows = Clusters.of(np.arange(np.size(used)), used)
    return WildBootstrap(sandwich, rows, key, draws)


def _threefry_data(key: PRNGKeyArray | np.ndarray) -> UInt32[Array, " 2"]:
    """Other kinds of key give another stream under ``vmap``, so they only seed one of this kind."""
    data = (
        jax.random.key_data(key) if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else key
    )
    return cast(Array, data) if data.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
