"""Generalised least squares under autoregressive noise, whose order and size the data choose.

Several responses share one autoregression, and their innovations may be correlated.

The coefficients maximise the restricted likelihood. With the filter ``a = (1, -phi)``, that needs
only ``sum(a[i] * a[j] * D[i, j])``, where D holds the lagged products of ``[design, responses]``
(Box and Jenkins, 1970). The search is over ``angles``, whose tanh are the partial autocorrelations,
so every filter is stationary.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from spade_jax._compile import STATIC, pytree
from spade_jax.kernels.covariances.interface import (
    Covariance,
    FreeFit,
    PriorTest,
    WhitenedRows,
    correlated_factor,
    kenward_roger,
)
from spade_jax.kernels.covariances.sandwich import wald_split
from spade_jax.kernels.covariances.timeline import StepAxis, Timeline
from spade_jax.kernels.distributions.distribution import namespace
from spade_jax.kernels.fitting.factor import Count, SharedFactor
from spade_jax.kernels.primitives.linalg import (
    cholesky,
    diagonal,
    gram,
    gram_of_rows,
    matmul,
    safe_reciprocal,
    solve_lower,
    solve_transposed,
    squared_norm,
)
from spade_jax.kernels.priors.interface import Split, Tangent
from spade_jax.kernels.status import Status, first_failure, flag

MOST_STEPS = 200
# The largest angle, at which a partial autocorrelation stays 1e-5 inside the unit circle.
FARTHEST = 6.0

Angles = Float[Array, " highest"]
contract = partial(jnp.einsum, precision="highest")

# The highest order that is tried: one for so many residual degrees of freedom, and at most this.
DF_PER_ORDER, HIGHEST_ORDER = 10, 8
FEWEST_RESIDUAL_DF = 5


@pytree
@dataclass(frozen=True)
class AutoregressiveFit(FreeFit):
    """The generalised fit, with Kenward and Roger's (1997) allowance for estimating phi.

    Attributes:
        coefficients: phi, with zeros past the order.
        order: How many of them there are.
        shifts: How one standard error of phi, along each of its axes, moves the whitened fit.
        slopes: How it moves the precision of each response's whitened fit.
        innovations: What the earlier residuals do not predict of each row's, in its own units.
    """

    coefficients: Float[Array, " highest"]
    order: Int[Array, ""]
    shifts: Float[Array, "highest p"]
    slopes: Float[Array, "highest q q"]
    innovations: Float[Array, "n r"]

    def noise_root(self) -> Float[Array, "p p"]:
        sigma2 = jnp.where(self.joint.rss > self.joint.rounding**2, self.sigma2, 1)
        identity = jnp.eye(self.shifts.shape[1], dtype=sigma2.dtype)
        return cholesky(sigma2 * identity + 2 * gram(self.shifts))

    def test(self, parts: Split, tangent: Tangent) -> PriorTest:
        parts = wald_split(parts, tangent, self.noise_root())
        violation = parts.violation * jnp.sqrt(self._for_variances(tangent)[0])
        return PriorTest(parts._replace(violation=violation, df_den=self.df(tangent)))

    def df(self, tangent: Tangent) -> Float[Array, ""]:
        """Satterthwaite's, for the errors in both the variances and phi."""
        normals = tangent.normals.reshape(len(tangent.normals), *self.joint.whitened.shape)
        moved = contract("sra,iab,trb->ist", normals, self.slopes, normals)
        from_phi = jnp.sum(moved**2) / (2 * jnp.maximum(tangent.rank, 1).astype(moved.dtype))
        return jnp.maximum(1 / (1 / self._for_variances(tangent)[1] + from_phi), 1)

    def _for_variances(self, tangent: Tangent) -> tuple[Array, Array]:
        dtype = self.shifts.dtype
        df = jnp.asarray(self.response_df, dtype) - self.order.astype(dtype)
        if self.joint.mixing is None:
            return jnp.ones_like(df), df
        return kenward_roger(tangent, self.joint, df)


@pytree
@dataclass(frozen=True)
class Likelihood:
    """The data, for independent units whose responses all follow one autoregression."""

    products: Float[Array, "lags lags c c"]
    df: Float[Array, ""]  # the residual degrees of freedom of one response
    units: Float[Array, ""]
    responses: int = field(metadata=STATIC)

    @property
    def lags(self) -> Float[Array, " highest"]:
        """The numbers from 1 to the highest order."""
        return jnp.arange(1, len(self.products), dtype=self.products.dtype)

    def lower(self, angles: Angles) -> Float[Array, "c c"]:
        """The Cholesky factor of the filtered columns' products."""
        a = filter_of(angles)
        return cholesky(contract("i,j,ijab->ab", a, a, self.products))

    def deviance(self, angles: Angles) -> Float[Array, ""]:
        """Minus twice the restricted log likelihood, up to a constant."""
        logs, r = 2 * jnp.log(diagonal(self.lower(angles))), self.responses
        starting = 2 * self.units * jnp.sum(self.lags * jnp.log(jnp.cosh(angles)))
        return r * (logs[:-r].sum() + starting) + self.df * logs[-r:].sum()

    def slope(self, angles: Angles) -> tuple[Float[Array, "c c"], Float[Array, "lags lags"]]:
        """The inverse of ``lower``, and the slope of the deviance in ``outer(a, a)``."""
        lower, r = self.lower(angles), self.responses
        inverse = solve_lower(lower, jnp.eye(len(lower), dtype=lower.dtype)).T
        weights = r * gram(inverse[:-r]) + self.df * gram(inverse[-r:])
        return inverse, contract("ijab,ab->ij", self.products, weights)

    def best(self, orders: Float[Array, " tried"]) -> tuple[Angles, Float[Array, ""], Array]:
        """The angles and the order with the least BIC, and whether any order has a finite one."""
        fixed = lax.stop_gradient(self)
        free = self.lags[None] <= orders[:, None]
        candidates = jax.vmap(fixed._maximum)(free)
        criteria = jax.vmap(fixed.deviance)(candidates) + orders * jnp.log(self.responses * self.df)
        best = jnp.argmin(jnp.where(jnp.isnan(criteria), jnp.inf, criteria))
        angles = _following(self.products, fixed, candidates[best], free[best])
        return angles, orders[best], jnp.isfinite(criteria[best])

    def _maximum(self, free: Bool[Array, " highest"]) -> Angles:
        dtype, starting = self.products.dtype, self.responses * self.units * self.lags

        # The deviance is concave in the products, so its tangent in them lies above it, and a
        # step that lowers the tangent lowers the deviance.
        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            done, angles, _ = state
            partials, tangent = jnp.tanh(angles), self.slope(angles)[1]
            slope = jnp.where(free[None], jax.jacfwd(filter_of)(angles), 0)
            gradient = matmul(matmul(filter_of(angles), tangent), slope) + starting * partials
            bending = jnp.diag(starting * (1 - partials**2))
            root = cholesky(matmul(matmul(slope.T, tangent), slope) + bending)
            change = jnp.clip(solve_transposed(root, solve_lower(root, gradient)), -1, 1)
            moved = jnp.clip(angles - change, -FARTHEST, FARTHEST)
            return done + 1, moved, jnp.sum(gradient * (angles - moved))

        def is_gaining(state: tuple[Array, ...]) -> Array:
            done, _, gain = state
            return (gain > jnp.finfo(dtype).eps ** 0.5) & (done < MOST_STEPS)

        start: tuple[Array, ...] = jnp.int32(0), jnp.zeros(len(free), dtype), jnp.ones((), dtype)
        _, angles, _ = lax.while_loop(is_gaining, step, start)
        return angles


@pytree
@dataclass(frozen=True)
class Autoregressive(Covariance):
    """The noise of each unit is an autoregression, of a given order or the best by BIC."""

    series: StepAxis
    chooses_order: bool = field(metadata=STATIC)

    @classmethod
    def of(
        cls, timeline: Timeline, terms: int, order: int | None, is_panel: bool
    ) -> "Autoregressive":
        """For a design with so many terms."""
        is_known = namespace(timeline.rows) is not jnp
        rows = int(timeline.rows) if is_known else len(timeline.order)
        if rows - terms < FEWEST_RESIDUAL_DF + (order or 0):
            raise ValueError(
                f"{rows} rows for {terms} coefficients are too few to estimate serial "
                "correlation.\nAdd rows, or drop terms."
            )
        highest = int(_highest_order(rows - terms)) if order is None else max(order, 1)
        return cls(StepAxis.of(timeline, highest, order, is_panel), order is None)

    def estimate(self, responses: SharedFactor, rows: WhitenedRows) -> AutoregressiveFit:
        (count, size), dtype, exact = responses.whitened.shape, rows.design.dtype, responses.exact
        likelihood = self._likelihood(responses, rows)
        orders = jnp.asarray(self.series.order, dtype)[None]
        if self.chooses_order:
            supported = jnp.asarray(_highest_order(responses.df), dtype)
            orders = jnp.minimum(likelihood.lags, jnp.minimum(orders, supported))
        angles, order, is_found = likelihood.best(jnp.where(exact.all(), 0, orders))
        a, lower = filter_of(angles), likelihood.lower(angles)
        terms, noise = slice(-count - size, -count), slice(-count, None)

        lengths = jnp.sqrt(jnp.where(exact, 1, responses.rss))
        noise_root = lower[noise, noise] * jnp.where(exact, 0, lengths)[:, None]
        status = first_failure(responses.status, self.series.status)
        generalised = responses._replace(
            lower=matmul(responses.lower, lower[terms, terms]),
            whitened=matmul(responses.whitened, lower[terms, terms])
            + lower[noise, terms] * lengths[:, None],
            rss=jnp.where(exact, responses.rss, squared_norm(noise_root)),
            rounding=jnp.where(exact, responses.rounding, 0),
            status=first_failure(status, flag(~is_found, Status.TOO_SMOOTH)),
        )
        joint = generalised.joint()
        if joint.mixing is not None:
            joint = correlated_factor(generalised, gram_of_rows(noise_root))
            noise_root = matmul(joint.mixing_matrix.T, noise_root)

        inverse, information = likelihood.slope(angles)
        free = (likelihood.lags <= order).astype(dtype)
        axes = solve_lower(cholesky(information[1:, 1:] * jnp.outer(free, free)), jnp.diag(free)).T
        change = 2 * contract("ki,j,ijab->kab", axes, a, likelihood.products[1:])
        moves = contract("kab,sa,tb->kst", change, inverse[terms], inverse[-count - size :])
        shifts = contract("rt,kst->krs", noise_root, moves[:, :, size:]).reshape(len(axes), -1)
        shrunk = jnp.sqrt(generalised.rss * safe_reciprocal(responses.rss))
        innovations = self._innovations(rows.residuals, a, order, shrunk)
        return AutoregressiveFit(
            joint,
            responses.variances,
            -a[1:],
            order.astype(int),
            shifts,
            moves[:, :, :size],
            innovations,
        )

    def working_numbers(self, rows: int, size: int, constraints: int) -> float:
        return 3 * self.series.length * (self.series.missing + size)

    def _likelihood(self, responses: SharedFactor, rows: WhitenedRows) -> Likelihood:
        """Of a column for each missing step, the design, and the residuals scaled to length 1."""
        series, dtype, exact = self.series, rows.design.dtype, responses.exact
        scale = jnp.where(exact, 0, 1 / jnp.sqrt(jnp.where(exact, 1, responses.rss)))
        values = series.spread(jnp.hstack([rows.design, rows.residuals * scale[None]]))
        products = series.lagged_products(jnp.hstack([series.indicators().astype(dtype), values]))
        # A column of zeros, whether a spare one or an exact response, gets a length to divide by.
        products = products.at[0, 0].add(jnp.diag(diagonal(products[0, 0]) == 0).astype(dtype))
        units = jnp.sum(series.lengths > 0, dtype=dtype)
        return Likelihood(products, jnp.asarray(responses.df, dtype), units, len(exact))

    def _innovations(self, residuals: Array, a: Array, order: Array, shrunk: Array) -> Array:
        """A row that lacks its predecessors is only scaled, by ``shrunk``."""
        known = self.series.spread(jnp.pad(residuals, ((0, 0), (0, 1)), constant_values=1))
        lags = jnp.arange(len(a))
        earlier = known[self.series.places[:, None] - lags[None]]
        is_complete = jnp.all((earlier[..., -1] == 1) | (lags > order.astype(int))[None], axis=1)
        filtered = contract("nkr,k->nr", earlier[..., :-1], a)
        return jnp.where(is_complete[:, None], filtered, residuals * shrunk[None])


def filter_of(angles: Angles) -> Float[Array, " lags"]:
    """``(1, -phi)``, by Durbin and Levinson's recursion."""
    a = jnp.ones(1, angles.dtype)
    for partial_correlation in jnp.tanh(angles):
        a = jnp.pad(a, (0, 1))
        a -= partial_correlation * a[::-1]
    return a


@jax.custom_jvp
def _following(products: Array, fixed: Likelihood, angles: Angles, free: Array) -> Angles:
    """The best angles as they are, with the derivative that keeps them best as the data move."""
    return angles


@_following.defjvp
def _following_jvp(primals: tuple, tangents: tuple) -> tuple[Angles, Angles]:
    products, fixed, angles, free = primals

    def gradient(lagged: Array) -> Array:
        return jax.grad(replace(fixed, products=lagged).deviance)(angles)

    hessian = jnp.where(jnp.outer(free, free), jax.hessian(fixed.deviance)(angles), 0)
    root, (_, pull) = cholesky(hessian), jax.jvp(gradient, (products,), tangents[:1])
    return angles, -solve_transposed(root, solve_lower(root, pull))


def _highest_order(df: Count) -> Array:
    """The highest order that so many residual degrees of freedom can support."""
    return namespace(df).clip(df // DF_PER_ORDER, 1, HIGHEST_ORDER)
