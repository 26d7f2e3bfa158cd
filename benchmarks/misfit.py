"""How often the report says that a model does not fit a recording, when it does and when not.

python benchmarks/misfit.py [--replications N] [--recordings WORD ...]

Every law is true. "Unwarned" counts those that are rejected with no warning before the verdict.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy import integrate, signal
from threadpoolctl import threadpool_limits
from timing import heading, show

from spade_jax._text import Objection
from spade_jax.dynamics import TrajectoryFit, fit_trajectories
from spade_jax.features import from_terms

Generator = np.random.Generator
T = np.arange(1000) * 0.05
ARMS = (
    "sin(a), sin(b), cos(a-b)*sin(a), cos(a-b)*sin(b), u^2*sin(a-b), v^2*sin(a-b), "
    "u^2*sin(2*(a-b)), v^2*sin(2*(a-b)), u, v"
)


@cache
def _double_swings() -> np.ndarray:
    def field(_: float, state: np.ndarray) -> list[float]:
        a, b, u, v = state
        sine, cosine = np.sin(a - b), np.cos(a - b)
        forces = [-v * v * sine - 2 * 9.81 * np.sin(a), u * u * sine - 9.81 * np.sin(b)]
        return [u, v, *np.linalg.solve([[2, cosine], [cosine, 1]], forces)]

    starts = [1, 0.5, 0, 0], [0.5, -1, 0, 0], [1.2, 1.4, 0, 0]
    solve = partial(integrate.solve_ivp, field, (0, 10), t_eval=T / 5, rtol=1e-10, atol=1e-10)
    return np.array([solve(start, "DOP853").y[:2].T for start in starts])


def double_pendulum(rng: Generator, divisor: str = "/(2-cos(a-b)^2)") -> TrajectoryFit:
    basis = from_terms("a, b, u, v", [term + divisor for term in ARMS.split(", ")])
    x = rng.normal(_double_swings(), 0.002)
    return fit_trajectories(basis, T / 5, list(x), "time-reversible", order=2)


def pendulum(
    rng: Generator,
    terms: str = "1, sin(q), v",
    damping: float = 0.0,
    kicks: float = 0.0,
    memory: float = 0.0,
    start: float = 1.5,
    noise: float = 0.01,
) -> TrajectoryFit:
    """Kicks are process noise, and the memory is the correlation of the measurement noise."""
    q, v, step, path = start, 0.0, T[1] / 20, []
    for kick in rng.normal(0, kicks * np.sqrt(step), 20 * len(T)):
        path.append(q)
        q += step / 2 * v
        v += kick - step * (4 * np.sin(q) + damping * v) / (1 + damping * step / 2)
        q += step / 2 * v
    errors = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(0, noise, len(T)))
    x = path[::20] + errors
    return fit_trajectories(from_terms("q, v", terms), T, x, f"[v] = {-damping}", order=2)


def driven(rng: Generator, drive: str, delay: float = 0, order: int = 1) -> TrajectoryFit:
    """A lag or an oscillator. It is simulated ten times as finely as it is sampled."""
    fine = np.arange(10 * len(T)) * T[1] / 10
    u = {
        "steps": np.repeat(rng.uniform(-1, 1, 10), len(fine) // 10),
        "random": np.repeat(rng.normal(size=len(T)), 10),
        "smooth": np.sin(fine) + np.sin(2.3 * fine + 1) + np.sin(0.4 * fine),
    }[drive]
    late = np.pad(u, (round(10 * delay), 0), "edge")[: len(u)]
    system = [2], [[1, 2], [1, 0.5, 2]][order - 1]
    x = signal.lsim(system, late, fine, interp=drive == "smooth")[1]
    states = ["x", "x, v"][order - 1]
    data = np.column_stack([rng.normal(x[::10], 0.01), u[::10]])
    basis = from_terms(states, f"{states}, u", "u")
    return fit_trajectories(basis, T, data, "x[x] = -2", order=order)


RECORDINGS: dict[str, Callable[[Generator], TrajectoryFit]] = {
    "Pendulum": pendulum,
    "Pendulum, process noise": partial(pendulum, kicks=0.05),
    "Pendulum that only noise moves": partial(pendulum, damping=0.5, kicks=0.5, start=0),
    "Pendulum, noise with correlation 0.9": partial(pendulum, memory=0.9),
    "Double pendulum": double_pendulum,
    "Input in steps": partial(driven, drive="steps"),
    "Random input, second order": partial(driven, drive="random", order=2),
    "Smooth input": partial(driven, drive="smooth"),
    "**Misfit:** `q` for `sin(q)`": partial(pendulum, terms="1, q, v", damping=0.05),
    "**Misfit:** double pendulum, no divisor": partial(double_pendulum, divisor=""),
    "**Misfit:** steps, 2 samples late": partial(driven, drive="steps", delay=2),
    "**Misfit:** steps, 0.3 samples late": partial(driven, drive="steps", delay=0.3),
    "**Misfit:** random input, 25 late": partial(driven, drive="random", delay=25, order=2),
    "**Misfit:** smooth input, 3 late": partial(driven, drive="smooth", delay=3),
}


def main(replications: int, words: list[str]) -> None:
    heading(["Recording", "Rejected", "Does not fit", "Any warning first", "Unwarned", "Delay"])
    for name, record in RECORDINGS.items():
        if not any(word in name for word in words):
            continue
        rng = np.random.default_rng(0)
        fits = [record(rng) for _ in range(replications)]
        rejected = np.array([own.decision.rejected for own in fits])
        warned = np.array([any(isinstance(w, Objection) for w in own.warnings) for own in fits])
        counts = rejected, [not own.summary.fits for own in fits], warned, rejected & ~warned
        delays = [delay for own in fits for delay in own.summary.delays.values()]
        found = f"{min(delays):g} to {max(delays):g}" if delays else ""
        show(name, *(f"{np.mean(own):.1%}" for own in counts), found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--recordings", nargs="+", default=[""])
    given = parser.parse_args()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main(given.replications, given.recordings)
