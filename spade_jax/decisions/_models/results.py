"""The results of the three decisions, for a nonlinear model."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from spade_jax._text import Objection, plain
from spade_jax.decisions._models import compiled
from spade_jax.decisions._regression.testing import Test
from spade_jax.decisions._summary import estimates
from spade_jax.decisions.discover import DiscoverResult
from spade_jax.decisions.fit import FitResult
from spade_jax.decisions.results import Result
from spade_jax.decisions.select import SelectResult
from spade_jax.kernels.internals.tracing import ModelFunction
from spade_jax.kernels.models.curve import Layout, flat_keywords, shaped_values

if TYPE_CHECKING:
    import pandas as pd

# Residuals that follow each other as closely as this are rarely noise.
SYSTEMATIC = 0.7


class Description(NamedTuple):
    """A model and the data that it was fitted to, in the user's own form."""

    model: ModelFunction
    layout: Layout
    x: PyTree
    y: np.ndarray  # NaN where a value is left out
    inputs: Callable[[object], PyTree]  # from what predict is given to the model's x
    responses: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    def values(self, x: PyTree, theta: np.ndarray) -> np.ndarray:
        """The model at these inputs."""
        curve, shape = compiled.curve_of(self.model, x, self.layout, theta)
        return shaped_values(compiled.values_at(curve, theta[None])[0], shape)


@dataclass(frozen=True, eq=False, repr=False)
class ModelResult(Result):
    """What a decision on a nonlinear model has, beside the fields of its kind of `Result`.

    ``theta`` and the standard errors are vectors in the order of ``names``.
    """

    _description: Description = field(kw_only=True, repr=False)

    @property
    def params(self) -> PyTree:
        """SPADE's estimate, in the form of the start. With groups, each has a value by group."""
        return self._shaped(self.theta)

    @property
    def params_free(self) -> PyTree:
        """The free fit, in the same form."""
        return self._shaped(self.theta_free)

    @property
    def params_hard(self) -> PyTree:
        """The hard fit, in the same form."""
        return self._shaped(self.theta_hard)

    @cached_property
    def explanations(self) -> list[str]:
        """The warnings that only a nonlinear model can have."""
        if self.noise_free:
            return []
        return [*self._misfit(), *self._description.doubts, *self._unequal()]

    def predict(
        self,
        data: object,
        estimate: str = "spade",
        *,
        interval: str | None = None,
        alpha: float = 0.05,
        weights: ArrayLike | None = None,
        errors: ArrayLike | None = None,
    ) -> "Float[np.ndarray, ...] | pd.DataFrame":
        """The model at new inputs, and if asked a band around it.

        Args:
            data: The model's ``x``. After ``fit_table``, a table or its path.
            estimate: ``"spade"``, ``"free"`` or ``"hard"``. SPADE's estimate has no band.
            interval: ``"confidence"`` or ``"prediction"``. The band takes the model as linear in
                its parameters near the estimate.
            alpha: One minus the coverage of each value.
            weights: For a prediction band of a weighted fit, the weights of the new values.
            errors: For that of a fit with known errors, the errors of the new values.

        Returns:
            The model's values. With an interval, a DataFrame with the columns ``fit``, ``se``,
            ``lower`` and ``upper``, in which one response's rows come after another's.
        """
        own, theta = self._description, self.estimate(estimate)
        if interval is None:
            return own.values(own.inputs(data), theta)
        curve, shape = compiled.curve_of(own.model, own.inputs(data), own.layout, theta)
        fitted, jacobian = map(np.asarray, compiled.linearise(curve, theta))
        noise = flat_keywords({"weights": weights, "errors": errors}, shape or (1,))
        band = estimates.bands(
            self, jacobian, estimate, interval, alpha, noise.get("weights"), noise.get("errors")
        )
        margin = (band["upper"] - band["lower"]) / 2
        return band.assign(fit=fitted, lower=fitted - margin, upper=fitted + margin)

    def to_dict(self) -> dict[str, Any]:
        """Every field as strict JSON data, and ``params`` by name."""
        by_group = self.params if self._description.groups else self.coefficients["spade"]
        return super().to_dict() | {"params": plain(by_group)}

    def _shifts(self, test: Test) -> Float[np.ndarray, "sample responses"]:
        own, residuals = self._description, self.residuals
        fits = np.array([test.parts.free, test.parts.hard]) + self._problem.origin
        curve, _ = compiled.curve_of(own.model, own.x, own.layout, fits[0])
        free, hard = np.asarray(compiled.values_at(curve, fits))
        return residuals.weighted((free - hard)[residuals.used][residuals.sample, None])

    def _shaped(self, theta: np.ndarray) -> PyTree:
        own = self._description
        tree = jax.tree.map(lambda leaf: leaf if leaf.ndim else float(leaf), own.layout.tree(theta))
        if isinstance(tree, dict):  # in the order written, and not sorted
            firsts = [name.replace("[", ".").partition(".")[0] for name in self.names]
            tree = dict(sorted(tree.items(), key=lambda item: [*firsts, item[0]].index(item[0])))
        if not own.groups:
            return tree
        return {
            name: dict(zip(own.groups, each.tolist(), strict=True)) for name, each in tree.items()
        }

    def _misfit(self) -> list[str]:
        is_allowed_for = self.covariance in ("ar", "hac", "cluster", "cr2")
        if is_allowed_for or (self.residuals.serial_correlation or 0) < SYSTEMATIC:
            return []
        return [
            Objection(
                "The free fit misses the data systematically, so the model may be wrong, or the "
                "search may have ended in a local minimum. Plot the fit, and try another start."
            )
        ]

    def _unequal(self) -> list[str]:
        """Responses share one variance, which is wrong if they are measured with other noise."""
        y = self._description.y
        if y.ndim == 1 or self.covariance != "classical":
            return []
        flat = np.zeros(y.size)
        flat[self.residuals.used] = self.residuals.values[:, 0] ** 2
        squares = shaped_values(flat, y.shape).reshape(-1, y.shape[-1])
        counts = np.count_nonzero(squares, axis=0)
        levels = np.sqrt(squares.sum(axis=0)[counts >= 10] / counts[counts >= 10])
        # Each level has a relative error of 1 / sqrt(2 n), so this is about four errors of a ratio.
        if len(levels) < 2 or levels.max() < levels.min() * max(
            np.exp(4 / counts[counts >= 10].min() ** 0.5), 1.3
        ):
            return []
        return [
            Objection(
                f"The responses are taken to have equal noise, but their residuals range from "
                f"{levels.min():.3g} to {levels.max():.3g}. Give each column a weight of "
                '1 / variance, or use covariance="hc3".'
            )
        ]


@dataclass(frozen=True, eq=False, repr=False)
class ModelFitResult(ModelResult, FitResult):
    """A `FitResult` and a `ModelResult`."""


@dataclass(frozen=True, eq=False, repr=False)
class ModelSelectResult(ModelResult, SelectResult):
    """A `SelectResult` and a `ModelResult`."""


@dataclass(frozen=True, eq=False, repr=False)
class ModelDiscoverResult(ModelResult, DiscoverResult):
    """A `DiscoverResult` and a `ModelResult`."""


def of_model(result: Result, description: Description) -> ModelResult:
    """The result of the linear path, as that of the model."""
    kinds: dict[type, type[ModelResult]] = {
        FitResult: ModelFitResult,
        SelectResult: ModelSelectResult,
        DiscoverResult: ModelDiscoverResult,
    }
    values: dict[str, Any] = {own.name: getattr(result, own.name) for own in fields(result)}
    values["inaccurate"] = False  # the search reports its own accuracy, by parameter
    return kinds[type(result)](**values, _description=description)
