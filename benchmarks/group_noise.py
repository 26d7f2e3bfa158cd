"""How often shared(K) is rejected, and how often without a warning, if groups differ in noise.

python benchmarks/group_noise.py [REPLICATIONS]
"""

import sys

import numpy as np

import spade_jax as sj

LONG = np.repeat(np.geomspace(0.05, 10, 8), 4)


def beside_a_long_group(rows: int, noise: float, constant: float = 1) -> list[tuple]:
    """Each group's concentrations, noise and K."""
    return [(np.geomspace(0.05, 10, rows), noise, constant), (LONG, 0.1, 1)]


CASES = {
    f"{rows} rows with noise {noise}": beside_a_long_group(rows, noise)
    for rows in (8, 4, 3)
    for noise in (0.5, 0.2, 0.1)
} | {
    "30 groups of 4 rows": [(LONG[::10], noise, 1) for noise in np.geomspace(0.02, 0.1, 30)],
    "A false law, 8 rows with noise 0.1": beside_a_long_group(8, 0.1, 1.12),
}


def rates(groups: list[tuple], replications: int) -> np.ndarray:
    """The shares that are rejected, and that are rejected without a warning."""
    x = np.concatenate([group[0] for group in groups])
    labels = np.repeat(np.arange(len(groups)), [len(group[0]) for group in groups])
    noise, constants = np.array([group[1:] for group in groups])[labels].T
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(replications):
        table = {"x": x, "y": rng.normal(10 * x / (constants + x), noise), "g": labels}
        result = sj.fit_table(table, "y", "V * x / (K + x)", "shared(K)", start="V=8, K=1", by="g")
        verdicts.append((result.rejected, result.rejected and not result.warnings))
    return np.mean(verdicts, axis=0)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 700
    print("| Case | Rejected, % | Without a warning, % |\n|---|---|---|")
    for name, groups in CASES.items():
        cells = (
            f"{100 * rate:.1f} ± {100 * np.sqrt(rate * (1 - rate) / count):.1f}"
            for rate in rates(groups, count)
        )
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
