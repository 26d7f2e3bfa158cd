"""From a field in space and time to a verdict on the equation that it obeys."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from spade_jax._text import counted, listed, paragraph, require_known
from spade_jax.decisions.fit_estimate import Estimate
from spade_jax.decisions.request import CHOICES, Priors, Request
from spade_jax.decisions.results import Result
from spade_jax.dynamics._pde.checks import objections
from spade_jax.dynamics._pde.fitting import best_windows
from spade_jax.dynamics._pde.grid import Grid, checked_grid
from spade_jax.dynamics._pde.laws import coefficient_names, law_of
from spade_jax.dynamics._pde.noise import FieldNoise
from spade_jax.dynamics._pde.terms import library_for
from spade_jax.dynamics._weak_form.tuning import SOLVER_BIAS, SOLVER_ERROR
from spade_jax.features import Expression
from spade_jax.features.expression import formula
from spade_jax.kernels import Prior
from spade_jax.priors.hypothesis import Hypothesis, PriorLike


@dataclass(frozen=True, kw_only=True)
class FieldEstimate(Estimate):
    """The coefficients of a partial differential equation, and the field that they came from."""

    grid: Grid
    order: int
    terms: tuple[Expression, ...]
    means: Float[np.ndarray, "windows terms"]
    centres: list[Float[np.ndarray, " windows"]]  # along each axis
    window: dict[str, int]
    noise: FieldNoise
    meanings: tuple[str, ...]  # of the named laws
    doubts: tuple[str, ...]

    @property
    def rates(self) -> list[str]:
        """The left side of each equation."""
        return [f"{field}_{'t' * self.order}" for field in self.grid.fields]

    def written(self, theta: Float[np.ndarray, " p"]) -> list[str]:
        """The equations with these coefficients, as text."""
        sizes, rows = abs(self.means).max(axis=0), theta.reshape(len(self.rates), -1)
        return [
            f"{rate} = {formula(row, self.terms, sizes)}"
            for rate, row in zip(self.rates, rows, strict=True)
        ]

    def right_sides(self, theta: Float[np.ndarray, " p"]) -> Float[np.ndarray, "fields *windows"]:
        """The mean of each equation's right side in each window, for these coefficients."""
        sides = theta.reshape(len(self.rates), -1) @ self.means.T
        return sides.reshape(-1, *map(len, self.centres))

    def record(self, result: Result) -> dict[str, Any]:
        return {
            "order": self.order,
            "fitted_equations": self.written(result.theta),
            "window": self.window,
            "noise": dict(zip(self.grid.fields, self.noise.scatter, strict=True)),
        }

    def cautions(self, result: Result) -> list[str]:
        return [*self.doubts, *super().cautions(result)]

    def closing_section(self, result: Result) -> str:
        title = "The fitted equations:" if len(self.rates) > 1 else "The fitted equation:"
        sections = ["\n  ".join([title, *self.written(result.theta)])]
        if self.meanings:
            sections.append(paragraph(*self.meanings))
        return "\n\n".join([*sections, self._measurements()])

    def _measurements(self) -> str:
        fields, exact = np.array(self.grid.fields), self.noise.exact
        shape, window = (" x ".join(map(str, n)) for n in (self.grid.shape, self.window.values()))
        sentences = [
            f"A grid of {shape} points in {', '.join(self.grid.axes)}, in "
            f"{counted(len(self.means), 'window')} of {window}."
        ]
        if not exact.all():
            levels = zip(fields[~exact], self.noise.scatter[~exact], strict=True)
            shown = ", ".join(f"{field} {level:.2g}" for field, level in levels)
            sentences.append(f"Measurement noise: {shown}.")
        if exact.any():
            sentences.append(
                f"No noise was found in {listed(fields[exact].tolist())}, so the test allows for "
                f"a solver's errors: {SOLVER_BIAS:.0%} of each coefficient, and the effect of "
                f"{SOLVER_ERROR:.0%} of noise."
            )
        if exact.all():
            sentences.append("It also allows for a bias as large as what the equation leaves.")
        return paragraph(*sentences)


def fit_pde(
    u: Any,
    coordinates: Mapping[str, Any] | None,
    terms: str | Iterable[str],
    prior: Priors,
    order: int = 1,
    *,
    window: Mapping[str, int] | None = None,
    **choices: Any,
) -> Any:
    """Fit ``u_t`` as a sum of terms to a noisy field, and impose a law as far as the data allow.

    The data are never differentiated: the equation is averaged over overlapping windows. The noise
    must be independent from point to point.

    Args:
        u: The field, with an axis for each coordinate, or an xarray. Several fields come as a dict
            of named arrays. They may hold five million values in all.
        coordinates: The evenly spaced points of each axis, in the order of the field's axes. ``t``
            is time, and one or two others are space. An xarray is matched to them by its labels,
            and with None the first field's labels are used.
        terms: Those of every field's equation, such as ``"u, u*u_x, u_xx, sin(u), (u^3)_x"``.
        prior: Text with laws such as ``conserved(u^2)``, ``mirror(x)``, ``galilean`` and
            ``isotropic`` and relations such as ``[u_xx] = 0.1``, or a prior. A dict of named ones
            runs ``select`` with ``nested=True``, or ``discover`` with ``q``.
        order: With 2, the left side is ``u_tt``, and terms may use ``u_t``.
        window: The samples in a window along some axes, chosen from the data by default.
        **choices: ``alpha``, ``gate``, ``geometry`` and ``rule`` as for ``fit``, or ``nested``,
            ``q`` and ``method``.

    Returns:
        The result of that decision, with the coefficients in the terms' order, one field's after
        another's. It prints as a report.

    >>> x, t = np.linspace(0, 6, 60), np.linspace(0, 2, 40)
    >>> u = sum(np.outer(np.sin(k * x), np.exp(-(0.1 * k**2 + 0.2) * t)) for k in (1, 3))
    >>> noisy = np.random.default_rng(0).normal(u, 0.01)
    >>> result = fit_pde(noisy, {"x": x, "t": t}, "u, u_xx", "conserved(u)")
    >>> result.rejected, result.theta.round(2).tolist()
    (True, [-0.2, 0.1])
    """
    require_known(choices, CHOICES)
    request, _ = Request.of(prior, choices)
    grid = checked_grid(u, coordinates)
    library = library_for(grid, terms, order)
    meanings: list[str] = []

    def read(given: PriorLike, _label: str) -> Hypothesis:
        law = law_of(given, grid, library)
        meanings.extend(law.meanings)
        return law.hypothesis

    request = request.with_each(read)
    priors = [law.prior for law in request.listed if isinstance(law, Hypothesis)]
    equations, free = best_windows(grid, library, window)
    tested = equations.fit_for([law for law in priors if isinstance(law, Prior)], free)
    lattice = equations.lattice
    estimate = FieldEstimate.of(
        tested.theta,
        tested.covariance + equations.solver_covariance(tested),
        coefficient_names(library),
        tested.df,
        grid=grid,
        order=library.order,
        terms=library.expressions,
        means=equations.terms,
        centres=[lattice.centres(*pair) for pair in enumerate(grid.coordinates.values())],
        window=dict(zip(grid.axes, lattice.widths, strict=True)),
        noise=equations.noise,
        meanings=tuple(dict.fromkeys(meanings)),
        doubts=tuple(objections(equations, free, tested)),
    )
    return request.on(estimate)
