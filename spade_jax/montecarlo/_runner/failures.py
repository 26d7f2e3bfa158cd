"""Counting the failed replications by their reason."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from spade_jax.montecarlo._runner.outputs import Layout
from spade_jax.montecarlo._statistics.moments import Numbers

# One task tells this many codes apart, and counts any further ones together.
MOST_CODES = 31
NOT_FINITE, OTHER_STATUS = "not finite", "other status"


class StatusCounts(NamedTuple):
    """How often each code occurred. The codes are found as the run goes."""

    codes: Numbers  # (slots,), with zero in a free slot and in the last
    counts: Numbers  # (slots, statuses * points)

    @classmethod
    def empty(cls, columns: int) -> Self:
        return cls(
            np.zeros(MOST_CODES + 1, np.int32), np.zeros((MOST_CODES + 1, columns), np.int32)
        )

    @classmethod
    def of(cls, statuses: Int[np.ndarray, "b columns"]) -> Self:
        """The counts of statuses that are on the host."""
        found = cls.empty(statuses.shape[1])
        for slot, code in enumerate(np.unique(statuses[statuses != 0])[:MOST_CODES]):
            found.codes[slot], found.counts[slot] = code, (statuses == code).sum(axis=0)
        found.counts[MOST_CODES] = np.count_nonzero(statuses, axis=0) - found.counts.sum(axis=0)
        return found

    def after(self, statuses: Int[Array, "b columns"]) -> "StatusCounts":
        """The counts with a block's, in a loop that a block without failures never enters."""

        def count_one_code(state: tuple[Array, StatusCounts]) -> tuple[Array, StatusCounts]:
            left, (codes, counts) = state
            code = jnp.where(left.max() > 0, left.max(), left.min())
            slot = jnp.argmax((codes == code) | (codes == 0))
            found = jnp.where(slot < MOST_CODES, left == code, ~jnp.isin(left, codes))
            codes = codes.at[slot].set(jnp.where(slot < MOST_CODES, code, 0))
            counts = counts.at[slot].add(found.sum(axis=0, dtype=counts.dtype))
            return jnp.where(found, 0, left), StatusCounts(codes, counts)

        return lax.while_loop(lambda state: state[0].any(), count_one_code, (statuses, self))[1]

    def by_reason(self, layout: Layout, failed: np.ndarray) -> dict[str, np.ndarray]:
        """The failures of each row at each point, shared out among the reasons that occurred."""
        reasons, points = {}, failed.shape[1]
        owners = [-1 if row.status is None else row.status for row in layout.rows]
        for slot in np.flatnonzero(self.counts.any(axis=1)):
            counts = np.vstack([self.counts[slot].reshape(-1, points), np.zeros(points)])
            name = f"status {self.codes[slot]:.0f}" if slot < MOST_CODES else OTHER_STATUS
            reasons[name] = counts[owners]
        if (rest := failed - sum(reasons.values())).any():
            reasons[NOT_FINITE] = rest
        return reasons
