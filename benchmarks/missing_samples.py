"""What scattered missing samples cost a fit of second order, and whether its errors allow for it.

python benchmarks/missing_samples.py
"""

import warnings

import numpy as np
from scipy.integrate import solve_ivp
from timing import heading, show

import spade_jax as sj

DAMPING, T = 0.05, np.arange(1500) * 0.02
BASIS = sj.features.from_terms("q, v", "1, sin(q), v")


def field(_: float, x: np.ndarray) -> list[float]:
    return [x[1], -9.81 * np.sin(x[0]) - DAMPING * x[1]]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    angle = solve_ivp(field, T[[0, -1]], [2, 0], "DOP853", T, rtol=1e-10, atol=1e-12).y[0]
    heading(["Missing at random", "Error", "Reported standard error"])
    for share in 0, 0.01, 1 / 15:
        rng, found = np.random.default_rng(0), []
        for _ in range(100):
            q = np.where(rng.random(len(T)) < share, np.nan, rng.normal(angle, 0.01))
            fit = sj.dynamics.fit_trajectories(BASIS, T, q, "hamiltonian", order=2).decision
            found.append([fit.theta_free[-1] + DAMPING, fit.se_free[-1]])
        errors = np.sqrt(np.mean(np.square(found), axis=0))
        show(f"{share:.1%}", *(f"{error:.5f}" for error in errors))
