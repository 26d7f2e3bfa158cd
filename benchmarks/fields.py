"""How often the test of a field rejects a true law, and a false one, and how often it warns.

python benchmarks/fields.py [REPLICATIONS]
"""

import sys

import numpy as np
from equations import CASES, SOLVED, Case
from threadpoolctl import threadpool_limits
from timing import heading, show

from spade_jax.dynamics import fit_pde
from spade_jax.dynamics._pde.checks import shared_noise
from spade_jax.dynamics._pde.fitting import best_windows
from spade_jax.dynamics._pde.grid import Grid, checked_grid
from spade_jax.dynamics._pde.laws import law_of
from spade_jax.dynamics._pde.noise import noise_of
from spade_jax.dynamics._pde.terms import library_for

# The noise as a share of each field's standard deviation, and whether the law is false.
COLUMNS = [(0.01, False), (0.05, False), (0.2, False), (0.05, True)]


def p_values(case: Case, share: float, false: bool, replications: int) -> np.ndarray:
    """Those that ``fit_pde`` gives. To save time, the first replication chooses the windows."""
    exact = checked_grid(*case.solve(case.violation * share if false else 0))
    library = library_for(exact, case.terms, case.order)
    law = law_of(case.law, exact, library).hypothesis.prior
    rng, found = np.random.default_rng([*case.law.encode(), round(100 * share), false]), []
    window = None
    for _ in range(replications):
        noisy = np.array([rng.normal(field, share * field.std()) for field in exact.values])
        equations, free = best_windows(exact._replace(values=noisy), library, window)
        window = dict(zip(exact.axes, equations.lattice.widths, strict=True))
        found.append(equations.fit_for([law], free).p_value(law))
    return np.array(found)


def show_solvers() -> None:
    """The p-values on fields without noise, as an ordinary solver's steps get finer."""
    heading(["Equation", "Points", "Steps in a frame", "True law", "Law that is 5% off"])
    for name, (solve, terms, *laws) in SOLVED.items():
        for steps in (128, 2), (128, 10), (256, 10), (512, 40):
            found = [fit_pde(*solve(*steps), terms, law).p_value for law in laws]
            show(name, *steps, *(f"{p:.2g}" for p in found))


def warning_rate(exact: Grid, share: float, along: tuple[int, ...], replications: int) -> float:
    """How often shared noise is reported. Along any axes given, it is twice the white's mean."""
    rng, warned = np.random.default_rng(0), 0
    shape = [1 if axis in along else length for axis, length in enumerate(exact.shape)]
    size = 2 * np.sqrt(np.prod(shape) / np.prod(exact.shape)) if along else 0
    for _ in range(replications):
        errors = rng.normal(size=exact.values.shape) + rng.normal(0, size, shape)
        noisy = [u + share * u.std() * e for u, e in zip(exact.values, errors, strict=True)]
        grid = exact._replace(values=np.array(noisy))
        warned += bool(shared_noise(grid, noise_of(grid)))
    return warned / replications


def show_warnings(replications: int) -> None:
    heading(["Equation", "White, 1%", "White, 5%", "White, 20%", "Flicker", "Fixed pattern"])
    for name, case in CASES.items():
        exact = checked_grid(*case.solve(0))
        space = tuple(range(1, len(exact.axes)))
        columns = [(0.01, ()), (0.05, ()), (0.2, ()), (0.05, space), (0.05, (0,))]
        show(name, *(f"{warning_rate(exact, *column, replications):.1%}" for column in columns))


def main(replications: int = 150) -> None:
    titles = [f"{'False' if false else 'True'}, noise {share:.0%}" for share, false in COLUMNS]
    heading(["Equation", "Law", *titles])
    for name, case in CASES.items():
        rates = [np.mean(p_values(case, *column, replications) < 0.05) for column in COLUMNS]
        show(name, f"`{case.law}`", *(f"{rate:.1%}" for rate in rates))
    show_solvers()
    show_warnings(replications)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:2]))
