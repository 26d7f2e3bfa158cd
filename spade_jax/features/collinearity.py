"""Name the linear dependencies between the columns of a design."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from spade_jax._text import LONGEST_LIST

# With columns of unit length, rounding alone leaves singular values up to about this size.
TOLERANCE = 1e-13
MOST_SHOWN = 3
# Among more columns than this, only the first relation is looked for.
MOST_SEARCHED = 100
DROP = "Drop one of them, or add rows on which that does not hold."


def require_independent(
    matrix: Float[np.ndarray, "n p"],
    names: Sequence[str],
    remedy: str = DROP,
    tolerance: float = TOLERANCE,
) -> None:
    """Refuse collinear columns, with the equations that they obey and the given remedy."""
    if found := dependencies(matrix, names, tolerance):
        raise ValueError(
            "The data cannot separate these terms, which are collinear: "
            f"{simplest(found)} on every row.\n{remedy}"
        )


def simplest(relations: Sequence[Mapping[str, float]]) -> str:
    """The shortest few relations as equations, and a count of the rest, which often follow.

    >>> simplest([dict.fromkeys("abcde", 1), dict.fromkeys("abcd", 1), {"a": 1, "f": -2}])
    'a = 2*f; and 2 more'
    """
    ordered = sorted(relations, key=len)
    shown = [
        relation for relation in ordered[:MOST_SHOWN] if len(relation) <= max(len(ordered[0]), 3)
    ]
    rest = len(ordered) - len(shown)
    return "; ".join(map(equation_text, shown)) + (f"; and {rest} more" if rest else "")


def dependencies(
    matrix: Float[np.ndarray, "n p"], names: Sequence[str], tolerance: float = TOLERANCE
) -> list[dict[str, float]]:
    """A weighted sum that is zero for each column that those before it explain, in any units.

    ``matrix`` is a design, or the triangle of its QR decomposition.

    >>> t = np.arange(5.0)
    >>> circle = np.column_stack([t**0, np.cos(t) ** 2, t, np.sin(t) ** 2])
    >>> simplest(dependencies(circle, ["1", "q**2", "t", "p**2"]))
    '1 = q**2 + p**2'
    """
    triangle = np.linalg.qr(matrix, mode="r")
    lengths = np.hypot.reduce(triangle, axis=0, initial=0)
    lengths[lengths == 0] = 1
    unit = triangle / lengths

    def is_dependent(count: int) -> bool:
        return (
            count > len(unit)
            or np.linalg.svd(unit[:count, :count], compute_uv=False)[-1] <= tolerance
        )

    if not is_dependent(len(names)):
        return []
    ends = (2**power for power in range(len(names)))
    end = min(next(end for end in ends if end >= len(names) or is_dependent(end)), len(names))
    first = bisect_left(range(1, end + 1), True, key=is_dependent)
    independent, equations = list(range(first)), []
    for column in range(first, len(names) if len(names) <= MOST_SEARCHED else first + 1):
        group = np.array([*independent, column])
        smallest, weights = _least_singular(unit[:, group])
        if smallest > tolerance:
            independent.append(column)
        else:
            real = abs(weights) > max(1e-7, 30 * smallest) * abs(weights).max()
            used = group[real]
            equations.append(
                {names[i]: w / lengths[i] for i, w in zip(used, weights[real], strict=True)}
            )
    return equations


def _least_singular(matrix: np.ndarray) -> tuple[float, np.ndarray]:
    _, values, directions = np.linalg.svd(matrix)
    return (values[-1] if len(values) == matrix.shape[1] else 0.0), directions[-1]


def equation_text(relation: Mapping[str, float]) -> str:
    """The equation which says that this weighted sum of the terms is zero."""
    sides: tuple[list[str], list[str]] = ([], [])
    for name, given in relation.items():
        weight = given / next(iter(relation.values()))
        multiple = f"{abs(weight):.6g}"
        term = f"({name})" if " + " in name or " - " in name else name
        product = multiple if name == "1" else f"{multiple}*{term}"
        sides[int(weight < 0)].append(term if multiple == "1" else product)
    shown = (side if len(side) <= LONGEST_LIST else [*side[:LONGEST_LIST], "..."] for side in sides)
    return " = ".join(" + ".join(side) or "0" for side in shown)
