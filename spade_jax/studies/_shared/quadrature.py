"""Means over a box of states, in place of fresh test points."""

from itertools import product

import numpy as np


def quadrature(half_width: float, order: int, dimension: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """States around zero and their weights. The mean is exact below degree ``2 * order``.

    >>> states, weights = quadrature(3.0, order=2)
    >>> round(float(weights @ states[:, 0] ** 2), 6)
    3.0
    """
    nodes, weights = np.polynomial.legendre.leggauss(order)
    states, shares = (np.array([*product(a, repeat=dimension)]) for a in (nodes, weights / 2))
    return half_width * states, shares.prod(axis=1)
