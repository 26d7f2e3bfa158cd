"""The processor time of a fit and its report on 60,000 rows with a factor of 3,000 levels.

python benchmarks/many_levels.py
"""

import time

import numpy as np
from threadpoolctl import threadpool_limits
from timing import heading, show

import spade_jax as sj

ROWS, LEVELS = 60_000, 3_000
CASES = [
    ("1, x, C(g)", "[x] = 0", {}),
    ("1, x, C(g)", "[C(g)] = 0", {}),
    ("1, x, C(g), C(year)", "[x] = 0", {"covariance": "cluster", "clusters": "g"}),
    ("1, x, C(g), C(h)", "[x] = 0", {}),
]

if __name__ == "__main__":
    rng, rows = np.random.default_rng(0), np.arange(ROWS)
    data = {"g": rows % LEVELS, "year": rows // LEVELS, "h": rng.integers(1000, size=ROWS)}
    data |= {"x": rng.normal(size=ROWS), "z": rng.normal(size=ROWS)}
    heading(["Terms", "Prior", "Covariance", "Seconds"])
    for terms, prior, options in CASES:
        with threadpool_limits(1):
            start = time.process_time()
            str(sj.fit_table(data, "z", terms, prior, **options))
        seconds = time.process_time() - start
        show(f"`{terms}`", f"`{prior}`", options.get("covariance", "classical"), f"{seconds:.1f}")
