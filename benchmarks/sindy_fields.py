"""Coefficient error and time on noisy fields beside PySINDy's weak form, and on large grids.

python benchmarks/sindy_fields.py [REPLICATIONS]

Both fit the same six terms with no law or threshold. PySINDy gets the best of three windows.
"""

import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pysindy as ps
from equations import CASES, TEN_TERMS, allen_cahn, burgers, kdv, kuramoto
from threadpoolctl import threadpool_limits
from timing import heading, show

import spade_jax as sj

# Each term, and PySINDy's name for it.
TERMS = {
    "u": "u",
    "u_x": "u_1",
    "u*u_x": "uu_1",
    "u_xx": "u_11",
    "u_xxx": "u_111",
    "u_xxxx": "u_1111",
}
TRUTHS = {
    "KdV": (kdv, [0, 0, -1, 0, -1, 0]),
    "Kuramoto-Sivashinsky": (kuramoto, [0, 0, -1, -1, 0, -1]),
    "Burgers": (burgers, [0, 0, -1, 0.1, 0, 0]),
}
NOISE, WINDOWS, HALF_WIDTHS = 0.05, 200, (0.05, 0.1, 0.2)

Coordinates = dict[str, np.ndarray]


def ours(coordinates: Coordinates, u: np.ndarray) -> np.ndarray:
    return sj.dynamics.fit_pde(u, coordinates, TERMS, "conserved(u)").theta_free


def theirs(share: float, coordinates: Coordinates, u: np.ndarray) -> np.ndarray:
    # PySINDy places its windows with NumPy's global generator.
    np.random.seed(0)  # noqa: NPY002
    grid = np.stack(np.meshgrid(coordinates["x"], coordinates["t"], indexing="ij"), axis=-1)
    library = ps.WeakPDELibrary(
        ps.PolynomialLibrary(1, include_bias=False),
        derivative_order=4,
        spatiotemporal_grid=grid,
        K=WINDOWS,
        H_xt=share * np.ptp(grid, axis=(0, 1)),
    )
    field = u.T[..., None]
    columns, names = np.asarray(library.fit_transform(field)), library.get_feature_names(["u"])
    design = columns[:, [names.index(name) for name in TERMS.values()]]
    return np.linalg.lstsq(design, np.ravel(library.convert_u_dot_integral(field)))[0]


def score(method: Callable, fields: np.ndarray, truth: list[float]) -> tuple[float, float]:
    """The root mean square length of the coefficients' error, and the median processor time."""
    squares, times = [], []
    for u in fields:
        start = time.process_time()
        squares.append(np.sum((method(u) - truth) ** 2))
        times.append(time.process_time() - start)
    return float(np.sqrt(np.mean(squares))), float(np.median(times))


def main(replications: int = 5) -> None:
    rng = np.random.default_rng(0)
    heading(["Equation", "Error", "PySINDy's error", "Seconds", "PySINDy's seconds"])
    for name, (solve, truth) in TRUTHS.items():
        exact, coordinates = solve()
        fields = rng.normal(exact["u"], NOISE * exact["u"].std(), (replications, *exact["u"].shape))
        error, seconds = score(partial(ours, coordinates), fields, truth)
        rivals = (partial(theirs, share, coordinates) for share in HALF_WIDTHS)
        rival_error, rival_seconds = min(score(rival, fields, truth) for rival in rivals)
        show(name, f"{error:.2g}", f"{rival_error:.2g}", f"{seconds:.2f}", f"{rival_seconds:.2f}")

    heading(["Grid", "Terms", "Seconds", "Peak memory, MB"])
    line = kdv(points=512, frames=200), TEN_TERMS, "conserved(u)"
    plane = allen_cahn(points=64, frames=100), CASES["Allen-Cahn"].terms, "isotropic"
    for (exact, coordinates), terms, law in line, plane:
        u = rng.normal(exact["u"], NOISE * exact["u"].std())
        tracemalloc.start()
        count = len(sj.dynamics.fit_pde(u, coordinates, terms, law).theta)
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        start = time.process_time()
        str(sj.dynamics.fit_pde(u, coordinates, terms, law))
        seconds = time.process_time() - start
        show(" x ".join(map(str, u.shape)), str(count), f"{seconds:.1f}", f"{peak:.0f}")


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main(*map(int, sys.argv[1:2]))
