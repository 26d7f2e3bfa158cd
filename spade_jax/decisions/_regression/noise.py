"""What the user says of the noise, checked and turned into a covariance of the kernels."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from numpy.typing import ArrayLike

from spade_jax._checks import mask_of, real_array
from spade_jax.kernels import NoVerdictError
from spade_jax.kernels.covariances import keywords
from spade_jax.kernels.covariances.bootstrap import WildBootstrap
from spade_jax.kernels.covariances.clusters import Clustered
from spade_jax.kernels.covariances.interface import Covariance


class Noise(NamedTuple):
    """A covariance, and what a report says of it."""

    name: str
    covariance: Covariance
    lags: int | None
    clusters: int | None
    patterns: int | None  # of signs, if there is a bootstrap
    # If time or a panel is given: the pairs of rows that are one step apart, among those used.
    successive: Int[np.ndarray, "2 pairs"] | None

    def require_enough_clusters(self, constraints: int) -> None:
        """The scores of G clusters sum to zero, so they measure at most G - 1 directions."""
        if self.clusters is not None and self.clusters <= max(constraints, 1):
            raise NoVerdictError(
                f"Too few clusters: {self.clusters} cannot test {constraints} constraints, "
                f"which takes at least {max(constraints, 1) + 1}, and far more to be reliable.\n"
                "Use finer clusters, test fewer constraints, or choose another covariance."
            )


def checked_noise(
    used: Bool[np.ndarray, " given"],
    shape: tuple[int, int],
    known_variance: float | None,
    covariance: str = "classical",
    lags: int | None = None,
    clusters: ArrayLike | None = None,
    time: ArrayLike | None = None,
    panel: ArrayLike | None = None,
    bootstrap: int | None = None,
    seed: int | None = None,
) -> Noise:
    """The noise of the rows that are ``used``, for so many responses and terms."""
    if seed is not None and bootstrap is None:
        raise ValueError("seed is for the bootstrap. Give bootstrap too, or leave seed out.")
    seed = keywords.checked_whole(seed or 0, "seed", 0, 2**63 - 1)
    groups, units = _numbered(clusters, used, "clusters"), _numbered(panel, used, "panel")
    times = None if time is None else padded(_times(time, used))
    chosen = keywords.covariance_from(
        padded(used),
        shape,
        known_variance=known_variance,
        covariance=covariance,
        clusters=groups,
        lags=lags,
        time=times,
        panel=units,
        bootstrap=bootstrap,
        key=None if bootstrap is None else np.array(divmod(seed, 2**32), np.uint32),
    )
    count = None
    if groups is not None and isinstance(chosen, Clustered | WildBootstrap):
        count = int(chosen.clusters.count)
    successive = None
    if time is not None or panel is not None:
        order, steps, *_ = keywords.checked_timeline(padded(used), times, units)
        later = np.flatnonzero(steps == 1)
        successive = (np.cumsum(used) - 1)[np.stack([order[later - 1], order[later]])]
    return Noise(
        name=keywords.covariance_name(covariance, clusters, bootstrap),
        covariance=chosen,
        lags=getattr(chosen, "lags", lags),
        clusters=count,
        patterns=int(chosen.patterns()[0]) if isinstance(chosen, WildBootstrap) else None,
        successive=successive,
    )


def padded(rows: np.ndarray, mode: Any = "constant") -> np.ndarray:
    """The rows, padded with zeros or otherwise, so that similar lengths share one program."""
    padding = -len(rows) % max(256, 2 ** (len(rows).bit_length() - 3))
    return np.pad(rows, [(0, padding)] + [(0, 0)] * (rows.ndim - 1), mode)


def _numbered(given: ArrayLike | None, used: np.ndarray, name: str) -> np.ndarray | None:
    if given is None:
        return None
    labels = np.asarray(given, dtype=None if hasattr(given, "dtype") else object)
    keywords.require_one_per_row(labels, name, len(used))
    numbers = _in_order_of_appearance(labels)
    if (mask := mask_of(given)) is not None:
        numbers[mask] = -1
    _require_on_each_row(numbers >= 0, used, name, "label")
    return padded(numbers)


def _in_order_of_appearance(labels: np.ndarray) -> np.ndarray:
    """A number for each label, and -1 for a missing one."""
    if labels.dtype.kind in "iu":
        _, firsts, numbers = np.unique(labels, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(firsts))[numbers]
    import pandas as pd  # slow to import, and the commands give whole numbers

    return pd.factorize(labels)[0]


def _times(given: ArrayLike, used: np.ndarray) -> np.ndarray:
    """Numbers as they are, and dates or durations as whole numbers of their own unit."""
    times = np.asarray(getattr(given, "values", given))
    keywords.require_one_per_row(times, "time", len(used))
    times = times if times.dtype.kind in "mM" else real_array(given, "time")
    _require_on_each_row(np.isfinite(times), used, "time", "value")
    return times if times.dtype.kind == "f" else times.astype(np.int64)


def _require_on_each_row(is_given: np.ndarray, used: np.ndarray, name: str, what: str) -> None:
    if (lacking := used & ~is_given).any():
        raise ValueError(
            f"{name} has no {what} at row {lacking.argmax()}, counted from 0.\n"
            f"Give that row a {what}, or drop it."
        )
