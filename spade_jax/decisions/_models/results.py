"""The results of the three decisions, for a nonlinear model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from spade_jax._text import plain
from spade_jax.decisions._models import compiled
from spade_jax.decisions.discover import DiscoverResult
from spade_jax.decisions.fit import FitResult
from spade_jax.decisions.fitted import Fitted
from spade_jax.decisions.results import Result
from spade_jax.decisions.select import SelectResult
from spade_jax.kernels.internals.tracing import ModelFunction
from spade_jax.kernels.models.curve import Layout, shaped_values
from spade_jax.kernels.models.families import Family

if TYPE_CHECKING:
    import pandas as pd

    from spade_jax.decisions._models.curve_fit import CurveFit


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
    family: Family = "normal"
    trials: np.ndarray | None = None  # of which y holds the share that succeeded
    is_complex: bool = False  # y then has its two parts along a last axis

    def values(self, x: PyTree, theta: np.ndarray) -> np.ndarray:
        """The model at these inputs."""
        curve, shape = compiled.curve_of(self.model, x, self.layout, theta)
        return shaped_values(compiled.values_at(curve, theta[None])[0], shape)


@dataclass(frozen=True, eq=False, repr=False)
class ModelResult(Result):
    """What a decision on a nonlinear model has, beside the fields of its kind of `Result`.

    ``theta`` and the standard errors are vectors in the order of ``names``.
    """

    @property
    def _description(self) -> Description:
        return cast("CurveFit", self._fitted).description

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
        keywords: Any = {"interval": interval, "alpha": alpha, "weights": weights, "errors": errors}
        return super().predict(data, estimate, **keywords)

    def to_dict(self) -> dict[str, Any]:
        """Every field as strict JSON data, and ``params`` by name."""
        by_group = self.params if self._description.groups else self.coefficients["spade"]
        return super().to_dict() | {"params": plain(by_group)}

    def _former_source(self, old: Mapping[str, Any]) -> Fitted:
        from spade_jax.decisions._models.curve_fit import CurveFit

        return CurveFit(**vars(old["_problem"]), description=old["_description"])

    def _shaped(self, theta: np.ndarray) -> PyTree:
        layout, groups = self._description.layout, self._description.groups
        tree = jax.tree.map(lambda leaf: leaf if leaf.ndim else float(leaf), layout.tree(theta))
        if isinstance(tree, dict):  # in the order written, and not sorted
            firsts = [name.replace("[", ".").partition(".")[0] for name in self.names]
            tree = dict(sorted(tree.items(), key=lambda item: [*firsts, item[0]].index(item[0])))
        if not groups:
            return tree
        return {name: dict(zip(groups, each.tolist(), strict=True)) for name, each in tree.items()}


@dataclass(frozen=True, eq=False, repr=False)
class ModelFitResult(ModelResult, FitResult):
    """A `FitResult` and a `ModelResult`."""


@dataclass(frozen=True, eq=False, repr=False)
class ModelSelectResult(ModelResult, SelectResult):
    """A `SelectResult` and a `ModelResult`."""


@dataclass(frozen=True, eq=False, repr=False)
class ModelDiscoverResult(ModelResult, DiscoverResult):
    """A `DiscoverResult` and a `ModelResult`."""


OF_A_MODEL: dict[type, Any] = {
    FitResult: ModelFitResult,
    SelectResult: ModelSelectResult,
    DiscoverResult: ModelDiscoverResult,
}
