"""The constants of the minimax rule, and how near it comes to the best possible.

python benchmarks/minimax.py [--table]

In units of its noise, the violating block is normal about a point at distance d from zero. A rule
keeps a share of it that depends on F, and its regret is its risk less the soft oracle's. The Bayes
regret against any weights on d is a lower bound on every rule's worst regret. Multiplicative
weights raise that bound until it nearly meets the Bayes rule's own worst regret.
"""

import sys

import jax
import numpy as np
from scipy import optimize, stats
from timing import heading, show

from spade_jax import kernels
from spade_jax.kernels.deciding.gate import MINIMAX_DF_DEN, MINIMAX_DF_NUM


class Game:
    """Regret at each distance, as a quadratic in the share left out at each F."""

    def __init__(self, m: int, df: float) -> None:
        farthest = (9 + 4.5 * np.sqrt(m)) * (1 + 6 / df)
        distances2 = (np.linspace(0, 1, 80)[:, None] ** 1.5 * farthest) ** 2
        logs, step = np.linspace(-9, np.log(50 * farthest**2 / m + 500), 1500, retstep=True)
        self.f = np.exp(logs)

        def chances(more: int) -> np.ndarray:
            f = self.f * m / (m + more)
            return np.nan_to_num(stats.ncf.pdf(f, m + more, df, distances2 + 1e-9)) * f * step

        self.linear = distances2 * chances(2)
        self.square = m * chances(2) + distances2 * chances(4)
        self.free = m - (m * distances2 / (m + distances2))[:, 0]

    def regret(self, share: np.ndarray) -> np.ndarray:
        left = 1 - share
        return self.square @ left**2 - 2 * (self.square - self.linear) @ left + self.free

    def lower_bound(self, steps: int = 3000) -> float:
        weights, bound = np.full(len(self.free), 1 / len(self.free)), 0.0
        for _ in range(steps):
            regret = self.regret(weights @ self.linear / (weights @ self.square + 1e-300))
            bound = max(bound, weights @ regret)
            weights *= np.exp(np.clip(regret / max(bound, 0.1) - 1, -2, 2) / 2)
            weights /= weights.sum()
        return bound

    def best_constants(self) -> list[float]:
        def worst(x: np.ndarray) -> float:
            return self.regret(1 - np.minimum(abs(x[0]) / self.f, 1) ** x[1]).max()

        return optimize.minimize(worst, [0.6, 0.7], method="Nelder-Mead").x.round(3).tolist()


def comparison(m: int, df: int) -> list[float]:
    """The worst regret of the gate, the ungated rule and the minimax rule, and the bound."""
    game = Game(m, df)
    with jax.enable_x64(True):
        stein = np.asarray(kernels.stein_weight(game.f))
        minimax = np.asarray(kernels.minimax_weight(game.f, m, df))
    shares = stein * (game.f > stats.f.isf(0.05, m, df)), stein, minimax
    return [*(game.regret(share).max() for share in shares), game.lower_bound()]


if __name__ == "__main__":
    if "--table" in sys.argv:
        for m in MINIMAX_DF_NUM:
            print(f"{[Game(m, df).best_constants() for df in MINIMAX_DF_DEN]},", flush=True)
        sys.exit()
    heading(["m", "n - p", "Gate", "Ungated", "Minimax", "Lower bound", "Minimax / bound"])
    for m in 1, 3, 7, 10, 18, 50, 100:
        for df in 5, 8, 20, 64, 500, 10**5:
            *rules, bound = comparison(m, df)
            show(m, df, *rules, bound, rules[-1] / bound)
