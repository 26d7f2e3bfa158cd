"""The time and the memory of ``sj.fit`` on a linear operator of many states, with its report.

python benchmarks/operators.py [STATES [COVARIANCE [LAW ...]]]
"""

import resource
import sys
import time

import numpy as np

import spade_jax as sj

LAWS = {
    "skew": sj.priors.skew_symmetric,
    "symmetric": sj.priors.symmetric,
    "banded": lambda states: sj.priors.banded(states, 2),
    "toeplitz": sj.priors.toeplitz,
    "circulant": sj.priors.circulant,
}


def main(states: str = "200", covariance: str = "classical", *laws: str) -> None:
    """Print the processor's seconds for a first and a second fit, and the peak memory so far."""
    size, rng = int(states), np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 10 * size, size))
    print(f"{size} states, {len(x)} rows, {covariance}: first, again, report (s); MB; p")
    for law in laws or LAWS:
        seconds = []
        for _ in range(2):
            start = time.process_time()
            result = sj.fit(x, noise, LAWS[law](size), covariance=covariance)
            seconds.append(time.process_time() - start)
        start = time.process_time()
        str(result)
        seconds.append(time.process_time() - start)
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        times = "".join(f"{own:7.2f}" for own in seconds)
        print(f"{law:10}{times}{megabytes:7}{result.p_value:7.2f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
