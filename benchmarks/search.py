"""How often the interval of sj.search holds the last crossing, and how often the search warns.

NumPy stands in for the engine. Run it as ``python benchmarks/search.py``.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import special, stats

from spade_jax.montecarlo.crossing import Evaluation, find_crossing

SEARCHES = 200


def exact_power(null: float, true: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda n: stats.binom.sf(stats.binom.isf(0.05, n, null), n, true)


# Each has a rate as a function of an integer, the bounds and the target.
CURVES = {
    "power": (lambda n: special.ndtr(0.2 * n**0.5 - 1.645), 10, 1000, 0.8),
    "power, steep": (lambda n: special.ndtr(1.2 * n**0.5 - 1.96), 2, 100, 0.8),
    "power, slow": (lambda n: special.ndtr(0.05 * n**0.5 - 1.96), 10, 10_000, 0.9),
    "power of 0.99": (lambda n: special.ndtr(0.5 * n**0.5 - 1.96), 5, 500, 0.99),
    "step": (lambda n: 0.1 + 0.8 * special.expit(n - 50.3), 2, 500, 0.8),
    "levelling off": (lambda n: 0.95 - 0.3 / n, 2, 1000, 0.9449),
    "size": (lambda n: 0.05 + 0.5 / n, 5, 1000, 0.081),
    "exact, 0.5 to 0.6": (exact_power(0.5, 0.6), 20, 1000, 0.8),
    "exact, 0.5 to 0.55": (exact_power(0.5, 0.55), 50, 5000, 0.9),
    "exact, 0.5 to 0.7": (exact_power(0.5, 0.7), 5, 200, 0.8),
    "exact, 0.1 to 0.2": (exact_power(0.1, 0.2), 10, 500, 0.9),
    "exact, 0.05 to 0.1": (exact_power(0.05, 0.1), 20, 2000, 0.8),
    "exact, 0.01 to 0.03": (exact_power(0.01, 0.03), 20, 3000, 0.8),
    "exact, 0.005 to 0.02": (exact_power(0.005, 0.02), 10, 4000, 0.9),
    "exact, 0.9 to 0.95": (exact_power(0.9, 0.95), 10, 4000, 0.8),
}


def measure(name: str, replications: int, shared: bool) -> str:
    """The shares that hold the crossing and that warn, the mean width, and the runs."""
    curve, low, high, target = CURVES[name]
    random, rates = np.random.default_rng(0), curve(np.arange(low, high + 1))
    last = np.flatnonzero(np.diff(rates >= target))[-1]
    truth = low + last + (target - rates[last]) / (rates[last + 1] - rates[last])
    outcomes = []
    for _ in range(SEARCHES):
        draws = np.sort(random.random(replications))

        @functools.cache
        def evaluate(n: int, draws: np.ndarray = draws) -> Evaluation:
            rate = rates[n - low]
            count = draws.searchsorted(rate) if shared else random.binomial(replications, rate)
            mean = count / replications
            return Evaluation(mean, (mean * (1 - mean) / (replications - 1)) ** 0.5, replications)

        if (evaluate(low).mean - target) * (evaluate(high).mean - target) <= 0:
            found = find_crossing(evaluate, low, high, target, whole=True)
            start, stop = found.interval
            # The answer is a whole number, so the interval's ends count as rounded up.
            holds = np.ceil(start) <= np.ceil(truth) <= np.ceil(stop)
            runs = evaluate.cache_info().currsize
            outcomes.append((holds, found.reversal is not None, stop - start, runs))
    return "{:6.0%} {:6.1%} {:6.1f} {:5.1f}".format(*np.mean(outcomes, axis=0))


if __name__ == "__main__":
    for replications in 10_000, 100_000:
        print(f"{replications:,} replications, with shared draws and then with fresh ones")
        print(" " * 20 + "  holds  warns  width  runs" * 2)
        for name in CURVES:
            print(f"{name:20}", *(measure(name, replications, shared) for shared in (True, False)))
