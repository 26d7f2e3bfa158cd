"""Check the rows, and reduce them to a small triangle on the host, a chunk at a time.

BLAS reads a large design where it lies, and the kernels then see shapes that do not depend on n.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import linalg

from spade_jax._checks import mask_of, real_array, require_finite
from spade_jax._text import warn
from spade_jax.decisions.names import ORDER
from spade_jax.features.collinearity import require_independent
from spade_jax.kernels.covariances.keywords import require_one_per_row
from spade_jax.tables.frames import as_table, is_time_index
from spade_jax.tables.timeline import has_even_steps

CHUNK_ROWS = 4096
# The normal equations lose twice this number's digits; past it, QR is worth its time.
GRAM_CONDITION = 1e3
# A response is centred first if it lies this many times its range from zero.
LARGE_CONSTANT = 1e3
SAFE_SQUARES = (1e-200, 1e200)
FOR_COUNTS = 'For counts, leave the errors out and use family="poisson" (--family poisson).'
MEANINGS = {
    "weights": "A weight is 1 / variance, up to a common factor; zero leaves the row out.",
    "errors": f"An error is a standard deviation, above zero. {FOR_COUNTS}",
}


class Rows(NamedTuple):
    """The data as given. Each row counts multiplied by its ``root_weights``."""

    design: Float[np.ndarray, "n q"]
    responses: Float[np.ndarray, "n r"]
    root_weights: Float[np.ndarray, " n"] | None

    def weighted(self, part: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some rows of the weighted design and responses, in float64."""
        design, responses = self.design[part].astype(np.float64, copy=False), self.responses[part]
        if self.root_weights is None:
            return design, responses
        return design * self.root_weights[part, None], responses * self.root_weights[part, None]

    def taken(self, chosen: np.ndarray) -> "Rows":
        """A copy of some rows."""
        roots = None if self.root_weights is None else self.root_weights[chosen]
        return Rows(self.design[chosen], self.responses[chosen], roots)

    def chunks(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Each run of rows: where it is, its design and its responses."""
        step = max(CHUNK_ROWS, 4 * self.design.shape[1])
        for start in range(0, len(self.design), step):
            part = slice(start, start + step)
            yield part, *self.weighted(part)


class Reduced(NamedTuple):
    """Least squares for each response: ``upper @ theta = whitened``."""

    upper: Float[np.ndarray, "q q"]
    whitened: Float[np.ndarray, "q r"]
    residual_length: Float[np.ndarray, " r"]
    residuals: Float[np.ndarray, "n r"]


def reduce_rows(rows: Rows, terms: Sequence[str]) -> Reduced:
    """Solve by the normal equations where that is both faster and safe, and otherwise by QR."""
    with np.errstate(all="ignore"):
        reduced = _by_gram(rows) if len(rows.design) > CHUNK_ROWS else None
        return reduced or _by_qr(rows, terms)


def centred(rows: Rows, terms: Sequence[str]) -> tuple[Rows, np.ndarray, Float[np.ndarray, " p"]]:
    """The rows less any large constant in each response, those constants, and their coefficients.

    Subtracting a nearby number is exact, so the digits that the constant would cost are saved.
    That needs a constant among the terms, or indicators that add up to one.
    """
    first, size = rows.responses[0], rows.design.shape[1]
    constants = np.where(abs(first) / LARGE_CONSTANT > np.ptp(rows.responses, axis=0), first, 0)
    if constants.any():
        ones = reduce_rows(Rows(rows.design, np.ones((len(rows.design), 1)), None), terms)
        shares = linalg.solve_triangular(ones.upper, ones.whitened[:, 0])
        peaks = rows.design[abs(rows.design.astype(float)).argmax(axis=0), np.arange(size)]
        weights = np.round(shares * peaks) / peaks
        if np.all(rows.design @ weights == 1):
            rest = rows._replace(responses=rows.responses - constants)
            return rest, constants, np.outer(constants, weights).ravel()
    return rows, 0 * constants, np.zeros(size * len(first))


def whitened_design(rows: Rows, upper: Float[np.ndarray, "q q"]) -> Float[np.ndarray, "n q"]:
    """The weighted design with orthonormal columns."""
    design, whitening = np.empty(rows.design.shape), inverse_upper(upper)
    for part, chunk, _ in rows.chunks():
        design[part] = chunk @ whitening
    return design


def inverse_upper(upper: Float[np.ndarray, "q q"]) -> Float[np.ndarray, "q q"]:
    """The inverse of a triangle. Solving for many columns would wake a second pool of threads."""
    return linalg.lapack.dtrtri(upper)[0] if upper.size else upper


def _by_gram(rows: Rows) -> Reduced | None:
    size, count = rows.design.shape[1], rows.responses.shape[1]
    gram, moments, totals = np.zeros((size, size)), np.zeros((size, count)), np.zeros(count)
    for _, design, responses in rows.chunks():
        gram += design.T @ design
        moments += design.T @ responses
        totals += np.sum(responses**2, axis=0)
    squares = np.append(np.diagonal(gram), totals)
    if not np.all((squares > SAFE_SQUARES[0]) & (squares < SAFE_SQUARES[1])):
        return None
    lengths = np.sqrt(np.diagonal(gram))
    spectrum = np.linalg.eigvalsh(gram / np.outer(lengths, lengths))
    if spectrum[0] * GRAM_CONDITION**2 < spectrum[-1]:
        return None
    upper = np.linalg.cholesky(gram).T
    theta = linalg.cho_solve((upper, False), moments)
    # The second pass gives the residual without cancellation, and a step of refinement with it.
    residuals, moments = _residuals(rows, theta)
    step = linalg.solve_triangular(upper, moments, trans="T")
    rss = np.maximum(np.sum(residuals**2, axis=0) - np.sum(step**2, axis=0), 0)
    return Reduced(upper, upper @ theta + step, np.sqrt(rss), residuals)


def _by_qr(rows: Rows, terms: Sequence[str]) -> Reduced:
    size = rows.design.shape[1]
    width = size + rows.responses.shape[1]
    triangle = np.zeros((0, width))
    for _, design, responses in rows.chunks():
        stack = np.zeros((max(len(design) + len(triangle), width), width), order="F")
        stack[: len(design), :size], stack[: len(design), size:] = design, responses
        stack[len(design) : len(design) + len(triangle)] = triangle
        factored, _, _ = linalg.lapack.dgeqrt(min(width, 16), stack, overwrite_a=True)
        triangle = np.triu(factored[:width])
    if not np.isfinite(triangle).all():
        require_finite(rows.design, "Phi", terms)
        raise ValueError("The data overflow float64. Express the largest terms in larger units.")
    upper, whitened = np.hsplit(
        triangle[:size] * np.where(np.diagonal(triangle)[:size, None] < 0, -1, 1), [size]
    )
    require_independent(upper, terms)
    residuals, _ = _residuals(rows, linalg.solve_triangular(upper, whitened))
    return Reduced(upper, whitened, np.hypot.reduce(triangle[size:, size:], initial=0), residuals)


def _residuals(rows: Rows, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residuals, and their products with the columns of the design."""
    residuals, moments = np.empty_like(rows.responses), np.zeros_like(theta)
    for part, design, responses in rows.chunks():
        residuals[part] = responses - design @ theta
        moments += design.T @ residuals[part]
    return residuals, moments


def checked_rows(
    Phi: ArrayLike, z: ArrayLike, weights: ArrayLike | None, errors: ArrayLike | None
) -> tuple[Rows, np.ndarray]:
    """The rows as given, and which of them count: not those that are masked or have weight zero."""
    design, responses = _checked_data(Phi, z)
    roots = root_weights(weights, errors, len(responses))
    hidden = np.zeros(len(design), bool)
    for mask in map(mask_of, (Phi, z, weights, errors)):
        if mask is not None and mask.any():
            hidden |= mask.reshape(len(design), -1).any(axis=1)
    if hidden.any():
        warn(
            f"Dropped {hidden.sum():,} of {len(design):,} rows with a masked value; the first is "
            f"row {hidden.argmax()}, counted from 0."
        )
        design, responses = (np.where(hidden[:, None], 0, x) for x in (design, responses))
    require_finite(responses if np.ndim(z) > 1 else responses[:, 0], "z")
    return Rows(design, responses, roots), ~hidden if roots is None else ~hidden & (roots > 0)


def _checked_data(Phi: ArrayLike, z: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The design, and the responses as one float64 column each."""
    design, response = real_array(Phi, "Phi"), real_array(z, "z")
    if design.ndim != 2 or not design.shape[1]:
        raise ValueError(
            f"Phi has shape {design.shape}. It must have shape (n, p), a row per observation and a "
            f"column per term:\n{ORDER}. For a single term use Phi[:, None]."
        )
    if response.ndim not in (1, 2) or len(response) != len(design) or 0 in response.shape[1:]:
        raise ValueError(
            f"z has shape {response.shape} but Phi has shape {design.shape}. z must have shape "
            f"({len(design)},), one value per row of Phi,\nor ({len(design)}, responses); {ORDER}."
        )
    return design, (response[:, None] if response.ndim == 1 else response).astype(np.float64)


def root_weights(
    weights: ArrayLike | None, errors: ArrayLike | None, rows: int
) -> np.ndarray | None:
    """What each row is multiplied by, if either weights or errors are given."""
    if errors is None:
        return None if weights is None else np.sqrt(_per_row(weights, "weights", rows))
    if weights is not None:
        raise ValueError("errors already weigh the rows, by 1 / errors**2. Leave weights out.")
    errors = errors if np.ndim(errors) else np.full(rows, errors)
    if not (deviations := _per_row(errors, "errors", rows)).all():
        raise ValueError(
            f"errors[{np.argmin(deviations)}] is 0, which would give that row endless weight.\n"
            f"Give each row its standard deviation, or drop the row. {FOR_COUNTS}"
        )
    return 1 / deviations


def _per_row(values: ArrayLike, name: str, rows: int) -> np.ndarray:
    """One finite number per row, none negative."""
    array = real_array(values, name).astype(np.float64)
    require_one_per_row(array, name, rows)
    if (mask := mask_of(values)) is not None:
        array[mask] = 1
    require_finite(array, name)
    if (negative := np.flatnonzero(array < 0)).size:
        raise ValueError(
            f"{name}[{negative[0]}] is {array[negative[0]]:g}, which is negative.\n{MEANINGS[name]}"
        )
    return array


def warn_of_closed_gaps(labels: Any, covariance: str, dates: bool = True) -> None:
    """Rows that were dropped or moved before we saw them leave their mark only in an index."""
    if covariance not in ("hac", "ar") or labels is None:
        return
    if labels.dtype.kind in "iu":
        is_even = len(np.unique(np.diff(np.asarray(labels, np.int64)))) < 2
    else:
        is_even = not (dates and is_time_index(labels)) or has_even_steps(
            as_table({"t": labels}), "t"
        )
    if not is_even:
        warn(
            f"The rows' index is unevenly spaced or out of order, but {covariance} takes "
            "successive rows as one step apart. Give each row's time with time=, and its unit with "
            "panel=."
        )


def require_residual_df(rows: int, columns: int) -> None:
    """Refuse n <= p."""
    if rows <= columns:
        raise ValueError(
            f"There are {rows} usable rows for {columns} coefficients, which leaves none to "
            "estimate the noise.\nAdd rows or drop terms until n > p."
        )
