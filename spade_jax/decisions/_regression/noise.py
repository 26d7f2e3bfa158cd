"""What the user says of the noise: the covariance and its settings, checked."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from spade_jax._checks import checked_choice, mask_of
from spade_jax.decisions._regression.inputs import require_one_per_row
from spade_jax.kernels.covariances import sandwich

COVARIANCES = (*sandwich.COVARIANCES, "cr2", "ar")
SERIAL, CLUSTERED = ("hac", "ar"), ("cluster", "cr2")
FEWEST_DRAWS, MOST_DRAWS = 19, 10**7
MOST_AR_LAGS = 24


class Noise(NamedTuple):
    """A covariance with its settings."""

    covariance: str
    lags: int | None
    clusters: Int[np.ndarray, " n"] | None  # numbered from zero
    known: bool  # whether the weights are 1 / variance itself
    bootstrap: int | None
    seed: int

    @property
    def cluster_count(self) -> int | None:
        """How many clusters there are, if the rows are clustered."""
        return None if self.clusters is None else int(self.clusters.max()) + 1

    def require_enough_clusters(self, constraints: int) -> None:
        """The scores of G clusters sum to zero, so they measure at most G - 1 directions."""
        if self.cluster_count is not None and self.cluster_count <= max(constraints, 1):
            raise ValueError(
                f"Too few clusters: {self.cluster_count} cannot test {constraints} constraints, "
                f"which takes at least {max(constraints, 1) + 1}, and far more to be reliable.\n"
                "Use finer clusters, test fewer constraints, or choose another covariance."
            )


def checked_noise(
    used: np.ndarray,
    covariance: str,
    lags: Any,
    clusters: Any,
    known: bool,
    bootstrap: Any,
    seed: Any,
) -> Noise:
    """The settings for the rows marked ``used``, with defaults filled in."""
    covariance, rows = checked_choice(covariance, "covariance", COVARIANCES), int(used.sum())
    if known and (covariance != "classical" or bootstrap is not None):
        raise ValueError(
            "errors state the noise, and another covariance or a bootstrap would estimate it.\n"
            "Leave those out, or give the errors as weights, 1 / error**2."
        )
    if bootstrap is not None:
        bootstrap = _whole(bootstrap, "bootstrap", FEWEST_DRAWS, MOST_DRAWS)
        if covariance in SERIAL:
            raise ValueError(
                f"The bootstrap flips rows or clusters apart, which would undo the correlation "
                f"that {covariance} allows for.\nLeave it out, and use the covariance 'ar'."
            )
        if covariance == "classical":
            covariance = "hc3" if clusters is None else "cluster"
    elif seed is not None:
        raise ValueError("seed is for the bootstrap. Give bootstrap too, or leave seed out.")
    for name, value, owners in ("lags", lags, SERIAL), ("clusters", clusters, CLUSTERED):
        if value is not None and covariance not in owners:
            raise ValueError(
                f"{name} would be ignored by the {covariance} covariance.\n"
                f"Choose the covariance {owners[0]!r} or {owners[1]!r}, or leave {name} out."
            )
    if lags is not None:
        lags = _whole(
            lags, "lags", 0, min(MOST_AR_LAGS, rows // 4) if covariance == "ar" else rows - 1
        )
    return Noise(
        covariance,
        sandwich.default_lags(rows) if covariance == "hac" and lags is None else lags,
        _numbered(clusters, used, covariance) if covariance in CLUSTERED else None,
        known,
        bootstrap,
        _whole(seed or 0, "seed", 0, 2**63 - 1),
    )


def _whole(value: Any, name: str, least: int, most: int) -> int:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ValueError(f"{name} is {value!r}. It must be a whole number from {least} to {most}.")
    return int(value)


def _numbered(clusters: Any, used: np.ndarray, covariance: str) -> np.ndarray:
    import pandas as pd  # slow to import, and needed only here

    if clusters is None:
        raise ValueError(
            f"The covariance {covariance!r} needs to know each row's group.\n"
            "Give clusters, one label per row (--clusters COLUMN on the command line)."
        )
    labels = np.asarray(clusters, dtype=None if hasattr(clusters, "dtype") else object)
    require_one_per_row(labels, "clusters", len(used))
    numbers, _ = pd.factorize(labels[used])
    if (mask := mask_of(clusters)) is not None:
        numbers[mask[used]] = -1
    if numbers.min() < 0:
        raise ValueError(
            f"clusters has no label at row {np.flatnonzero(used)[numbers.argmin()]}, counted "
            "from 0.\nGive that row a label, or drop it."
        )
    return numbers
